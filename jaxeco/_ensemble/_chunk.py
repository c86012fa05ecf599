"""An ensemble, and the chunks of it that tasks work on."""

import dataclasses
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from .._errors import InputError
from .._model import Axis, Design, Model, Target, as_design, resolve
from .._model._computation import Computation, computation_of
from ._kernel import Kernel, kernel_for
from ._program import Inputs, Recipe, describe

Results = dict[str, np.ndarray]
"""Arrays by name, with one leading entry for each member of a chunk."""

_CPU_BLOCK = 32


def _no_rows(positions: np.ndarray) -> dict[str, np.ndarray]:
    return {}


@dataclass(frozen=True)
class Ensemble:
    """A design bound to the model and start that its keys address."""

    design: Design
    model: Model | None = None
    x0: Any = None
    targets: tuple[Target, ...] = ()

    @classmethod
    def of(cls, model: Model, x0: Any, over: Any) -> "Ensemble":
        """Bind and check `over`. With ``x0=None``, keys that address the start are refused."""
        design = as_design(over)
        sample = design.rows(spread(design))
        targets = tuple(resolve(model, key, starts=x0 is not None) for key in sample)
        for target in targets:
            target.check_shape(sample[target.key].shape[1:], "over")
            if target.leaf is None:
                _check_starts(design, target.key)
        for one, other in combinations(targets, 2):
            if one.overlaps(other):
                raise InputError(
                    f"over: {one.key!r} and {other.key!r} set the same element. Keep one of them."
                )
        return cls(design, model, x0, targets)

    @classmethod
    def counting(cls, size: int) -> "Ensemble":
        """Members that differ only by their index, as the batches of a Monte Carlo run do."""
        return cls(Design((Axis("member", size, _no_rows),)))

    @cached_property
    def computation(self) -> Computation | None:
        """What the model computes, as it stands when this is first read."""
        return None if self.model is None else computation_of(self.model)


def spread(design: Design, most: int = 256) -> np.ndarray:
    """Flat indices of members from all over a design, its first and last among them."""
    if design.size <= most:
        return np.arange(design.size)
    # Python's integers, since a grid may have more members than NumPy can count.
    if design.size >= 2**63:
        raise InputError(f"over has {design.size:.3g} members. Use fewer values, or jaxeco.sobol.")
    inner = np.random.default_rng(0).integers(design.size, size=most - 2)
    return np.concatenate([[0, design.size - 1], inner])


def _check_starts(design: Design, key: str) -> None:
    for axis in design.axes:
        values = axis.rows(spread(Design((axis,)), most=1 << 16)).get(key)
        if values is not None and (values < 0).any():
            raise InputError(
                f"over: {key!r} includes the start {values.min():g}. Densities cannot be negative; "
                "use 0 for an absent species."
            )


@dataclass(frozen=True)
class Chunk:
    """Some members of an ensemble, and the device that computes them."""

    ensemble: Ensemble
    index: np.ndarray
    """Their flat positions in the design."""
    device: Any
    stop: threading.Event = field(default_factory=threading.Event)
    pace: dict[Kernel, int] = field(default_factory=dict)
    usual_length: int = 0
    """That of the run's other chunks, so that on a GPU a short one shares their program."""

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: np.ndarray) -> "Chunk":
        """The members that a mask selects, or that positions list, repeats included."""
        index = self.index[which]
        usual = self.usual_length if len(index) == len(self) else 0
        return dataclasses.replace(self, index=index, usual_length=usual)

    def map(
        self,
        function: Callable[..., dict[str, Any]],
        *shared: Any,
        per_member: Mapping[str, np.ndarray] | None = None,
        block: int = _CPU_BLOCK,
        x64: bool = True,
    ) -> Results:
        """Compile and apply ``function(member, *shared)``, which returns a dict of arrays.

        Args:
            function: A pure JAX function of one `Member`. Its identity keys the compilation, so
                define it at module level.
            shared: Pytrees that all members see. Arrays in them, NumPy scalars included, can
                change without recompiling. Other leaves are static and must be hashable.
            per_member: Arrays with one leading entry a member, seen as ``member.extra``.
            block: How many members a CPU computes in lockstep. A GPU takes as many as fit.
            x64: False computes in float32.
        """
        recipe, arrays, inputs = self.recipe(function, shared, per_member, block, x64)
        kernel = kernel_for(recipe, self.device, max(len(self), self.usual_length))
        return kernel(arrays, inputs, self.stop, self.pace)

    def recipe(
        self,
        function: Callable[..., dict[str, Any]],
        shared: tuple[Any, ...],
        per_member: Mapping[str, np.ndarray] | None,
        block: int,
        x64: bool,
    ) -> tuple[Recipe, list[Any], Inputs]:
        """What `map` compiles, and the arguments that it calls the result with."""
        ensemble = self.ensemble
        rows = ensemble.design.rows(self.index)
        columns = tuple(rows[target.key] for target in ensemble.targets)
        inputs = Inputs(columns, self.index, dict(per_member or {}))
        common = (ensemble.model, ensemble.x0, shared)
        recipe, arrays = describe(
            function, ensemble.targets, common, inputs, block, x64, ensemble.computation
        )
        return recipe, arrays, inputs


Task = Callable[[Chunk], Results]
"""Computes a chunk on the host through `Chunk.map`, perhaps again for some of its members.

A member's result must not depend on which others share its chunk. A task must pickle.
"""


def _map_once(function: Any, shared: tuple[Any, ...], block: int, chunk: Chunk) -> Results:
    return chunk.map(function, *shared, block=block)


def each(function: Callable[..., dict[str, Any]], *shared: Any, block: int = _CPU_BLOCK) -> Task:
    """The task that applies ``function(member, *shared)`` once to each member."""
    return partial(_map_once, function, shared, block)
