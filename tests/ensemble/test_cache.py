import dataclasses
import os

import jax
import numpy as np
import pytest
import xarray as xr

import jaxeco as je
from jaxeco import _compilation_cache
from jaxeco._ensemble import Chunk, Ensemble, _kernel, _traces
from jaxeco._ensemble._fingerprint import _change
from jaxeco._integrate import Settings

SCRIPT = """
import os, threading, jaxeco

@jaxeco.model("n", x0=[1.0])
def decay(t, x, *, r=1.0):
    if threading.current_thread() is not threading.main_thread():
        print("traced")
    return -float(os.environ["SPEED"]) * r * x
"""


@pytest.mark.slow
def test_the_command_reuses_its_program_until_the_model_changes(output, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = ["-m", "jaxeco", "sweep", "script.py:decay", "--keep", "x_final", "--out", "out.nc"]
    entries = []
    for speed, t1, traces in ((1, 1, True), (1, 2, False), (3, 2, True)):
        over = ["--over", f"r=0.1:1:{10 * t1}", "--t1", str(t1)]
        assert ("traced" in output(*command, *over, SPEED=str(speed))) == traces
        result = xr.load_dataset(tmp_path / "out.nc")
        exact = np.exp(-speed * t1 * result["r"])
        np.testing.assert_allclose(result["x_final"].sel(state="n"), exact, rtol=1e-5)
        entries.append(len(list((tmp_path / "cache").glob("compiled/jit_blocks*"))))
    assert 0 < entries[0] == entries[1] < entries[2]


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.setattr(_traces, "trace_folder", lambda: tmp_path)
    return tmp_path


def recipe(model, function=_change, shared=(), over=None, block=32, x64=True):
    chunk = Chunk(Ensemble.of(model, np.ones(1), over or {"r": [1.0]}), np.zeros(1, int), None)
    points = {"t": np.zeros(1), "x": np.ones((1, 1))}
    return chunk.recipe(function, shared, points, block, x64)[0]


def growth(factor=1.0, response=lambda x: x, **options):
    return je.model("n", **options)(lambda t, x, *, r=1.0, K=1.0: factor * r * K * response(x))


def test_all_that_a_trace_depends_on_is_in_its_key(traces, monkeypatch):
    def entry(*arguments, **options):
        return _traces.entry_for(recipe(*arguments, **options), "cpu")

    assert entry(growth()) == entry(growth().replace(K=5.0), over={"r": [2.0, 3.0]})
    entries = [
        entry(growth()),
        entry(growth(factor=2.0)),
        entry(growth(inflow=["n"])),
        entry(growth(breaks=[1.0])),
        entry(growth().with_pulses(je.Pulse(at=[1], add=1.0))),
        entry(growth().with_pulses(je.Pulse(at=[1], add=2.0))),
        entry(growth(), over={"K": [1.0]}),
        entry(growth(), block=4),
        entry(growth(), x64=False),
        entry(growth(), shared=(Settings(rtol=1e-6),)),
        entry(growth(), shared=(Settings(rtol=1e-7),)),
        entry(growth(), shared=(Settings(solver=je.solvers.Rodas5P()),)),
    ]
    with jax.threefry_partitionable(False):
        entries.append(entry(growth()))
    monkeypatch.setattr(_traces, "source_digest", lambda: "after an edit of jaxeco")
    entries.append(entry(growth()))
    assert None not in entries
    assert len(set(entries)) == len(entries)


def test_code_that_a_key_cannot_pin_down_is_traced_every_time(traces):
    @dataclasses.dataclass(frozen=True)
    class Mine:
        pass

    def printing(x):
        jax.debug.print("{}", x)
        return x

    for unknown in (
        recipe(growth(), function=lambda member: {}),
        recipe(growth(), shared=(Mine(),)),
        recipe(growth(response=jax.nn.relu)),
        recipe(growth(response=printing)),
    ):
        assert _traces.entry_for(unknown, "cpu") is None


def test_a_damaged_entry_is_replaced(traces):
    wanted = recipe(growth(factor=7.0))
    _kernel._traced.__wrapped__(wanted, "cpu", None, 0)
    (entry,) = traces.iterdir()
    entry.write_bytes(entry.read_bytes()[:-20])
    assert _traces.load(entry) is None
    assert _kernel._traced.__wrapped__(wanted, "cpu", None, 0)[1:] == (1024, 32)
    assert _traces.load(entry) is not None


def test_the_oldest_entries_go_when_the_cache_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(_compilation_cache, "_MOST_BYTES", 25)
    for age in range(4):
        (tmp_path / str(age)).write_bytes(bytes(10))
        os.utime(tmp_path / str(age), (1000 - age, 1000 - age))
    _compilation_cache._prune(list(tmp_path.iterdir()))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "1"]


def test_a_folder_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(je.InputError, match="JAXECO_CACHE_DIR"):
        je.enable_compilation_cache(tmp_path / "file")
