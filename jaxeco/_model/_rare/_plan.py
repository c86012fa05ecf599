"""Choosing which operations of a model to compute another way, and doing so."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._facts import by_structure
from ._differences import mended
from ._probe import Probe, Trouble

_MOST_PROBED = 48  # variables. A larger model is written with arrays, so some stand for all.

_Field = Callable[..., Array]
"""A function of a model's arrays, time and the densities."""


class _Remedy(NamedTuple):
    marked: frozenset[int]
    """The operations that it mends."""
    together: tuple[bool, ...] | None = None
    """The variables with all of which they vanish. None if expm1 serves."""
    singly: tuple[int, ...] = ()
    """Or the variables whose rates each need a pass of their own, with that variable at zero."""


def _as_written(model: Any) -> tuple[_Field, list[Any]]:
    arrays, static = eqx.partition(model, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def field(*arguments: Any) -> Array:
        *given, t, x = arguments
        return eqx.combine(jax.tree.unflatten(structure, given), static)._evaluate(t, x)

    return field, leaves


def _remedied(field: _Field, remedy: _Remedy, *arguments: Any) -> Array:
    closed, size = jax.make_jaxpr(field)(*arguments), len(arguments[-1])
    if not remedy.singly:
        zero = None if remedy.together is None else np.array(remedy.together)
        return mended(closed, arguments, remedy.marked, zero)

    def own(i: Array) -> Array:
        return mended(closed, arguments, remedy.marked, jnp.arange(size) == i)[i]

    chosen = np.array(remedy.singly)
    return field(*arguments).at[chosen].set(jax.vmap(own)(jnp.asarray(chosen)))


class _Planner:
    """Tries remedies on a model, from the cheapest to the dearest, and keeps those that help."""

    def __init__(self, model: Any) -> None:
        self._field, leaves = _as_written(model)
        self._size, self._rates = len(model.variables), model.is_species & model.per_capita
        self._like = [np.ones(v.shape, float if v.dtype.kind == "f" else v.dtype) for v in leaves]
        self.remedies: list[_Remedy] = []
        groups, size = [model.is_species, np.ones(self._size, bool)], self._size
        probed = np.unique(np.linspace(0, size - 1, _MOST_PROBED).round().astype(int)).tolist()
        masks = [*groups, *(np.arange(size) == i for i in probed)]
        found = self._troubles(self._field, masks)
        found = self._tried(_Remedy(_felt(found)), masks, found, _failures(found) - 1)
        for k, group in enumerate(groups):
            remedy = _Remedy(_felt(found) & found[k].operations, tuple(group.tolist()))
            found = self._tried(remedy, masks, found, 0)
        if own := {i: one for i, one in zip(probed, found[2:], strict=True) if one.rates[i]}:
            singly = tuple(own if size <= _MOST_PROBED else range(size))
            found = self._tried(_Remedy(_felt(own.values()), None, singly), groups, found, np.inf)
        # One variable at a time leaves what vanishes only with several, as a total does.
        for k, group in enumerate(groups):
            remedy = _Remedy(_felt(found[k : k + 1]), tuple(group.tolist()))
            found = self._tried(remedy, groups, found, _failures(found[:2]) - 1)

    def _troubles(self, field: _Field, masks: Sequence[np.ndarray]) -> list[Trouble]:
        with jax.enable_x64(True):
            closed = jax.make_jaxpr(field)(*self._like, np.ones(()), np.ones(self._size))
            return Probe(closed, self._rates).troubles(masks)

    def _tried(
        self, remedy: _Remedy, masks: Sequence[np.ndarray], before: list[Trouble], most: float
    ) -> list[Trouble]:
        """The troubles that remain. `remedy` is kept if at `most` so many rates still fail."""
        if not remedy.marked:
            return before
        field = partial(_remedied, self._field, remedy)
        if _failures(after := self._troubles(field, masks)) > most:
            return before
        self._field = field
        self.remedies.append(remedy)
        return after


def _failures(troubles: Iterable[Trouble]) -> int:
    return sum(int(trouble.rates.sum()) for trouble in troubles)


def _felt(troubles: Iterable[Trouble]) -> frozenset[int]:
    return frozenset().union(*(one.operations for one in troubles if one.rates.any()))


@by_structure
def _plan(model: Any) -> tuple[_Remedy, ...]:
    return tuple(_Planner(model).remedies)


def _by_plan(model: Any, plan: tuple[_Remedy, ...], t: Array, x: Array) -> Array:
    field, leaves = _as_written(model)
    for remedy in plan:
        field = partial(_remedied, field, remedy)
    return field(*leaves, t, x)


# A solver calls the model many times, and this traces it once.
_traced_once = eqx.filter_jit(_by_plan)


def with_care(model: Any, t: Any, x: Array) -> Array:
    """What a model's function returns, with its cancelling terms computed another way."""
    plan = _plan(model)
    return _traced_once(model, plan, jnp.asarray(t, x.dtype), x) if plan else model._evaluate(t, x)
