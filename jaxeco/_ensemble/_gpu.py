"""Kernels on a GPU, with every launch checked against the CPU."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._errors import warn
from .._kernel import Kernel, Launch, Stop, Unsupported, host_target
from . import _devices
from ._xla import member_bytes

_CHECKED_MEMBERS = 8
# A launch cannot be stopped. This many steps take it a fraction of a second.
_FIRST_ROUNDS, _MOST_ROUNDS, _GROWTH = 1 << 15, 1 << 30, 8
# In elements. Beyond this, XLA's matrix products should do better than a thread a member.
_LARGEST_MATRIX = 64 * 64
# A GPU keeps the subnormal float64 numbers that a CPU's kernel flushes to zero.
_NEGLIGIBLE = 1e-280


class LaunchFailed(Exception):
    """A kernel did not run on a GPU, or gave other results than on the CPU."""


def suits_threads(inputs: Sequence[Any], device: Any) -> bool:
    """Whether to try a kernel: on NVIDIA's cards, and if the CPU can give the very same bits."""
    host = host_target()
    is_cuda = re.fullmatch(r"\d+\.\d+", str(getattr(device, "compute_capability", "")))
    is_small = all(spec.ndim < 2 or spec.size <= _LARGEST_MATRIX for spec in inputs)
    return bool(is_cuda and is_small and host and host.fuses)


class ByThreads:
    """A kernel on a GPU, and its twin on the CPU.

    Both round every operation alike, so they agree to the last bit even on a chaotic run.
    """

    def __init__(self, jaxpr: Any, shared: int, device: Any, block: int) -> None:
        mapped, host = [i >= shared for i in range(len(jaxpr.in_avals))], host_target()
        assert host is not None
        self._device, self._rounds = device, _FIRST_ROUNDS
        self._avals, self._twin = jaxpr.in_avals, Kernel(jaxpr, mapped, host, _CHECKED_MEMBERS)

        def compiled(capacity: int) -> tuple[Launch, Any]:
            launch = Launch(jaxpr, shared, capacity)
            return launch, _devices.compiled_on(device, launch.function, launch.signature)

        try:
            least = member_bytes(jaxpr, shared)
            launch, self.compiled = _devices.largest_that_fits(compiled, block, least, device)
        except Unsupported:
            raise
        except Exception as error:
            raise LaunchFailed(f"could not be compiled ({_first_line(error)})") from error
        self.block = self.capacity = launch.capacity

    def placed(self, common: list[Any]) -> list[Any]:
        """The shared arrays, as a call takes them."""
        return [np.asarray(x, aval.dtype) for x, aval in zip(common, self._avals, strict=False)]

    def __call__(self, common: list[Any], own: list[Any], results: list[Any], stop: Stop) -> None:
        """Fill in the `results` of some members, who are at most the capacity."""
        count = len(own[0])

        def on_cpu(rows: np.ndarray) -> list[Any]:
            return self._twin([*common, *(column[rows] for column in own)], rows.size, stop)

        waiting, rounds = np.arange(count), self._rounds
        while True:
            finished, found = self._launched(common, [column[waiting] for column in own], rounds)
            done, waiting = waiting[finished], waiting[~finished]
            for result, values in zip(results, found, strict=True):
                result[done] = values[finished]
            some = done[np.linspace(0, done.size - 1, min(done.size, _CHECKED_MEMBERS), dtype=int)]
            if not all(map(_agree, (result[some] for result in results), on_cpu(some))):
                raise LaunchFailed("gave other results than the CPU")
            if waiting.size < min(count, _devices.FEWEST_FOR_GPU):
                break
            if stop.is_set():
                raise InterruptedError("The run was stopped.")
            if (rounds := _GROWTH * rounds) > _MOST_ROUNDS:
                raise LaunchFailed("did not finish")
            if 2 * waiting.size > count:  # so that the next call does not start most of them twice
                self._rounds = rounds
        # A few slow members would hold up a whole GPU, and on the CPU they can be stopped.
        for result, values in zip(results, on_cpu(waiting), strict=True):
            result[waiting] = values

    def _launched(self, common: list[Any], own: list[Any], rounds: int) -> tuple[Any, list[Any]]:
        count = len(own[0])
        columns = _devices.padded(own, count, self.capacity)
        try:
            with _devices.turn_on(self._device):
                outputs = self.compiled(np.array([count, rounds], np.int32), common, columns)
                finished, *found = (values[:count] for values in jax.device_get(outputs))
        except Exception as error:
            raise LaunchFailed(f"failed ({_first_line(error)})") from error
        return finished == 1, found


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    if found.dtype == np.float64:
        return np.allclose(found, expected, rtol=0, atol=_NEGLIGIBLE, equal_nan=True)
    return np.array_equal(found, expected, equal_nan=found.dtype.kind == "f")


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]


_reported: set[str] = set()


def report_failure(cause: LaunchFailed) -> None:
    """Warn once of each cause."""
    if str(cause) not in _reported:
        _reported.add(str(cause))
        warn(
            f"jaxeco's kernel for this GPU {cause}, so this runs through XLA. The results are as "
            "good, but may take many times as long. Please report it, with `jaxeco info`."
        )
