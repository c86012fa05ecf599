"""Stores, kills, a Dask cluster and the compilation cache, on the chemostat web."""

import contextlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .harness import CORES, measure, print_table

T1 = 200.0
SHORT_T1 = 0.1
RANGES = {"delta": (0.014, 0.8, "log"), "lambda2": (0.3, 0.95)}


def _grid(side: int) -> dict[str, np.ndarray]:
    return {"delta": np.geomspace(0.014, 0.8, side), "lambda2": np.linspace(0.3, 0.95, side)}


def _sweep(over: Any, t1: float = T1, **options: Any) -> Any:
    import jaxeco as je

    return je.sweep(je.models.chemostat_web(), None, t1, over=over, progress=False, **options)


def _warm_up(folder: str) -> None:
    """Compile, or load what another part has compiled, so that compiling hides nothing."""
    import jaxeco as je

    je.enable_compilation_cache(Path(folder) / "cache")
    with tempfile.TemporaryDirectory(dir=folder) as store:
        _sweep(_grid(2), store=store)


def _seconds(over: Any, **options: Any) -> float:
    started = time.perf_counter()
    _sweep(over, **options)
    return time.perf_counter() - started


def _bytes_in(store: str) -> int:
    return sum(file.stat().st_size for file in Path(store).rglob("*") if file.is_file())


def with_and_without_store(folder: str, side: int, rounds: int) -> Callable[[], Any]:
    """The best times in memory and to a store, taken in turn, and the size of the store."""
    _warm_up(folder)

    def one_round() -> tuple[float, float, int]:
        with tempfile.TemporaryDirectory(dir=folder) as store:
            grid = _grid(side)
            return _seconds(grid), _seconds(grid, store=store), _bytes_in(store)

    return lambda: np.min([one_round() for _ in range(rounds)], axis=0)


def sample_to_store(folder: str, members: int) -> Callable[[], Any]:
    """The time of a short run of each member of a Sobol sample, with all summaries."""
    import jaxeco as je

    _warm_up(folder)

    def run() -> float:
        with tempfile.TemporaryDirectory(dir=folder) as store:
            return _seconds(je.sobol(RANGES, members), t1=SHORT_T1, store=store)

    return run


def here_and_on_workers(folder: str, side: int) -> Callable[[], Any]:
    """The best times on all cores here and on as many one-thread workers, and their difference."""
    from distributed import Client, LocalCluster

    import jaxeco as je

    _warm_up(folder)

    def run() -> list[float]:
        # Before the cluster starts, since even an idle one takes some of the cores' time.
        here, local = _sweep(_grid(64)), min(_seconds(_grid(side)) for _ in range(2))
        loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": loopback}
        with (
            LocalCluster(n_workers=CORES, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            client.run(je.enable_compilation_cache, Path(folder) / "cache")
            there = _sweep(_grid(64), client=client)
            remote = min(_seconds(_grid(side), client=client) for _ in range(2))
        return [local, remote, float(abs(here["x_final"] - there["x_final"]).max())]

    return run


def _victim(folder: str, side: int, store: Path, ready: Any) -> None:
    _warm_up(folder)
    ready.send(True)
    _sweep(_grid(side), store=store)


def kill_and_resume(folder: str, side: int, kills: int) -> Callable[[], Any]:
    """Members lost, values that were wrong, and kills that left a store partly finished."""
    import jaxeco as je

    _warm_up(folder)
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"  # it reports each kill
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jaxeco", "diffrax", "xarray", "zarr", "dask.array"])
    store, rng = Path(folder) / "killed.zarr", np.random.default_rng()

    def kill_after(seconds: float) -> None:
        heard, ready = context.Pipe(duplex=False)
        process = context.Process(target=_victim, args=(folder, side, store, ready))
        process.start()
        ready.close()
        heard.recv()
        time.sleep(seconds)
        process.kill()
        process.join()

    def run() -> list[int]:
        started = time.perf_counter()
        whole = _sweep(_grid(side))
        seconds = time.perf_counter() - started
        done, lost, wrong, partial = np.zeros((side, side), bool), 0, 0, 0
        for _ in range(kills):
            if done.all():
                shutil.rmtree(store)
                done = ~done
            kill_after(rng.uniform(0, 0.5 * seconds))
            before, done = done, np.zeros_like(done)
            with contextlib.suppress(je.InputError):  # killed before it had made its arrays
                opened = je.open_store(store)
                done = opened["computed"].values
                wrong += _wrong_values(opened, whole, done)
            lost += (before & ~done).sum()
            partial += done.any() and not done.all()
        wrong += _wrong_values(_sweep(_grid(side), store=store), whole, done | True)
        return [lost, wrong, partial]

    return run


def _wrong_values(opened: Any, whole: Any, done: np.ndarray) -> int:
    """Values of finished members that differ at all, and numbers in unfinished ones."""
    wrong = 0
    for name, expected in whole.items():
        found, wanted = opened[name].values, expected.values[done]
        wrong += (~np.isclose(found[done], wanted, rtol=0, atol=0, equal_nan=True)).sum()
        wrong += (~np.isnan(found[~done])).sum() if found.dtype.kind == "f" else 0
    return int(wrong)


def _command_seconds(folder: str, side: int) -> tuple[float, float]:
    """The time to the first finished chunk, at which the bar appears, and to the command's end."""
    import termios

    command = [sys.executable, "-m", "jaxeco", "sweep", "chemostat_web", "--t1", "1000"]
    command += ["--over", f"delta=0.014:0.8:{side}:log", "--over", f"lambda2=0.3:0.95:{side}"]
    command += ["--out", "map.nc", "--plot", "map.png"]
    environment = {name: text for name, text in os.environ.items() if "CACHE" not in name}
    environment["JAXECO_CACHE_DIR"] = str(Path(folder) / "cache")
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    started, first = time.perf_counter(), np.nan
    streams = {"stdout": subprocess.DEVNULL, "stderr": terminal}
    with subprocess.Popen(command, cwd=folder, env=environment, **streams) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):  # how Linux reports that the terminal has closed
            while shown := os.read(screen, 4096):
                if np.isnan(first) and b"members/s" in shown:
                    first = time.perf_counter() - started
    os.close(screen)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return first, time.perf_counter() - started


def _timing(prepare: Callable[..., Callable[[], Any]], **options: Any) -> Any:
    timing = measure(prepare, repeats=0, **options)
    if timing is None:
        raise SystemExit("This benchmark needs jaxeco's 'cluster' extra.")
    return timing


def main(quick: bool) -> None:
    side, few, kills = (64, 10**4, 2) if quick else (256, 10**6, 20)
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (_command_seconds(folder, 32 if quick else 128) for _ in range(2))
        stores = {
            n: _timing(with_and_without_store, folder=folder, side=n, rounds=rounds).value
            for n, rounds in ({side: 1} if quick else {128: 5, side: 2}).items()
        }
        small, large = (_timing(sample_to_store, folder=folder, members=n) for n in (few, 10 * few))
        here, there, apart = _timing(here_and_on_workers, folder=folder, side=side).value
        lost, wrong, partial = _timing(kill_and_resume, folder=folder, side=128, kills=kills).value
    megabytes = f"{large.peak_bytes / 1e6:.0f} MB against {small.peak_bytes / 1e6:.0f} MB"
    rows = [
        [
            f"Peak memory to a store, {10 * few:,} against {few:,} members",
            f"{large.peak_bytes / small.peak_bytes:.2f} times ({megabytes})",
            "at most 1.2",
        ],
        *(
            [
                f"The store's share of the time, {n} × {n} grid",
                f"{1 - memory / stored:.1%} ({stored:.2f} s against {memory:.2f} s)",
                "under 10%",
            ]
            for n, (memory, stored, _) in stores.items()
        ),
        [
            f"{CORES} one-core workers against {CORES} local cores",
            f"{here / there:.0%} of the speed, densities within {apart:.0e}",
            "at least 80%",
        ],
        [
            f"{kills} kills at random moments",
            f"{lost} members lost, {wrong} values wrong ({partial} kills left a store part done)",
            "none",
        ],
        [
            "The README's command to its first result, second run against first",
            f"{warm[0] / cold[0]:.2f} times ({warm[0]:.1f} s against {cold[0]:.1f} s; to the end, "
            f"{warm[1]:.1f} s against {cold[1]:.1f} s)",
            "at most 0.5",
        ],
    ]
    print_table("Scale, with all summaries", ["Measure", "Result", "Target"], rows)
    _, stored, size = stores[side]
    _print_estimate(stored / side**2, there / here, size / side**2, large.value / (10 * few))


def _print_estimate(seconds: float, slowdown: float, size: float, least_seconds: float) -> None:
    """Each argument is for one member. One process gathers and writes, which sets a floor."""
    on_cluster = max(seconds * max(1, slowdown) * CORES / 64, least_seconds)
    rows = [
        [f"Time on these {CORES} cores", f"{1e9 * seconds / 3600:.1f} hours"],
        ["Time on 64 such cores through Dask", f"{1e9 * on_cluster / 3600:.1f} hours"],
        ["Disk", f"{size:.0f} GB"],
    ]
    title = f"An estimate, not a measurement: a billion members to t = {T1:g}, with all summaries"
    print_table(title, ["", "Estimate"], rows)
