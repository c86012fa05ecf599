"""The compiled program that applies a one-member function to blocks of members."""

import functools
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model, Target

_CPU_CAPACITY = 1024
_CPU_CALL_BYTES = 4 << 20
_GPU_BLOCK = 1 << 16
_GPU_WORKING_COPIES = 64  # of a member's inputs and outputs, held by a solver while it steps
_GPU_MEMORY_IF_UNKNOWN = 4 << 30


class Member(NamedTuple):
    """One member of a design, as the mapped function sees it."""

    model: Model
    x0: Array
    index: Array
    """Its flat position in the design, from which to derive its random numbers."""
    extra: dict[str, Array]
    """Its entries of the arrays given to `Chunk.map` as `per_member`."""


class Inputs(NamedTuple):
    """What differs between members, with one leading entry for each."""

    rows: tuple[Any, ...]
    index: Any
    extra: dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    """All that a program depends on. Neither parameter values nor the member count is here."""

    function: Callable[..., dict[str, Any]]
    targets: tuple[Target, ...]
    structure: Any
    """The tree of (model, x0, shared arguments)."""
    static: tuple[Any, ...]
    """Its leaves, with None for the arrays."""
    arrays: tuple[jax.ShapeDtypeStruct, ...]
    inputs: tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]
    """The tree of one member's `Inputs`, and its leaves."""
    cpu_block: int
    x64: bool


def describe(
    function: Callable[..., dict[str, Any]],
    targets: tuple[Target, ...],
    common: Any,
    inputs: Inputs,
    cpu_block: int,
    x64: bool,
) -> tuple[Recipe, list[Any]]:
    """The recipe for mapping `function`, and the arrays of `common` to call its program with."""

    def spec(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))

    leaves, structure = jax.tree.flatten(common)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    columns, input_structure = jax.tree.flatten(inputs)
    with jax.enable_x64(x64):
        recipe = Recipe(
            function,
            targets,
            structure,
            tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves),
            tuple(spec(array.shape, array.dtype) for array in arrays),
            (input_structure, tuple(spec(column.shape[1:], column.dtype) for column in columns)),
            cpu_block,
            x64,
        )
    return recipe, arrays


class Program:
    """A recipe laid out for one platform: `capacity` members a call, in blocks of `block`.

    The number of blocks to compute is an argument, so one compilation serves any design.
    """

    def __init__(self, recipe: Recipe, platform: str, memory: int | None = None) -> None:
        self.recipe = recipe
        structure, columns = recipe.inputs
        self._one = jax.jit(self._one_member)
        with jax.enable_x64(recipe.x64):
            self._outputs = self._one.eval_shape(list(recipe.arrays), structure.unflatten(columns))
        specs = [*columns, *jax.tree.leaves(self._outputs)]
        member_bytes = sum(spec.size * spec.dtype.itemsize for spec in specs)
        if platform == "cpu":
            self.block = recipe.cpu_block
            fitting = min(_CPU_CAPACITY, _CPU_CALL_BYTES // member_bytes)
            self.capacity = self.block * max(1, fitting // self.block)
        else:
            fitting = (memory or _GPU_MEMORY_IF_UNKNOWN) // (member_bytes * _GPU_WORKING_COPIES)
            self.block = self.capacity = min(_GPU_BLOCK, 1 << max(0, fitting.bit_length() - 1))
        blocked = [
            c.update(shape=(self.capacity // self.block, self.block, *c.shape)) for c in columns
        ]
        count = jax.ShapeDtypeStruct((), np.int32)
        self.signature = (list(recipe.arrays), structure.unflatten(blocked), count)
        self.function = jax.jit(self._blocks)

    def _one_member(self, arrays: list[Array], inputs: Inputs) -> dict[str, Any]:
        supply = iter(arrays)
        leaves = [next(supply) if leaf is None else leaf for leaf in self.recipe.static]
        model, x0, shared = self.recipe.structure.unflatten(leaves)
        for target, value in zip(self.recipe.targets, inputs.rows, strict=True):
            model, x0 = target.set(model, x0, value)
        return self.recipe.function(Member(model, x0, inputs.index, inputs.extra), *shared)

    def _blocks(self, arrays: list[Array], inputs: Inputs, count: Array) -> dict[str, Array]:
        def block(position: Any) -> dict[str, Array]:
            members = jax.tree.map(lambda column: column[position], inputs)
            return jax.vmap(self._one, (None, 0))(arrays, members)

        if self.capacity == self.block:
            return jax.tree.map(lambda values: values[None], block(0))

        def fill(position: Array, outputs: dict[str, Array]) -> dict[str, Array]:
            def put(output: Array, values: Array) -> Array:
                return lax.dynamic_update_index_in_dim(output, values, position, 0)

            return jax.tree.map(put, outputs, block(position))

        shape = (self.capacity // self.block, self.block)
        empty = jax.tree.map(lambda out: jnp.zeros(shape + out.shape, out.dtype), self._outputs)
        return lax.fori_loop(0, count, fill, empty)


class Kernel:
    """A program compiled for one device."""

    # A call cannot be interrupted, so each is sized to last about this long.
    _SECONDS_A_CALL = 0.2

    def __init__(self, recipe: Recipe, device: Any) -> None:
        self._device = device
        memory = (device.memory_stats() or {}).get("bytes_limit")
        self.program = Program(recipe, device.platform, memory)
        sharding = jax.sharding.SingleDeviceSharding(device)
        signature = jax.tree.map(lambda s: s.update(sharding=sharding), self.program.signature)
        with jax.enable_x64(recipe.x64), jax.default_device(device):
            self._compiled = self.program.function.lower(*signature).compile()

    def __call__(
        self, arrays: list[Any], inputs: Inputs, stop: threading.Event, pace: dict["Kernel", int]
    ) -> dict[str, np.ndarray]:
        """Compute all members of `inputs`. `pace` remembers how many blocks a call can take."""
        program, total = self.program, len(inputs.index)
        parts, done = [], 0
        with jax.enable_x64(program.recipe.x64):
            common = jax.device_put(arrays, self._device)
            while done < total:
                if stop.is_set():
                    raise InterruptedError("The run was stopped.")
                count = min(total - done, program.capacity, pace.get(self, 1) * program.block)
                started = time.perf_counter()
                parts.append(self._call(common, inputs, done, count))
                seconds_a_block = (time.perf_counter() - started) / -(-count // program.block)
                affordable = int(self._SECONDS_A_CALL / seconds_a_block)
                pace[self] = max(1, min(affordable, 8 * pace.get(self, 1)))
                done += count
        return jax.tree.map(lambda *values: np.concatenate(values), *parts)

    def _call(self, common: list[Array], inputs: Inputs, start: int, count: int) -> dict[str, Any]:
        block, capacity = self.program.block, self.program.capacity
        # Spare lanes repeat the last member, so they cost no steps of their own.
        lanes = start + np.minimum(np.arange(capacity), count - 1).reshape(-1, block)
        blocked = jax.tree.map(lambda column: column[lanes], inputs)
        outputs = self._compiled(common, blocked, np.int32(-(-count // block)))
        return jax.tree.map(
            lambda out: np.asarray(out).reshape(capacity, *out.shape[2:])[:count], outputs
        )


class _Slot:
    """Lets one thread compile a kernel while those that need the same one wait."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.kernel: Kernel | None = None


_slots_lock = threading.Lock()


@functools.lru_cache(maxsize=128)
def _slot(recipe: Recipe, device: Any) -> _Slot:
    return _Slot()


def kernel_for(recipe: Recipe, device: Any) -> Kernel:
    """The compiled kernel, made on first use."""
    with _slots_lock:
        slot = _slot(recipe, device)
    with slot.lock:
        if slot.kernel is None:
            slot.kernel = Kernel(recipe, device)
        return slot.kernel
