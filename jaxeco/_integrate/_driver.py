"""Carrying one community forward: accepting steps, applying jumps and noticing failure."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._codes import Status
from .._model import Model
from ._extinction import Extinction
from ._jumps import Calendar, Jumps
from ._loop import repeat
from ._settings import Settings
from ._step import Point, Step
from ._steppers import Attempt, choose, power
from ._system import Parts, any_of, largest

STIFF = -1
"""The status of a run that the explicit solver has handed over. Users never see it."""

_STIFF_SCORE = 25
_STEPS_WORTH_A_RESTART = 5000
_PACE_INTERVAL = 1 << 15
_FEWEST_FORCED_STEPS = 200


class Observer(Protocol):
    """Keeps running summaries, which ride in the solver's state."""

    def observe(self, seen: Any, step: Step, accepted: Array) -> tuple[Any, Array | None]:
        """The summaries after `step`, and their own error (of fourth order) over its tolerance."""

    def observe_jump(self, seen: Any, before: Point, after: Point) -> Any:
        """The summaries after a pulse or a loss, or after nothing if the points are equal."""


class Run(NamedTuple):
    """All that changes as a run advances. Features that are not in use are None."""

    point: Point
    h: Array
    status: Array
    steps: Array
    memory: Any
    stiffness: Array
    """Rises with each step that stability limits, and falls with each that it does not."""
    paced_at: Array
    """The time at which the pace was last checked."""
    calendar: Calendar | None
    t_lost: Array | None
    probe: Parts | None
    """The direction in which the Jacobian stretches most, by power iteration."""
    seen: Any


class Pause(NamedTuple):
    """A run stops short of its end once it has passed both."""

    t: Array
    steps: Array


def select(condition: Array, new: Any, old: Any) -> Any:
    """`new` where the scalar `condition` holds, or else `old`."""
    return jax.tree.map(lambda a, b: b if a is b else lax.select(condition, a, b), new, old)


class Driver:
    """The integration of `model` from `t0` to `t1`, in legs."""

    def __init__(
        self, model: Model, dtype: Any, t0: Array, t1: Array, settings: Settings, bare: bool = False
    ) -> None:
        """A `bare` run is one of many that keep no summaries, and can afford to unroll more."""
        self.settings, self.t0, self.t1 = settings, t0, t1
        self._span = lax.stop_gradient(t1 - t0)
        self.system, self.stepper = choose(model, dtype, self._span, settings, bare)
        self._jumps = Jumps(self.system) if model.pulses or model.breaks else None
        below = settings.extinct_below
        self._extinction = None if below is None else Extinction(self.system, below)

    def start(self, x0: Array, valid: Any = True) -> Run:
        """The run at `t0`, before any pulse that falls there."""
        system, jumps = self.system, self._jumps
        valid = valid & (x0 >= 0).all() & jnp.isfinite(x0).all() & (self._span >= 0)
        valid &= jumps.are_valid() if jumps else True
        y, weights = system.coordinates(x0)
        point = Point(self.t0, y, system.densities(y, weights), weights)
        fixed = lax.stop_gradient(point)
        speeds = system.relative(lax.stop_gradient(system.rates(fixed.t, fixed.x)), fixed.y)
        moving = zip(speeds, fixed.x, strict=True)
        fastest = largest(jnp.where((x > 0) & (speed < jnp.inf), speed, 0) for speed, x in moving)
        probe = None
        if self.settings.differentiating:
            direction = np.random.default_rng(0).uniform(0.5, 1, x0.size).astype(system.dtype)
            probe, stretch = self._stretch(point, system.split(direction))
            fastest = jnp.maximum(fastest, stretch)
        loses = system.model.pulses or self._extinction
        return Run(
            point=point,
            h=jnp.maximum(
                jnp.minimum(self._span / 100, 0.05 / fastest), 100 * self._shortest(fixed.t)
            ),
            status=jnp.where(valid, Status.OK, Status.INVALID_INPUT).astype(np.int32),
            steps=jnp.zeros((), np.int32),
            memory=self.stepper.memory(point),
            stiffness=jnp.zeros((), system.dtype),
            paced_at=fixed.t,
            calendar=jumps.calendar(fixed.t) if jumps else None,
            t_lost=jnp.full_like(x0, jnp.nan) if loses else None,
            probe=probe,
            seen=None,
        )

    def advance(
        self, run: Run, end: Array, observer: Observer | None = None, pause: Pause | None = None
    ) -> Run:
        """The run at `end` or its `pause`, after any pulse that falls there, or where it failed."""

        def step(run: Run, goal: tuple[Array, Pause | None]) -> tuple[Run, Array]:
            run = self._step(run, *goal, observer)
            waiting = ~self._has_arrived(run, *goal) | self._jump_is_due(run)
            return run, ~waiting | (run.status != Status.OK)

        return repeat(step, run, (end, pause), self.system.dtype, self.settings.reverse)

    def accrued(self, run: Run) -> Array:
        """Each variable's logarithm less what pulses added. It runs on for absent species."""
        system = self.system
        logs = system.logarithms(run.point.y, jax.tree.map(jnp.ones_like, run.point.weights))
        return logs - run.calendar.added if run.calendar else logs

    def outcome(self, run: Run) -> Array:
        """The status of a run that has stopped, with the cause of a vanishing step found."""
        system, point = self.system, lax.stop_gradient(run.point)
        rates = lax.stop_gradient(system.join(system.rates(point.t, point.x)))
        x, species = system.join(point.x), system.model.is_species
        absent = species & (system.join(point.weights) == 0)
        # Over a few of the shortest steps, these would change a density by its whole size.
        change = jnp.where(species, rates, rates / (x + system.negligible))
        change *= 1e3 * self._shortest(point.t)
        explodes = (change > 1e-2) & (x > 0)
        causes = {
            Status.NOT_FINITE: ~jnp.isfinite(rates).all(),
            Status.UNBOUNDED: (explodes & (x > 1e3 * system.negligible)).any(),
            Status.NEGATIVE: (~species & (change < -1e-2)).any(),
        }
        cause = jnp.select(
            list(causes.values()), list(map(int, causes)), int(Status.STEP_TOO_SMALL)
        )
        status = jnp.where(run.status == Status.STEP_TOO_SMALL, cause, run.status)
        logs = jnp.abs(system.join(point.y))
        leaked = absent & (jnp.maximum(logs, jnp.abs(rates) * self._span) > system.floor**-0.6)
        return jnp.where(leaked.any(), Status.UNDECLARED_INFLOW, status).astype(np.int8)

    def reached(self, t: Array, end: Array) -> Array:
        """Whether time `t` is `end`, as nearly as times can be told apart, or later."""
        return t >= end - self.system.resolution(end)

    def _has_arrived(self, run: Run, end: Array, pause: Pause | None) -> Array:
        arrived = self.reached(run.point.t, end)
        if pause is None:
            return arrived
        return arrived | ((run.steps >= pause.steps) & (run.point.t >= pause.t))

    def _shortest(self, t: Array) -> Array:
        return self.system.resolution(t) + self._span * self.system.floor**0.5

    def _jump_is_due(self, run: Run) -> Array:
        if self._jumps is None or run.calendar is None:
            return jnp.asarray(False)
        return self._jumps.is_due(self._jumps.next_time(run.calendar), run.point.t)

    def _step(self, run: Run, end: Array, pause: Pause | None, observer: Observer | None) -> Run:
        system, start, h = self.system, run.point, run.h
        running = run.status == Status.OK
        stepping = running & ~self._has_arrived(run, end, pause) & ~self._jump_is_due(run)
        if self._extinction:  # a start may lie below the threshold
            start = self._extinction.remove(start, False)
        stop = end
        if self._jumps and run.calendar:
            upcoming = self._jumps.next_time(run.calendar)
            stop = jnp.where(upcoming <= end, upcoming, end)
        if system.is_forced:  # or a long calm could hide a brief forcing inside one step
            h = jnp.minimum(h, self._span / _FEWEST_FORCED_STEPS)
        probe, capped = run.probe, False
        if probe is not None and self.stepper.is_explicit:
            probe, stretch = self._stretch(start, probe)
            order = self.stepper.order + 1
            longest = max(0.5, (10 * self.settings.rtol * math.factorial(order)) ** (1 / order))
            h, capped = jnp.fmin(h, longest / stretch), h * stretch > longest
        h = jnp.maximum(h, self._shortest(lax.stop_gradient(start.t)))
        lands = stepping & self.reached(start.t + h, stop)
        target = jnp.where(lands, stop, start.t + h)
        attempt = self.stepper.attempt(start, target, run.memory)
        step, error = self._judged(attempt)
        taken = lax.stop_gradient(step.end.t - start.t)
        if self.settings.reverse:
            # Infinities in a rejected step would reach the gradient, so a harmless one stands in.
            target = jnp.where(error <= 1, target, start.t + self._shortest(start.t))
            harmless = self.stepper.attempt(start, target, run.memory)
            attempt, step = harmless._replace(stiff=attempt.stiff), self._judged(harmless)[0]
        h_next, memory = self.stepper.next_size(taken, error, attempt.memory)
        accepted = stepping & (error <= 1)
        if probe is not None and not self.stepper.is_explicit:
            # Steps that grow slowly resolve each decaying perturbation before they outgrow it.
            h_next = jnp.minimum(h_next, 1.25 * h)
        crossed: Any = False
        if self._extinction:
            step, crossed = self._extinction.shorten(step, accepted)
        seen = run.seen
        if observer:
            seen, own_error = observer.observe(seen, step, accepted)
            if own_error is not None:
                accepted &= own_error <= 1
                h_next = jnp.fmin(h_next, taken * jnp.maximum(0.1, 0.8 * power(own_error, -0.25)))
        cut_short = accepted & (step.end.t >= stop)
        h_next = jnp.where(cut_short, jnp.maximum(h_next, h), h_next)
        point = select(accepted, step.end, start)
        advanced = run._replace(
            point=point,
            h=jnp.where(stepping, h_next, run.h),
            steps=run.steps + stepping,
            memory=select(accepted, memory, run.memory),
            probe=probe,
            seen=seen,
        )
        advanced = self._watched(advanced, stepping, accepted, attempt.stiff | capped, taken)
        if self._jumps or self._extinction:
            jumped = self._jumped(advanced, run.point, crossed & accepted, observer)
            advanced = select(advanced.status == Status.OK, jumped, advanced)
        return advanced

    def _judged(self, attempt: Attempt) -> tuple[Step, Array]:
        """The step with vanishing inflow variables at zero, and its error over the tolerance."""
        system, step = self.system, attempt.step
        # An inflow that sets in abruptly can be placed no better than time is resolved.
        blur = 64 * self._shortest(step.end.t) / (step.end.t - step.start.t)
        errors, y, x = [], [], []
        parts = zip(attempt.errors, step.start.y, step.end.y, step.end.x, strict=True)
        for log, (error, y0, y1, x1) in zip(system.logarithmic, parts, strict=True):
            error = lax.abs(error) * (1 / self.settings.rtol)
            if not log:
                size = lax.max(y0, y1) + blur * error + system.negligible
                error = jnp.where(
                    y1 < -system.negligible, jnp.maximum(30, error / y0), error / size
                )
                y1 = x1 = y1 - lax.stop_gradient(jnp.where(y1 < system.negligible, y1, 0))
            errors.append(error)
            y.append(y1)
            x.append(x1)
        end = step.end._replace(y=tuple(y), x=tuple(x))
        return step._replace(end=end), lax.stop_gradient(largest(errors))

    def _watched(
        self, run: Run, stepping: Array, accepted: Array, stiff: Array, taken: Array
    ) -> Run:
        """`run` with the status that its last step calls for."""
        t, limit = lax.stop_gradient(run.point.t), self.settings.max_steps
        left = lax.stop_gradient(self.t1) - t
        # Give up early where the recent pace would need ten times the steps allowed.
        paced = run.steps & (_PACE_INTERVAL - 1) == 0
        hopeless = paced & ((t - run.paced_at) * (10 * limit / _PACE_INTERVAL) < left)
        spent = (run.steps >= limit) & ~self.reached(t, self.t1)
        status = jnp.where(spent | hopeless, np.int32(Status.MAX_STEPS), np.int32(Status.OK))
        vanished = ~(run.h >= self._shortest(t))
        status = jnp.where(vanished, np.int32(Status.STEP_TOO_SMALL), status)
        stiffness = run.stiffness
        if self.settings.solver is None:
            score = jnp.clip(stiffness + jnp.where(stiff, 1.0, -0.7), 0, _STIFF_SCORE)
            stiffness = jnp.where(accepted, score, stiffness)
            steps = run.steps.astype(t.dtype)
            # A run that has slowed sharply is handed over sooner than one that has merely settled.
            slowed = 2 * taken * steps < t - self.t0
            # There, the stiff solver would also damp a perturbation's slow oscillations.
            settled = 20 if self.settings.differentiating else 1
            worth = jnp.where(slowed, 0.1, settled) * _STEPS_WORTH_A_RESTART + 5 * steps
            worth_it = left > taken * jnp.minimum(worth, limit - steps)
            status = jnp.where(accepted & (stiffness >= _STIFF_SCORE) & worth_it, STIFF, status)
        too_high = any_of(x > self.system.ceiling for x in run.point.x)
        status = jnp.where(too_high, np.int32(Status.UNBOUNDED), status)
        return run._replace(
            status=jnp.where(stepping, status, run.status),
            stiffness=stiffness,
            paced_at=jnp.where(paced & stepping, t, run.paced_at),
        )

    def _jumped(self, run: Run, earlier: Point, crossed: Any, observer: Observer | None) -> Run:
        """`run` after the losses and the pulse that fall at its time."""
        system, point, calendar, status = self.system, run.point, run.calendar, run.status
        t_lost, seen = run.t_lost, run.seen
        if t_lost is not None:
            dropped = system.join(earlier.weights) > system.join(point.weights)
            t_lost = jnp.where(dropped, earlier.t, t_lost)
        if self._extinction:
            point = self._extinction.remove(point, crossed)
        if self._jumps and calendar:
            point, calendar, negative = self._jumps.apply(point, calendar)
            status = jnp.where(negative, np.int32(Status.NEGATIVE), status)
            if self._extinction:
                point = self._extinction.remove(point, False)
        if t_lost is not None:
            dropped = system.join(run.point.weights) > system.join(point.weights)
            t_lost = jnp.where(dropped, point.t, t_lost)
            seen = observer and observer.observe_jump(seen, run.point, point)
        return run._replace(point=point, calendar=calendar, status=status, t_lost=t_lost, seen=seen)

    def _stretch(self, point: Point, direction: Parts) -> tuple[Parts, Array]:
        """Two rounds of power iteration: the new direction, and the size of the top eigenvalue."""
        system, point = self.system, lax.stop_gradient(point)
        # Densities change by their own size, absent species by nothing.
        scales = system.join(point.x) + system.floor * system.model.is_species
        back = jnp.where(system.model.is_species, 1, jnp.where(scales > 0, 1 / scales, 0))

        def stretched(v: Array) -> Array:
            change = jax.jvp(
                lambda x: system.rates(point.t, x), (point.x,), (system.split(v * scales),)
            )
            return lax.stop_gradient(system.join(change[1]) * back)

        image = stretched(stretched(system.join(direction)))
        size = jnp.abs(image).max()
        usable = (size > 0) & (size < jnp.inf)
        # A little of every direction lets the iteration follow a Jacobian that changes.
        following = jnp.where(usable, image / size + 0.01, system.join(direction))
        return system.split(following), jnp.where(usable, jnp.sqrt(size), 0)
