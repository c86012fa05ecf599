"""One equilibrium of one community, as pure functions for `jax.jit` and `jax.vmap`.

The zeros of a point choose its face. Every test compares a rate with its own response to relative
changes of density, so units do not matter. The model is evaluated at time 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._config import is_traced
from .._integrate import largest, small_graph
from .._linalg import LARGEST_UNROLLED, factorise, scalar_jacobian, solve
from .._model import Model, floor_for

Vector = Float[Array, " variable"]
Matrix = Float[Array, "variable variable"]
Parts = Sequence[Array]

ACCEPTED = 1e-10
"""A rate is zero if changing the densities by this fraction could make it so."""
UNRESOLVED = 1e-9
"""An invasion rate or a real part this small, as a fraction of its terms, has no known sign."""
_FLOOR = floor_for(np.float64)
ONLY_FLOOR = 1e-45
"""A rate this small comes from the floor alone, through a square root at worst."""
_CONVERGED = 1e-13
_MOST_STEPS = 60
_MOST_STEPS_BELOW_ZERO = 6
_LARGEST_FACTOR = 1e3


class Linearisation(NamedTuple):
    """A candidate equilibrium. The other fields mean nothing unless it is `found`."""

    x: Vector
    found: Bool[Array, ""]
    """Whether it is an equilibrium at which every variable of the face is positive."""
    singular: Bool[Array, ""]
    """Whether the face's own Jacobian is singular, as at a fold or on a line of equilibria."""
    rates: Vector
    """The invasion rate of each absent species, and 0 for the other variables."""
    rate_error: Vector
    """An invasion rate no larger than this may be zero."""
    jacobian: Matrix
    """A block-diagonal matrix with the eigenvalues of the Jacobian, in units of 1/time. Its block
    for the face is the Jacobian in logarithms, and each absent species has its rate."""


class Rates:
    """`Model.rates` on a tuple of parts: scalars for a small model, or else one vector."""

    def __init__(self, model: Model) -> None:
        self.model, self.size = model, len(model.variables)
        self.unrolled = self.size <= LARGEST_UNROLLED
        self._graph = small_graph(model, np.dtype(float)) if self.unrolled else None

    def split(self, values: Vector) -> Parts:
        return tuple(jnp.asarray(values)) if self.unrolled else (jnp.asarray(values),)

    def join(self, parts: Parts) -> Vector:
        return jnp.stack(parts) if self.unrolled else parts[0]

    def __call__(self, x: Parts) -> Parts:
        floored = tuple(part + _FLOOR for part in x)
        if self._graph is None:
            return self.split(self.model.rates(0.0, self.join(floored)))
        return self._graph.evaluate(jnp.zeros(()), floored)

    def at(self, x: Vector) -> Vector:
        return self.join(self(self.split(x)))

    def slopes(self, x: Vector, units: Vector) -> Matrix:
        """The change in rate i for a change of ``units[j]`` in density j."""
        if not self.unrolled:
            return jax.jacfwd(self.at)(x) * units[None]
        return jnp.array(scalar_jacobian(self, self.split(x), self.split(units)))

    def newton_step(self, x: Parts, present: Parts) -> tuple[Parts, Array]:
        """Newton's step as a fraction of each density, and the largest relative residual."""
        if not self.unrolled:
            slopes = self.slopes(x[0], x[0])
            matrix, b = _scaled(slopes, -self.at(x[0]), jnp.abs(slopes).sum(axis=1), present[0])
            return (solve(matrix, b).x,), jnp.abs(b).max()
        rows, right = [], []
        for row, rate, member in zip(scalar_jacobian(self, x, x), self(x), present, strict=True):
            weight = jnp.where(member, 1 / (sum(map(jnp.abs, row)) + _FLOOR), 0)
            rows.append([weight * slope for slope in row])
            right.append(jnp.where(member, -weight * rate, 0))
        for i, member in enumerate(present):
            rows[i][i] = jnp.where(member, rows[i][i], 1)
        return factorise(rows, may_be_singular=True)(right), largest(map(jnp.abs, right))


def _scaled(slopes: Matrix, b: Vector, sizes: Vector, present: Array) -> tuple[Matrix, Vector]:
    """The face's equations with rows of size 1, and the identity for the other variables."""
    both = present[:, None] & present[None]
    matrix = jnp.where(both, slopes / (sizes[:, None] + _FLOOR), jnp.eye(len(b)))
    return matrix, jnp.where(present, b / (sizes + _FLOOR), 0)


class _Iterate(NamedTuple):
    x: Parts
    below_zero: Parts
    """How many steps in a row would have made each density negative."""
    steps: Array
    residual: Array
    going: Array


def newton(model: Model, start: Vector) -> tuple[Vector, Bool[Array, ""]]:
    """Where Newton's method ends from `start`, and whether that may be a root.

    It steps in the densities themselves, which is exact for linear rates from any distance, and
    divides by ten a density that a step would make negative. It has no derivative: see `implicit`.
    """
    model, start = jax.tree.map(
        lambda v: lax.stop_gradient(v) if is_traced(v) else v, (model, start)
    )
    rates = Rates(model)
    members = rates.split(start > 0)

    def step(state: _Iterate) -> _Iterate:
        x, below, steps, _, _ = state
        changes, residual = rates.newton_step(x, members)
        below = tuple(jnp.where(d > -1, 0, n + 1) for d, n in zip(changes, below, strict=True))
        going = (residual > _CONVERGED) & (largest(map(jnp.abs, changes)) > _CONVERGED)
        going &= (largest(below) <= _MOST_STEPS_BELOW_ZERO) & (steps < _MOST_STEPS)
        factors = (
            jnp.where(d > -1, jnp.clip(1 + d, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR), 0.1)
            for d in changes
        )
        x = tuple(jnp.where(going, v * factor, v) for v, factor in zip(x, factors, strict=True))
        return _Iterate(x, below, steps + 1, residual, going)

    x = rates.split(start)
    first = _Iterate(
        x, tuple(map(jnp.zeros_like, x)), jnp.zeros(()), jnp.ones(()), jnp.asarray(True)
    )
    x, _, _, residual, _ = lax.while_loop(lambda state: state.going, step, first)
    # At a fold of one variable the residual is measured against a slope that vanishes too.
    return rates.join(x), residual < 1e-6


def assess(model: Model, x: Vector) -> Linearisation:
    """Whether `x` is an equilibrium, and its linearisation."""
    rates, present, species = Rates(model), x > 0, model.is_species
    dormant = ~present & ~species
    uneven = 1 / np.sqrt(np.arange(rates.size) + 1.5)
    value, slopes = rates.at(x), rates.slopes(x, jnp.where(dormant, 1, x))
    own = jnp.where(present[None], slopes, 0)
    bend = jnp.abs(rates.at(x * (1 + 0.1 * uneven)) - value)
    sizes = jnp.abs(own).sum(axis=1) + jnp.where(jnp.isfinite(bend), bend, 0)
    matrix, residual = _scaled(own, value, sizes, present)
    # A density that no rate can feel is a rounded zero, unless no density would be felt.
    unfelt = present & (jnp.abs(matrix).max(axis=0) < ACCEPTED)
    raised = rates.at(jnp.where(unfelt, x * 1e30, x))
    balanced = jnp.maximum(jnp.abs(value), jnp.abs(raised)) <= ACCEPTED * sizes
    found = jnp.where(present, balanced & (x > ONLY_FLOOR), species | (jnp.abs(value) < ONLY_FLOOR))
    # A Jacobian that changes within the uncertainty of the root cannot be told from singular.
    error = 1e-12 + 10 * jnp.abs(residual).max()
    doubt, pivots = solve(matrix, present * uneven * error)
    curvature = jax.jvp(lambda v: jax.jvp(rates.at, (v,), (x * doubt,))[1], (x,), (x * doubt,))[1]
    singular = (pivots.min() < 1e-12) | (present & (jnp.abs(curvature) > 0.1 * error * sizes)).any()
    absent = ~present & species
    invasion = jnp.where(absent, value, 0)
    within = own / jnp.where(present & ~species, x, 1)[:, None]
    jacobian = jnp.where(present[:, None], within, jnp.diag(invasion))
    jacobian = jnp.where(dormant[:, None] & dormant[None], slopes, jacobian)
    rate_error = jnp.where(absent, UNRESOLVED * sizes + ONLY_FLOOR, 0)
    return Linearisation(x, found.all(), singular, invasion, rate_error, jacobian)


def implicit(model: Model, x: Vector) -> Vector:
    """The regular equilibrium `x`, with its first and second derivatives in the parameters."""
    rates = Rates(model)
    x = lax.stop_gradient(x)
    for _ in range(2):
        slopes = rates.slopes(x, x)
        sizes = lax.stop_gradient(jnp.abs(slopes).sum(axis=1))
        x = x * (1 + solve(*_scaled(slopes, -rates.at(x), sizes, x > 0)).x)
    return x


@eqx.filter_jit
def jacobian_at(model: Model, x: np.ndarray) -> Matrix:
    """The Jacobian of dx/dt itself."""
    return jax.jacfwd(model, 1)(0.0, x)
