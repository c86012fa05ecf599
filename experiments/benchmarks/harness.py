"""Timing each contender in a process of its own.

Importing jaxeco sets XLA options that slow plain diffrax, so a suite imports its contenders'
libraries inside their functions, never at the top of its module.
"""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[2]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_MISSING_LIBRARY = 3


@dataclass(frozen=True)
class Timing:
    """What one contender did."""

    seconds: float
    """The fastest run after the first."""
    first_seconds: float
    """Setting up and the first run, with its compiling."""
    peak_bytes: int
    value: np.ndarray

    @property
    def compile_seconds(self) -> float:
        return max(0.0, self.first_seconds - self.seconds)


def clean_environment() -> dict[str, str]:
    """This process's environment without the options that importing jaxeco adds."""
    flags = [f for f in os.environ.get("XLA_FLAGS", "").split() if "extra_options" not in f]
    return os.environ | {"XLA_FLAGS": " ".join(flags)}


def measure(
    prepare: Callable[..., Callable[[], Any]], repeats: int = 3, **options: Any
) -> Timing | None:
    """Time ``prepare(**options)()`` in a new process. None means that a library is missing.

    `prepare` is a module-level function, `options` are JSON values, and a run returns an array.
    """
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "timing.npz"
        job = json.dumps([prepare.__module__, prepare.__name__, options, repeats, str(file)])
        command = [sys.executable, "-m", __name__, job]
        finished = subprocess.run(command, cwd=ROOT, env=clean_environment(), check=False)
        if finished.returncode == _MISSING_LIBRARY:
            return None
        finished.check_returncode()
        with np.load(file) as saved:
            times = saved["times"]
            best = times[1:].min() if repeats else times[0]
            return Timing(float(best), float(times[0]), int(saved["peak"]), saved["value"])


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak on Linux
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    import psutil

    memory = psutil.Process().memory_info()
    return int(getattr(memory, "peak_wset", memory.rss))


def _work(module: str, name: str, options: dict[str, Any], repeats: int, file: str) -> None:
    prepare = getattr(importlib.import_module(module), name)
    started = time.perf_counter()
    try:
        run = prepare(**options)
    except ModuleNotFoundError as error:
        print(f"{name} is left out: {error}", file=sys.stderr)
        sys.exit(_MISSING_LIBRARY)
    times = []
    for _ in range(1 + repeats):
        value = np.asarray(run())
        times.append(time.perf_counter() - started)
        started = time.perf_counter()
    np.savez(file, times=times, value=value, peak=_peak_bytes())


if __name__ == "__main__":
    _work(*json.loads(sys.argv[1]))
