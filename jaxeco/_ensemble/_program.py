"""The program that applies a one-member function to blocks of members."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Computation, Model, Target

_CPU_CAPACITY = 1024
_CPU_CALL_BYTES = 4 << 20
GPU_BLOCKS = (1 << 4, 1 << 8, 1 << 12, 1 << 16)
_GPU_WORKING_COPIES = 64  # of a member's inputs and outputs, held by a solver while it steps
_GPU_MEMORY_IF_UNKNOWN = 4 << 30


class Member(NamedTuple):
    """One member of a design, as the mapped function sees it."""

    model: Model
    x0: Array
    index: Array  # type: ignore[assignment]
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
    computation: Computation | None
    """It tells apart two states of one model function that reads a global."""

    def signature(self, capacity: int, block: int) -> tuple[Any, ...]:
        """The arguments of a program: shared arrays, inputs in blocks, and the count of blocks."""
        structure, columns = self.inputs
        blocked = [c.update(shape=(capacity // block, block, *c.shape)) for c in columns]
        return list(self.arrays), structure.unflatten(blocked), jax.ShapeDtypeStruct((), np.int32)


def describe(
    function: Callable[..., dict[str, Any]],
    targets: tuple[Target, ...],
    common: Any,
    inputs: Inputs,
    cpu_block: int,
    x64: bool,
    computation: Computation | None,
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
            computation,
        )
    return recipe, arrays


class Program:
    """A recipe laid out for one platform: `capacity` members a call, in blocks of `block`.

    On a CPU the number of blocks to compute is an argument, so one compilation serves any design.
    A GPU computes one block a call: `gpu_block` members, or as many as fit in `memory`.
    """

    def __init__(
        self,
        recipe: Recipe,
        platform: str,
        memory: int | None = None,
        gpu_block: int = GPU_BLOCKS[-1],
    ) -> None:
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
            self.block = self.capacity = min(gpu_block, 1 << max(0, fitting.bit_length() - 1))
        self.signature = recipe.signature(self.capacity, self.block)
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
