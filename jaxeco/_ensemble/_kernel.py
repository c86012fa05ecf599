"""Programs compiled for a device, and calling them a little at a time."""

import functools
import importlib
import threading
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from .._config import CPU_COMPILER_OPTIONS
from . import _traces
from ._program import GPU_BLOCKS, Inputs, Member, Program, Recipe

__all__ = ["Kernel", "Member", "Program", "kernel_for"]

# Devices of one kind share a trace, and threads gain nothing by tracing at once.
_tracing = threading.RLock()


@functools.lru_cache(maxsize=128)
def _traced(
    recipe: Recipe, platform: str, memory: int | None, gpu_block: int
) -> tuple[Any, int, int]:
    """A jitted program with its capacity and block, from the cache on disk if it is there."""
    entry = _traces.entry_for(recipe, platform, memory, gpu_block)
    exported = _traces.load(entry) if entry else None
    if exported is None:
        program = Program(recipe, platform, memory, gpu_block)
        exported = _traces.keep(program, entry) if entry else None
        if exported is None:
            return program.function, program.capacity, program.block

    def blocks(*arguments: Any) -> Any:
        return exported.call(*jax.tree.leaves(arguments))

    count, block = exported.in_avals[len(recipe.arrays)].shape[:2]
    return jax.jit(blocks), count * block, block


class Kernel:
    """A program compiled for one device."""

    # A call cannot be interrupted, so each is sized to last about this long.
    _SECONDS_A_CALL = 0.2

    def __init__(self, recipe: Recipe, device: Any, gpu_block: int) -> None:
        self._device, self._x64 = device, recipe.x64
        on_cpu = device.platform == "cpu"
        memory = (device.memory_stats() or {}).get("bytes_limit")
        sharding = jax.sharding.make_single_device_sharding(device)
        with jax.enable_x64(recipe.x64):
            with _tracing:
                traced = _traced(recipe, platform_of(device), memory, gpu_block)
                function, self.capacity, self.block = traced
                signature = recipe.signature(self.capacity, self.block)
                placed = jax.tree.map(lambda spec: spec.update(sharding=sharding), signature)
                lowered = function.lower(*placed)
            # Labelling the result needs xarray, and XLA leaves Python free to import it meanwhile.
            importing = threading.Thread(
                target=importlib.import_module, args=["xarray"], daemon=True
            )
            importing.start()
            self._compiled = lowered.compile(CPU_COMPILER_OPTIONS if on_cpu else None)
            importing.join()

    def __call__(
        self, arrays: list[Any], inputs: Inputs, stop: threading.Event, pace: dict["Kernel", int]
    ) -> dict[str, np.ndarray]:
        """Compute all members of `inputs`. `pace` remembers how many blocks a call can take."""
        parts, done, total = [], 0, len(inputs.index)
        with jax.enable_x64(self._x64):
            # On a CPU the call itself takes NumPy arrays faster than device_put does.
            on_cpu = self._device.platform == "cpu" and len(jax.local_devices()) == 1
            common = arrays if on_cpu else jax.device_put(arrays, self._device)
            while done < total:
                if stop.is_set():
                    raise InterruptedError("The run was stopped.")
                count = min(total - done, self.capacity, pace.get(self, 1) * self.block)
                started = time.perf_counter()
                parts.append(self._call(common, inputs, done, count))
                seconds_a_block = (time.perf_counter() - started) / -(-count // self.block)
                affordable = int(self._SECONDS_A_CALL / seconds_a_block)
                pace[self] = max(1, min(affordable, 8 * pace.get(self, 1)))
                done += count
        return jax.tree.map(lambda *values: np.concatenate(values), *parts)

    def _call(self, common: list[Array], inputs: Inputs, start: int, count: int) -> dict[str, Any]:
        block, capacity = self.block, self.capacity
        # Spare lanes repeat the last member, so they cost no steps of their own.
        lanes: Any = start + np.minimum(np.arange(capacity), count - 1)
        lanes = slice(start, start + count) if count == capacity else lanes
        blocked = jax.tree.map(
            lambda v: v[lanes].reshape(capacity // block, block, *v.shape[1:]), inputs
        )
        outputs = self._compiled(common, blocked, np.int32(-(-count // block)))
        return jax.tree.map(
            lambda out: np.asarray(out).reshape(capacity, *out.shape[2:])[:count], outputs
        )


def platform_of(device: Any) -> str:
    """ "cpu", or the kind of accelerator."""
    return str(device.platform)


class _Slot:
    """Lets one thread compile a kernel while those that need the same one wait."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.kernel: Kernel | None = None


_slots_lock = threading.Lock()


@functools.lru_cache(maxsize=128)
def _slot(recipe: Recipe, device: Any, gpu_block: int) -> _Slot:
    return _Slot()


def kernel_for(recipe: Recipe, device: Any, members: int) -> Kernel:
    """The compiled kernel, made on first use. A GPU has one for each of a few sizes of block."""
    gpu_block = 0
    if platform_of(device) != "cpu":
        gpu_block = next((block for block in GPU_BLOCKS if block >= members), GPU_BLOCKS[-1])
    with _slots_lock:
        slot = _slot(recipe, device, gpu_block)
    with slot.lock:
        if slot.kernel is None:
            slot.kernel = Kernel(recipe, device, gpu_block)
        return slot.kernel
