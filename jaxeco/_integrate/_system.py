"""A model in the coordinates in which it is integrated.

A species is ``weight * exp(u)``. The weight is 1, or 0 while the species is absent: then it
affects nobody, and u runs on at its invasion rate. An inflow variable is its own coordinate.
So is a signed one, whose weight is its greatest size so far. Populations become species and inflow
variables, as `_populations` describes.

The state is a tuple of parts. A small model has one scalar part a variable, which vectorises
across members. A large one has a vector for each kind of variable.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import (
    Model,
    by_structure,
    depends_on_time,
    floor_for,
    has_own_factors,
    probe_species,
    with_constants_ready,
)
from ._expand import expand
from ._expression import Graph, in_order
from ._populations import in_shares, populations_in

Parts = tuple[Array, ...]

_MOST_SCALAR_VARIABLES = 6
_MOST_SCALAR_OPERATIONS = 130
_VAST = 1e6  # e-folds in one step, which only a division by the floor gives
_OF_GREATEST_SIZE = 1e-3  # near zero, a signed variable's errors are measured against this


def largest(parts: Iterable[Array]) -> Array:
    """The largest element of all parts."""
    return functools.reduce(lax.max, (part.max() if part.ndim else part for part in parts))


def total(parts: Iterable[Array]) -> Array:
    """The sum of all elements of all parts."""
    return functools.reduce(lax.add, (part.sum() if part.ndim else part for part in parts))


def any_of(parts: Iterable[Array]) -> Array:
    """Whether any element of any part is true."""
    flags = [part.any() if part.ndim else part for part in parts]
    return functools.reduce(lax.bitwise_or, flags) if flags else jnp.asarray(False)


def _taken(values: Array, places: Any) -> Array:
    """``values[places]``, as a slice where it can be, which is quicker to trace and to run."""
    if isinstance(places, int):
        return lax.index_in_dim(values, places, keepdims=False)
    if (np.diff(places) == 1).all():
        return lax.slice_in_dim(values, int(places[0]), int(places[-1]) + 1)
    return values[places]


@by_structure
def cancels(model: Model) -> bool:
    """Whether each species' density is provably a factor of its dx/dt, so that none has inflow."""
    if model.per_capita or has_own_factors(model):
        return True
    proven = []

    def trace(traced: Model) -> None:
        graph = expand(traced, jnp.result_type(float))
        proven.append(graph is not None and graph.cancelled)

    eqx.filter_eval_shape(trace, model)
    return proven[0]


def check_species(
    model: Model, x0: np.ndarray | None = None, span: tuple[float, float] | None = None
) -> None:
    """Refuse a model in which a species can rise from zero. Most need no compiling for it."""
    if not cancels(model):
        probe_species(model, x0, span)


def small_graph(model: Model, dtype: Any, bare: bool = False) -> Graph | None:
    """The model's graph, if unrolling it is worth the time to compile, which summaries double."""
    graph = expand(model, dtype)
    most = _MOST_SCALAR_OPERATIONS * (2 if bare else 1)
    return graph if graph and len(in_order(graph.rates)) <= most else None


class System:
    """Converts between densities and parts, and gives the rate of change of each part."""

    def __init__(self, original: Model, dtype: Any, graph: Graph | None) -> None:
        """`graph` is that of the model `in_shares`."""
        self.original, self.populations = original, populations_in(original.roles)
        self.model = model = in_shares(original)
        self.dtype, self.graph = np.dtype(dtype), graph
        self.floor = floor_for(dtype)
        self.ceiling = 1 / self.floor
        """A density beyond this counts as unbounded."""
        self.negligible = self.floor**0.8
        """An inflow variable below this is zero, so that the floor cannot seed it."""
        if graph is None or graph.as_written:
            like = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (len(model.variables),)))
            self._rates = with_constants_ready(model.rates, *like)
        self.is_forced = depends_on_time(original)
        species, signed = model.is_species, model.roles.signed
        self._groups: list[Any] = list(range(len(species)))
        if graph is None and len(species) > _MOST_SCALAR_VARIABLES:
            kinds = species, ~species & ~signed, signed
            self._groups = [np.flatnonzero(kind) for kind in kinds if kind.any()]
        self.logarithmic = tuple(bool(species[group].all()) for group in self._groups)
        self.signed = tuple(bool(signed[group].all()) for group in self._groups)

    def split(self, values: Any) -> Parts:
        """An array over the variables, as parts."""
        values = jnp.asarray(values)
        return tuple(_taken(values, group) for group in self._groups)

    def join(self, parts: Sequence[Any]) -> Array:
        """Parts as an array over the variables."""
        if np.ndim(self._groups[0]) == 0:
            return jnp.stack(parts)
        if len(parts) == 1:
            return jnp.asarray(parts[0])
        return _taken(jnp.concatenate(parts), np.argsort(np.concatenate(self._groups)))

    def coordinates(self, x: Array) -> tuple[Parts, Parts]:
        """The coordinates and weights of densities `x`."""
        species, present = self.model.is_species, x > 0
        y = jnp.where(species, jnp.log(jnp.where(present, x, 1)), x)
        # An absent species' weight is its density, so derivatives with respect to it are right.
        weights = jnp.where(present | ~species, 1, x)
        if any(self.signed):
            sizes = lax.stop_gradient(jnp.abs(x)) + self.negligible
            weights = jnp.where(self.model.roles.signed, sizes, weights)
        return self.split(y), self.split(weights)

    def densities(self, y: Parts, weights: Parts) -> Parts:
        """The density of each part, as the model sees it."""
        x = self._true_densities(y, weights)
        if self.populations and self.populations.has_suppliers:
            return self.split(self.populations.raised(*map(self.join, (x, y, weights))))
        return x

    def reported(self, point: Any) -> Array:
        """The original variables at a point."""
        if not self.populations:
            return self.join(point.x)
        x = self.totals_and_shares(point)
        return self.populations.times_totals(x, x[self.populations.size :])

    def totals_and_shares(self, point: Any) -> Array:
        is_raised = self.populations and self.populations.has_suppliers
        return self.join(self._true_densities(point.y, point.weights) if is_raised else point.x)

    def reported_logarithms(self, y: Parts, weights: Parts) -> Array:
        """`logarithms` of the original variables."""
        logs = self.logarithms(y, weights)
        if not (populations := self.populations):
            return logs
        return (
            logs[: populations.size]
            .at[populations.shares]
            .add(logs[populations.size :][populations.owner])
        )

    def by_variable(self, values: Array) -> Array:
        """Values over the original variables, with a population's for each of its own."""
        return values[self.populations.source] if self.populations else values

    def by_coordinate(self, values: Any) -> Any:
        """Values over the variables and totals, with its first variable's for each total."""
        return values[self.populations.origin] if self.populations else values

    def _true_densities(self, y: Parts, weights: Parts) -> Parts:
        highest = self.dtype.type(np.log(self.ceiling) + 1)
        return tuple(
            lax.mul(weight, lax.exp(lax.min(part, highest))) if log else part
            for part, weight, log in zip(y, weights, self.logarithmic, strict=True)
        )

    def logarithms(self, y: Parts, weights: Parts) -> Array:
        """The natural logarithm of each variable's density, however small, and -inf for 0.

        A signed variable stays as it is.
        """

        def logarithm(part: Array, weight: Array, log: bool, signed: bool) -> Array:
            if log or signed:
                return jnp.where(weight > 0, part, -jnp.inf)
            return jnp.where(part > 0, jnp.log(jnp.where(part > 0, part, 1)), -jnp.inf)

        return self.join(list(map(logarithm, y, weights, self.logarithmic, self.signed)))

    def rates(self, t: Array, x: Parts) -> Parts:
        """The rate of change of each coordinate at densities `x`."""
        if self.graph is None or self.graph.as_written:
            return self.split(self._rates(jnp.asarray(t, self.dtype), self.join(x)))
        floor = self.dtype.type(self.floor)
        parts = zip(x, self.logarithmic, strict=True)
        floored = [lax.add(part, floor) if log else part for part, log in parts]
        return self.graph.evaluate(t, floored)

    def sizes(self, point: Any) -> Parts:
        """Against what the change in each density is measured."""
        return tuple(
            lax.abs(x) + _OF_GREATEST_SIZE * weight if signed else x
            for x, weight, signed in zip(point.x, point.weights, self.signed, strict=True)
        )

    def relative(self, changes: Parts, point: Any) -> Parts:
        """The size of changes in the coordinates, as fractions of the densities at `point`."""
        return tuple(
            lax.abs(change) if log else lax.abs(change) / (lax.abs(size) + self.negligible)
            for change, size, log in zip(changes, self.sizes(point), self.logarithmic, strict=True)
        )

    def unless_vast(self, errors: Sequence[Array], rises: Sequence[Array], weights: Parts) -> Parts:
        """`errors`, but none for an absent species whose logarithm `rises` vastly.

        Its rate has the floor as a divisor, and only the sign of that means anything.
        """
        if self.graph is not None and not self.graph.has_poles():
            return tuple(errors)
        parts = zip(errors, rises, weights, self.logarithmic, strict=True)
        return tuple(
            jnp.where((weight == 0) & (jnp.abs(rise) > _VAST), 0, error) if log else error
            for error, rise, weight, log in parts
        )

    def resolution(self, t: Array) -> Array:
        """Times closer to `t` than this are the same time."""
        ulps = 16 if self.dtype.itemsize == 8 else 2
        return lax.abs(t) * float(np.finfo(self.dtype).eps * ulps)
