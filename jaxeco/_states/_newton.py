"""One equilibrium of one community, as pure functions for `jax.jit` and `jax.vmap`.

The zeros of a point choose its face. Every test compares a rate with its own response to relative
changes of density, so units do not matter. The model is evaluated at time 0.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._config import is_traced
from .._integrate import small_graph
from .._kernel import compiled
from .._linalg import LARGEST_UNROLLED, orthonormal, scalar_jacobian, solve
from .._model import Model, floor_for
from ._chart import as_signed, level_equations, levelled, stretch
from ._invaders import invaders_at

Vector = Float[Array, " variable"]
Matrix = Float[Array, "variable variable"]

ACCEPTED = 1e-10
"""A rate is zero if changing the densities by this fraction could make it so."""
UNRESOLVED = 1e-9
"""An invasion rate or a real part this small, as a fraction of its terms, has no known sign."""
_FLOOR = floor_for(np.float64)
ONLY_FLOOR = 1e-45
"""A rate this small comes from the floor alone, through a square root at worst."""
_CONVERGED = 1e-13
_LAST_STEP = 1e-9  # what remains after a step this small is its square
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
    for the face is the Jacobian in logarithms, and each absent species has its rate. For each
    conserved total it has one eigenvalue that is below all others, and means nothing."""


class Rates:
    """`Model.rates` with a floor under every variable, in its cheapest form."""

    def __init__(self, model: Model) -> None:
        self._model, small = model, len(model.variables) <= LARGEST_UNROLLED
        self._graph = small_graph(model, np.dtype(float)) if small else None

    def at(self, x: Vector) -> Vector:
        model, state = self._model, as_signed(self._model, x) + _FLOOR
        if self._graph is None:
            rates = model.rates(0.0, state)
        else:
            rates = jnp.stack(self._graph.evaluate(jnp.zeros(()), tuple(state)))
        if model.structure.totals:  # a variable that holds a whole total has no rate of its own
            idle = model.roles.totals.any(axis=0) & (jnp.abs(rates) < ONLY_FLOOR)
            rates -= lax.stop_gradient(jnp.where(idle, rates, 0))
        return rates * stretch(model, x) if model.structure.signed else rates

    def slopes(self, x: Vector, units: Vector) -> Matrix:
        """The change in rate i for a change of ``units[j]`` in density j."""
        if self._graph is None or self._model.structure.signed:
            return jax.jacfwd(self.at)(x) * units[None]
        rates = partial(self._graph.evaluate, jnp.zeros(()))
        return jnp.array(scalar_jacobian(rates, tuple(x + _FLOOR), tuple(units)))

    def newton_step(self, x: Vector, start: Vector) -> tuple[Vector, Array]:
        """Newton's step on the face of `start`, as fractions, and the largest relative residual."""
        slopes = self.slopes(x, x)
        sizes = lax.stop_gradient(jnp.abs(slopes).sum(axis=1))
        matrix, b = self.equations(slopes, -self.at(x), sizes, x, start)
        return solve(matrix, b).x[: len(x)], jnp.abs(b).max()

    def equations(
        self, slopes: Matrix, b: Vector, sizes: Vector, x: Vector, start: Vector
    ) -> tuple[Array, Array]:
        """The face's equations with rows of size 1, and the identity for the other variables.

        Each conserved total makes one of them redundant, and adds one that fixes its value.
        """
        model, present, weights = self._model, start > 0, 1 / (sizes + _FLOOR)
        both = present[:, None] & present[None]
        matrix = jnp.where(both, slopes * weights[:, None], jnp.eye(len(b)))
        b = jnp.where(present, b * weights, 0)
        if not model.structure.totals:
            return matrix, b
        totals, lacking = level_equations(model, x, start)
        rows, columns = totals * x, totals * present * jnp.where(model.is_species, x, 1) / weights
        size = lax.stop_gradient(jnp.abs(rows).sum(axis=1)) + _FLOOR
        columns = lax.stop_gradient(columns / (jnp.abs(columns).max(axis=1)[:, None] + 1e-300))
        empty = jnp.diag(~rows.any(axis=1))
        matrix = jnp.block([[matrix, columns.T], [rows / size[:, None], empty]])
        return matrix, jnp.concatenate([b, lacking / size])


def within_totals(jacobian: Any, terms: Any) -> Any:
    """A Jacobian in logarithms, with a fast decay in each direction that would change a total.

    `terms` are total × variable. The arrays may be NumPy's or JAX's.
    """
    if not len(terms):
        return jacobian
    across = sum(unit[:, None] * unit for unit, _ in orthonormal(terms, 0 * terms[:, 0]))
    along = np.eye(len(jacobian)) - across
    return along @ jacobian @ along - (2 * abs(jacobian).sum() + _FLOOR) * across


class _Iterate(NamedTuple):
    x: Vector
    below_zero: Vector
    """How many steps in a row would have made each density negative."""
    steps: Array
    residual: Array
    going: Array


def newton(model: Model, start: Vector) -> tuple[Vector, Bool[Array, ""]]:
    """Where Newton's method ends from `start`, and whether that may be a root.

    It steps in the densities themselves, which is exact for linear rates from any distance, and
    divides by ten a density that a step would make negative. It has no derivative: see `implicit`.
    """
    model = jax.tree.map(lambda v: lax.stop_gradient(v) if is_traced(v) else v, model)
    rates, start = Rates(model), levelled(model, lax.stop_gradient(start))

    def step(now: _Iterate) -> _Iterate:
        change, residual = rates.newton_step(now.x, start)
        below_zero = jnp.where(change > -1, 0, now.below_zero + 1)
        moves = residual > _CONVERGED
        going = moves & (jnp.abs(change).max() > _LAST_STEP)
        going &= (below_zero.max() <= _MOST_STEPS_BELOW_ZERO) & (now.steps < _MOST_STEPS)
        factor = jnp.clip(1 + change, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        x = jnp.where(moves, now.x * jnp.where(change > -1, factor, 0.1), now.x)
        return _Iterate(x, below_zero, now.steps + 1, residual, going)

    first = _Iterate(start, jnp.zeros_like(start), jnp.zeros(()), jnp.ones(()), jnp.asarray(True))
    last = lax.while_loop(lambda now: now.going, step, first)
    # At a fold of one variable the residual is measured against a slope that vanishes too.
    return last.x, last.residual < 1e-6


def assess(model: Model, x: Vector) -> Linearisation:
    """Whether `x` is an equilibrium, and its linearisation."""
    rates, present, species = Rates(model), x > 0, model.is_species
    dormant = ~present & ~species
    uneven = 1 / np.sqrt(np.arange(len(x)) + 1.5)
    value, slopes = rates.at(x), rates.slopes(x, jnp.where(dormant, 1, x))
    own = jnp.where(present[None], slopes, 0)
    bend = jnp.abs(rates.at(x * (1 + 0.1 * uneven)) - value)
    sizes = jnp.abs(own).sum(axis=1) + jnp.where(jnp.isfinite(bend), bend, 0)
    matrix, residual = rates.equations(own, value, sizes, x, x)
    # A density that no rate can feel is a rounded zero, unless no density would be felt.
    unfelt = present & (jnp.abs(matrix).max(axis=0)[: len(x)] < ACCEPTED)
    raised = rates.at(jnp.where(unfelt, x * 1e30, x))
    balanced = jnp.maximum(jnp.abs(value), jnp.abs(raised)) <= ACCEPTED * sizes
    found = jnp.where(present, balanced & (x > ONLY_FLOOR), species | (jnp.abs(value) < ONLY_FLOOR))
    # A Jacobian that changes within the uncertainty of the root cannot be told from singular.
    error = 1e-12 + 10 * jnp.abs(residual).max()
    doubt, pivots = solve(matrix, jnp.pad(present * uneven * error, (0, len(matrix) - len(x))))
    doubt = doubt[: len(x)]
    curvature = jax.jvp(lambda v: jax.jvp(rates.at, (v,), (x * doubt,))[1], (x,), (x * doubt,))[1]
    singular = (pivots.min() < 1e-12) | (present & (jnp.abs(curvature) > 0.1 * error * sizes)).any()
    if model.structure.signed:
        frozen, is_real = _frozen_traits(model, rates, x, jnp.abs(value) + jnp.abs(own).sum(axis=1))
        found, singular = found & is_real, singular | frozen
    absent = ~present & species
    invasion = jnp.where(absent, value, 0)
    within = own / jnp.where(present & ~species, x, 1)[:, None]
    jacobian = jnp.where(present[:, None], within, jnp.diag(invasion))
    jacobian = jnp.where(dormant[:, None] & dormant[None], slopes, jacobian)
    rate_error = jnp.where(absent, UNRESOLVED * (sizes + jnp.abs(value)) + ONLY_FLOOR, 0)
    point = Linearisation(x, found.all(), singular, invasion, rate_error, jacobian)
    point = _with_populations(model, rates, point) if model.structure.populations else point
    if not model.structure.totals:
        return point
    return point._replace(
        found=point.found & (jnp.abs(residual[len(x) :]) < ACCEPTED).all(),
        jacobian=within_totals(point.jacobian, level_equations(model, x, x)[0] * x),
    )


def _frozen_traits(model: Model, rates: Rates, x: Vector, pace: Vector) -> tuple[Array, Array]:
    """Whether nothing moves some signed variable, and whether that is no mere underflow.

    A trait is frozen at every value without the species that select it. Far out on the tail of a
    bell curve it only seems so, and it moves when put back at a usual value.
    """
    frozen = model.roles.signed & (pace < ONLY_FLOOR)
    usual = jnp.abs(rates.at(jnp.where(frozen, 1.3, x)))
    return jnp.any(frozen), jnp.all(~frozen | (usual < ONLY_FLOOR))


def _with_populations(model: Model, rates: Rates, point: Linearisation) -> Linearisation:
    """`point` with the invasion rates of absent populations, and their blocks of the Jacobian."""
    roles, x, ones = model.roles, point.x, jnp.ones_like(point.x)
    found = invaders_at(roles, lambda at: rates.slopes(at, ones), x)
    absent = roles.absent(x) & roles.pooled
    same = absent & (roles.populations.T @ roles.populations)
    blocks = jnp.where(same, rates.slopes(found.x, ones), 0)
    error = UNRESOLVED * found.sizes + found.errors + ONLY_FLOOR
    return point._replace(
        rates=jnp.where(absent, found.rates, point.rates),
        rate_error=jnp.where(absent, error, point.rate_error),
        jacobian=jnp.where(absent[:, None], blocks, point.jacobian),
    )


def implicit(model: Model, x: Vector) -> Vector:
    """The regular equilibrium `x`, with its first and second derivatives in the parameters."""
    rates = Rates(model)
    x = start = lax.stop_gradient(x)
    for _ in range(2):
        x = x * (1 + rates.newton_step(x, start)[0])
    return x


@compiled
def jacobian_at(model: Model, x: np.ndarray) -> Matrix:
    """The Jacobian of dx/dt itself."""
    return jax.jacfwd(model, 1)(0.0, x)
