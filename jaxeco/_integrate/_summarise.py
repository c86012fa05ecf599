"""One member of a sweep: its end state and summaries, as a pure function."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._codes import Regime, Status
from .._model import Model
from ._driver import Driver, Run, batched_like, select
from ._observers import Summaries
from ._regime import LEGS, Finding, Legs, classify, retuned
from ._settings import Settings
from ._trajectory import ending, saved_state, with_stiff_fallback

SUMMARIES = ("x_final", "x_mean", "x_max", "log10_min", "growth", "declining", "regime", "period")
_FROM_REGIME = {"declining", "regime", "period"}

# Where the legs of the transient end, as fractions of it. A run may stop after any of the second.
_TRANSIENT_LEGS = np.array([0.5, 0.75, 1])
_EARLY_LEGS = 1.2 ** np.arange(-28.0, 1)

_RUNNING, _CLOSING, _STOPPED, _POSTPONED = range(4)


class _Window(NamedTuple):
    """The part of a run that is summarised."""

    since: Array
    accrued: Array
    low: Array
    high: Array


class _Progress(NamedTuple):
    run: Run
    window: _Window
    legs: Legs
    leg_start: tuple[Array, Array]
    """The time and the count of steps."""
    finding: Finding
    phase: Array


def summarise(
    model: Model,
    x0: Any,
    transient: Any,
    t1: Any,
    settings: Settings,
    keep: Collection[str] = SUMMARIES,
) -> dict[str, Array]:
    """The variables of a sweep for one community, by the stiff solver if it turns out stiff."""
    return with_stiff_fallback(
        lambda chosen, wanted: summarise_once(
            model, x0, transient, t1, chosen, keep, wanted=wanted
        ),
        lambda result: result["status"],
        settings,
    )


def summarise_once(
    model: Model,
    x0: Any,
    transient: Any,
    t1: Any,
    settings: Settings,
    keep: Collection[str],
    *,
    ts: Any = None,
    patience: Any = None,
    wanted: Any = True,
) -> dict[str, Array]:
    """Run from 0 to `t1` with one solver, computing only what `keep` needs.

    With `patience`, the run stops once it has settled. If it has not by that time, it stops as
    `postponed`, so that it does not hold up the rest of its block.
    """
    x0 = jnp.asarray(x0, dtype=float)
    transient, t1 = jnp.asarray(transient, x0.dtype), jnp.asarray(t1, x0.dtype)
    driver = Driver(model, x0.dtype, jnp.zeros_like(t1), t1, settings)
    run = driver.start(x0, wanted)
    if set(keep) <= {"x_final"} and patience is None:
        run = batched_like(run.h, run)
        if ts is None:
            run, results = driver.advance(run, t1), {}
        else:

            def leg(run: Run, end: Array) -> tuple[Run, Array]:
                run = driver.advance(run, end)
                return run, saved_state(driver, run)[0]

            run, x = lax.scan(leg, run, jnp.append(ts, t1))
            results = {"x": x[:-1]}
        return results | {"x_final": saved_state(driver, run)[0]} | ending(driver, run)
    return _Summariser(driver, keep, transient, patience).results(run, ts)


class _Summariser:
    """Runs in legs, and between them does the bookkeeping that would slow each step."""

    def __init__(
        self, driver: Driver, keep: Collection[str], transient: Array, patience: Any
    ) -> None:
        self._driver, self._system = driver, driver.system
        self._keep, self._transient, self._patience = set(keep), transient, patience
        self._regime = bool(self._keep & _FROM_REGIME) or patience is not None
        self._observer = Summaries(driver.system, driver.settings.rtol)

    def results(self, run: Run, ts: Any) -> dict[str, Array]:
        driver, transient = self._driver, self._transient
        before = (_TRANSIENT_LEGS if self._patience is None else _EARLY_LEGS).astype(
            transient.dtype
        )
        shares = (np.arange(1, LEGS + 1) / LEGS).astype(transient.dtype)
        ends = jnp.concatenate([transient * before, transient * (1 - shares) + driver.t1 * shares])
        numbers = jnp.arange(ends.size) - (before.size - 1)  # 0 ends the transient
        closes = jnp.ones(ends.size, dtype=bool)
        if ts is not None:
            order = jnp.argsort(jnp.concatenate([ts, ends]), stable=True)
            ends = jnp.concatenate([ts, ends])[order]
            numbers, closes = (jnp.pad(array, (ts.size, 0))[order] for array in (numbers, closes))

        def leg(progress: _Progress, plan: tuple[Array, ...]) -> tuple[_Progress, Any]:
            end, number, closing = plan
            run = driver.advance(progress.run, self._leg_end(progress, end), self._observer)
            progress = progress._replace(run=run)
            if ts is None:
                return self._after_leg(progress, number), None
            return select(closing, self._after_leg(progress, number), progress), saved_state(
                driver, run
            )[0]

        progress, x = lax.scan(leg, batched_like(run.h, self._start(run)), (ends, numbers, closes))
        results = self._report(progress)
        return results if ts is None else results | {"x": x[jnp.argsort(order)[: ts.size]]}

    def _start(self, run: Run) -> _Progress:
        extrema = bool(self._keep & {"x_max", "log10_min"})
        mean = "x_mean" in self._keep
        seen = self._observer.start(run.point, mean=mean, extrema=extrema, regime=self._regime)
        run = run._replace(seen=seen)
        window = self._new_window(run)
        unknown = jnp.full((LEGS, window.low.size), jnp.nan, window.low.dtype)
        legs = Legs(unknown, unknown, unknown, unknown[:, 0], unknown[:, 0])
        finding = Finding(np.int8(0), unknown[0, 0], jnp.zeros(window.low.size, bool), np.False_)  # type: ignore[arg-type]
        phase = jnp.asarray(_RUNNING, np.int32)
        return _Progress(run, window, legs, (run.point.t, run.steps), finding, phase)

    def _new_window(self, run: Run) -> _Window:
        now = self._system.logarithms(run.point.y, run.point.weights)
        return _Window(run.point.t, self._driver.accrued(run), now, now)

    def _leg_end(self, progress: _Progress, planned: Array) -> Array:
        """A settled run has one more leg, of exactly one period, over which it is summarised."""
        if self._patience is None:
            return planned
        t, period = progress.run.point.t, progress.finding.period
        closing = t + jnp.where(jnp.isnan(period), progress.legs.length[-1] / 4, period)
        return jnp.select(
            [progress.phase == _RUNNING, progress.phase == _CLOSING], [planned, closing], t
        )

    def _after_leg(self, progress: _Progress, number: Array) -> _Progress:
        system, (run, window, legs, (since, steps), finding, phase) = self._system, progress
        seen, point = run.seen, run.point
        if seen.extrema is not None:
            ones = jax.tree.map(jnp.ones_like, point.weights)
            low, high = (system.logarithms(y, ones) for y in seen.extrema[:2])
            window = window._replace(
                low=jnp.minimum(window.low, low), high=jnp.maximum(window.high, high)
            )
        if self._regime:
            # An inflow variable may touch zero, where its logarithm says nothing.
            low = jnp.where(system.model.is_species, low, jnp.maximum(low, high - 14))
            count = (run.steps - steps).astype(low.dtype)
            latest = Legs(low, high, system.join(seen.extrema.high_at), point.t - since, count)
            legs = jax.tree.map(
                lambda old, new: jnp.concatenate([old[1:], new[None]]), legs, latest
            )
            found = classify(
                system, self._driver.settings.rtol, point, legs, seen.section, seen.troughs
            )
            finding = select(phase == _RUNNING, found, finding)
            section = retuned(system, seen.section, legs, *map(system.join, seen.extrema[:2]))
            seen = seen._replace(section=section)
        restart = (number <= 0) & (phase == _RUNNING)
        if self._patience is not None:
            settled = restart & finding.is_final & (point.t + legs.length[-1] <= self._driver.t1)
            overdue = restart & (point.t >= self._patience)
            phase = jnp.select(
                [phase == _CLOSING, settled, overdue], [_STOPPED, _CLOSING, _POSTPONED], phase
            )
        window = select(restart, self._new_window(run), window)
        if seen.extrema is not None:
            seen = seen._replace(extrema=self._observer.fresh_extrema(point))
        if seen.integral is not None:
            seen = seen._replace(
                integral=tuple(jnp.where(restart, 0, part) for part in seen.integral)
            )
        started = point.t, run.steps
        return _Progress(
            run._replace(seen=seen), window, legs, started, finding, phase.astype(np.int32)
        )

    def _report(self, progress: _Progress) -> dict[str, Array]:
        driver, system, run, window = self._driver, self._system, progress.run, progress.window
        length = run.point.t - window.since
        growth = (driver.accrued(run) - window.accrued) / length
        numbers = {
            "x_final": system.join(run.point.x),
            "x_max": jnp.exp(window.high),
            "log10_min": window.low / float(np.log(10)),
            "growth": jnp.where(system.model.is_species, growth, jnp.nan),
            "period": progress.finding.period,
        }
        if run.seen.integral is not None:
            numbers["x_mean"] = system.join(run.seen.integral) / length
        report = ending(driver, run)
        good = report["status"] == Status.OK
        results = {name: jnp.where(good, values, jnp.nan) for name, values in numbers.items()}
        failure = jnp.where(
            report["status"] == Status.UNBOUNDED, Regime.UNBOUNDED, Regime.UNSETTLED
        )
        results["regime"] = jnp.where(good, progress.finding.regime, failure).astype(np.int8)
        results["declining"] = good & progress.finding.declining
        if self._patience is not None:
            report["postponed"] = good & (progress.phase == _POSTPONED)
        return {name: results[name] for name in self._keep} | report
