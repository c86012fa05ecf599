"""An optimistix minimiser: Levenberg-Marquardt on a likelihood, within bounds.

optimistix's own least-squares solvers know neither likelihoods nor bounds. This one joins its
trust region to damped Newton steps on the curvature that the objective supplies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jax import Array
from jax.scipy.linalg import cho_solve

from .._ensemble import Member
from .._integrate import needs_stiff_solver
from .._linalg import one_matrix_at_a_time
from ._objective import Local, Objective, local, value_at

CONVERGED = 1e-3
"""The decrement below which a point is an optimum: it is within 0.03 standard errors of one."""

_LONGEST_STEP = 2.0
_MOST_REJECTIONS = 16
_MOST_PASSES = 8
# Shares of the damped step, and of the last step taken. The second carries it along a bent valley.
_BLENDS = np.array([(own, last) for own in (1, 0.5, 2) for last in (0, 0.5, 1)])
_FLAT = 1e-3  # curvature below this is none: the standard error would be a factor of e^30


class _State(NamedTuple):
    trial: Array
    last_step: Array
    here: Local
    slope: Array
    """The gradient with the lasso's part, and 0 for coordinates that may not move."""
    search: Any
    decrement: Array
    """Twice the gain that a full Newton step promises."""
    iterations: Array
    rejections: Array
    ran_out: Array
    """Whether any run called for the stiff solver."""
    done: Array


def _quadratic(value: Array, gradient: Array, curvature: Array) -> Any:
    operator = lx.MatrixLinearOperator(curvature, lx.positive_semidefinite_tag)
    return optx.FunctionInfo.EvalGradHessian(value, gradient, operator)


@one_matrix_at_a_time
def _descend(slope: Array, curvature: Array, damping: Array) -> Array:
    return -cho_solve((jnp.linalg.cholesky(curvature + jnp.diag(damping)), True), slope)


class _Scoring(optx.AbstractMinimiser):
    rtol: float
    atol: Any
    norm: Callable[..., Array]
    search: Any
    lower: Array
    upper: Array
    kink: Array
    """The lasso's weight on each coordinate at zero."""
    is_sigma: Array
    patience: Array
    screen: Callable[[Array, Array], tuple[Array, Array]] | None
    """`value_at`, where that costs so much less than derivatives that several points are tried."""

    def init(self, fn: Any, y: Array, args: Any, options: Any, *structs: Any) -> _State:
        here = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), structs[1])
        zero, no = jnp.zeros((), np.int32), jnp.asarray(False)
        search = self.search.init(y, None)
        return _State(y, 0 * y, here, 0 * y, search, jnp.zeros(()), zero, zero, no, no)

    def step(self, fn: Any, y: Array, args: Any, options: Any, state: _State, tags: Any) -> Any:
        # A start that has finished still rides along in its block, so its run is skipped.
        here, first = state.here, state.iterations == 0
        point, there = self._tried(fn, y, state)
        size, accept, _, search = self.search.step(
            first,
            y,
            state.trial,
            _quadratic(here.value, state.slope, here.curvature),
            optx.FunctionInfo.Eval(jnp.where(there.value < here.value, there.value, jnp.inf)),
            state.search,
        )
        y, here, last_step = jax.tree.map(
            lambda a, b: jnp.where(accept, a, b), (point, there, point - y), (y, here, 0 * y)
        )
        rejections = jnp.where(accept, 0, state.rejections + 1)
        slope, moving, lower, upper = self._room(y, here.gradient)
        diagonal = jnp.diagonal(here.curvature)
        curvature = jnp.where(moving & moving[:, None], here.curvature, 0)
        curvature += jnp.diag(1e-12 * diagonal + _FLAT)
        # Equal damping of all logarithms keeps a weakly determined one from running away.
        own = jnp.maximum(diagonal, 1)
        common = jnp.exp(jnp.log(own).mean(where=~self.is_sigma))
        damping = 0.1 * jnp.where(self.is_sigma, own, common) / size
        rooms = jnp.stack([jnp.stack([-jnp.inf + y, jnp.inf + y]), jnp.stack([lower, upper]) - y])
        dampings = jnp.stack([jnp.full_like(y, 1e-9), damping + 1e-9])
        newton, damped = jax.lax.map(
            lambda own: self._descend_within(slope, curvature, *own), (dampings, rooms)
        )
        damped *= 0.7**rejections * jnp.minimum(1, _LONGEST_STEP / self.norm(damped))
        trial = jnp.where(damped >= upper - y, upper, y + damped)
        trial = jnp.where(damped <= lower - y, lower, trial)
        decrement = -(slope * newton).sum()
        stalled = rejections >= jnp.where(decrement < CONVERGED, 3, _MOST_REJECTIONS)
        finished = (decrement < self.atol) | stalled | (state.iterations >= self.patience)
        state = _State(
            trial=trial,
            last_step=last_step,
            here=here,
            slope=slope,
            search=jax.tree.map(lambda size: jnp.minimum(size, 1e12), search),
            decrement=decrement,
            iterations=state.iterations + 1,
            rejections=rejections,
            ran_out=state.ran_out | needs_stiff_solver(there.status, rationed=True),
            done=finished | jnp.isinf(here.value),
        )
        return y, state, here

    def _tried(self, fn: Any, y: Array, state: _State) -> tuple[Array, Local]:
        """The trial, or the best point beside it, and the objective there."""
        if (screen := self.screen) is None:
            return state.trial, fn(state.trial, ~state.done)[1]
        first, room = state.iterations == 0, self._room(y, state.here.gradient)[2:]
        points = state.trial + (_BLENDS - [1, 0]) @ jnp.stack([state.trial - y, state.last_step])
        points = jnp.where(first, y, jnp.clip(points, *room))
        values, statuses = jax.lax.map(lambda point: screen(point, ~state.done), points)
        best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
        gains = values[best] < jnp.where(first, jnp.inf, state.here.value)
        there = fn(points[best], ~state.done & gains)[1]
        return points[best], there._replace(status=jnp.where(gains, there.status, statuses[best]))

    def _room(self, y: Array, gradient: Array) -> tuple[Array, ...]:
        """The slope, which coordinates may move, and their bounds. The lasso adds one at 0."""
        kink = self.kink * jnp.cosh(y)
        side = jnp.where(y == 0, -jnp.sign(gradient) * (jnp.abs(gradient) > kink), jnp.sign(y))
        slope = gradient + kink * side
        lower = jnp.where((kink > 0) & (side >= 0), jnp.maximum(self.lower, 0), self.lower)
        upper = jnp.where((kink > 0) & (side <= 0), jnp.minimum(self.upper, 0), self.upper)
        moving = ~(((y <= lower) & (slope >= 0)) | ((y >= upper) & (slope <= 0)))
        return jnp.where(moving, slope, 0), moving, lower, upper

    def _descend_within(self, slope: Array, curvature: Array, damping: Array, room: Array) -> Array:
        """A damped step, in which coordinates that meet a bound stop and the others adapt."""

        def solve(state: Any) -> Any:
            step, stopped, _, passes = state
            step = jnp.where(stopped, step, 0)
            pull = jnp.where(stopped, 0, slope + (curvature * step).sum(axis=1))
            step += _descend(pull, jnp.where(stopped | stopped[:, None], 0, curvature), damping)
            beyond = (step < room[0]) | (step > room[1])
            return jnp.clip(step, room[0], room[1]), stopped | beyond, beyond.any(), passes + 1

        first = (
            jnp.zeros_like(slope),
            jnp.zeros(slope.shape, bool),
            jnp.asarray(True),
            jnp.asarray(0),
        )
        return jax.lax.while_loop(lambda s: s[2] & (s[3] < _MOST_PASSES), solve, first)[0]

    def terminate(
        self, fn: Any, y: Array, args: Any, options: Any, state: _State, tags: Any
    ) -> Any:
        return state.done, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Array, aux: Any, *unused: Any) -> Any:
        return y, aux, {}


def minimise_member(member: Member, objective: Objective) -> dict[str, Array]:
    """One start, one bootstrap replicate or one point of a profile. All share this program."""
    given, coordinates = member.extra, objective.coordinates
    start, held = given["u"], given["held"]

    def function(u: Array, wanted: Array) -> tuple[Array, Local]:
        here = local(objective, given["y"], u, given["gain"], wanted)
        return here.value, here

    def screen(u: Array, wanted: Array) -> tuple[Array, Array]:
        return value_at(objective, given["y"], u, given["gain"], wanted)

    solver = _Scoring(
        rtol=0.0,
        atol=given["tolerance"],
        norm=optx.max_norm,
        search=optx.ClassicalTrustRegion(
            high_cutoff=0.6, low_cutoff=1e-3, high_constant=5, low_constant=0.2
        ),
        lower=jnp.where(held, start, coordinates.lower),
        upper=jnp.where(held, start, coordinates.upper),
        kink=objective.lasso * coordinates.scale,
        is_sigma=(objective.noise.slot[:, None] == jnp.arange(start.size)).any(axis=0),
        patience=given["iterations"],
        screen=screen if objective.is_large else None,
    )
    found = optx.minimise(
        function, solver, start, jnp.asarray(True), has_aux=True, max_steps=None, throw=False
    )
    state = found.state
    return state.here._asdict() | {
        "u": found.value,
        "converged": jnp.isfinite(state.here.value) & (state.decrement < CONVERGED),
        "decrement": state.decrement,
        "iterations": state.iterations,
        "ran_out": state.ran_out,
    }
