import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxeco as je
from jaxeco._io import _results


@pytest.mark.parametrize("sampled", [False, True])
def test_a_store_is_saved_in_pieces(toy, tmp_path, monkeypatch, sampled):
    monkeypatch.setattr(_results, "_ROWS_A_WRITE", 7)
    monkeypatch.setattr(_results, "_BYTES_A_WRITE", 256)
    over = {"K": [3.0, 5.0]} * je.sobol({"r": (0, 1)}, 16) if sampled else {"r": np.arange(32.0)}
    whole, stored = toy(over), toy(over, store=tmp_path / "run.zarr")
    je.save(stored, tmp_path / "out.nc")
    je.save(stored, tmp_path / "out.csv")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), whole)
    table = pd.read_csv(tmp_path / "out.csv", comment="#")
    expected = whole.sel(state="m").to_dataframe(whole["index"].dims).reset_index()
    for name in {"r", "K", "member", "index"} & set(expected):
        np.testing.assert_allclose(table[name], expected[name], rtol=1e-13)
    np.testing.assert_allclose(table["change[m]"], expected["change"], rtol=1e-13)
    assert set(table["status"]) == {"ok"}


def test_saving_a_store_does_not_load_it(toy, tmp_path, monkeypatch):
    monkeypatch.setattr(_results, "_BYTES_A_WRITE", 1 << 19)
    stored = toy({"r": np.arange(1000.0), "K": np.arange(1.0, 1001)}, store=tmp_path / "run.zarr")
    je.save(stored.isel(r=slice(50)), tmp_path / "imports.nc")
    tracemalloc.start()
    je.save(stored, tmp_path / "out.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stored["change"].nbytes / 2
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc")["change"], stored["change"])


def test_a_slash_in_a_name_is_no_group_in_netcdf(tmp_path):
    je.save(xr.Dataset({"a": ("x0.N/P", [1.0])}, {"x0.N/P": [2.0]}), tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc")["x0.N%2FP"].item() == 2


FULL_DISK = """
import resource, jaxeco, numpy as np, xarray as xr
result = xr.Dataset({"a": ("member", np.arange(1e5))})
for limit in (100, 100_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for name in ("out.nc", "out.csv"):
        try:
            jaxeco.save(result, name)
        except OSError as error:
            print(error)
"""


def test_a_failed_write_leaves_the_old_file_and_no_other(output, tmp_path):
    pytest.importorskip("resource")
    for name in ("out.nc", "out.csv"):
        (tmp_path / name).write_text("earlier result")
    assert output("-B", "-c", FULL_DISK).count("is unchanged: File too large") == 4
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier result"] * 2
