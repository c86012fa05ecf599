"""Naming a run's long-run behaviour from its last four legs.

Every test asks for positive evidence. Whatever has none is UNSETTLED.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._codes import Regime
from ._observers import AWAY, CROSSINGS, Section, Troughs
from ._step import Point
from ._system import System

LEGS = 4
_LARGEST_RESIDUAL = 3e-3  # what may remain of a transient, as a fraction of density or amplitude
_SHRINKS = 0.7  # a converging change is at most this fraction of the one before
_SAME_INTERVAL = 2e-3


class Legs(NamedTuple):
    """Each variable's range in the last legs, in log density. Arrays are leg × state."""

    low: Array
    high: Array
    high_at: Array
    length: Array
    steps: Array


class Finding(NamedTuple):
    regime: Array
    period: Array
    declining: Array
    """For each variable, whether it is absent or on its way to zero."""
    is_final: Array
    """Whether the evidence is strong enough to stop the run."""


def _spans(legs: Legs) -> Array:
    return jnp.where(legs.high > -jnp.inf, legs.high - legs.low, 0)


def retuned(system: System, section: Section, legs: Legs, low: Array, high: Array) -> Section:
    """The section through the variable that oscillates most steadily, kept if it still serves.

    `low` and `high` are the last leg's range in the coordinates themselves.
    """
    drift = jnp.abs(legs.high[-1] - legs.high[-2]) + jnp.abs(legs.low[-1] - legs.low[-2])
    score = _spans(legs)[-1] - drift
    score = jnp.where(jnp.isfinite(score), score, -jnp.inf)
    choice = system.join(section.choice) > 0
    height = (section.level - low) / (high - low)
    serves = (choice & (height > 0.3) & (height < 0.95) & (score >= 0.3 * score.max())).any()
    best = jnp.arange(score.size) == score.argmax()
    level = jnp.where(best, 0.3 * low + 0.7 * high, 0).sum()
    return Section(
        system.split(jnp.where(serves, choice, best).astype(system.dtype)),
        jnp.where(serves, section.level, level),
        tuple(jnp.where(serves, time, jnp.nan) for time in section.times),
    )


def classify(
    system: System, rtol: float, point: Point, legs: Legs, section: Section, troughs: Troughs
) -> Finding:
    """What the run that has reached `point` is doing."""
    x, species = system.join(point.x), system.model.is_species
    absent = jnp.where(species, system.join(point.weights) == 0, legs.high[-1] == -jnp.inf)
    span, noise = _spans(legs), 20 * rtol
    top, bottom = jnp.diff(legs.high, axis=0), jnp.diff(legs.low, axis=0)
    # From peak to peak, a decline has the same pace whatever oscillation rides on it.
    pace = top / jnp.diff(legs.high_at, axis=0)
    slowing = pace[-1] / pace[-2]
    falls = (top[-2:] < -noise).all(axis=0) & (bottom[-2:] < -noise).all(axis=0)
    together = (bottom[-1] < 0.3 * top[-1]) & (top[-1] < 0.3 * bottom[-1])
    # On the way to a positive level, the pace shrinks faster than the density does.
    sinking = falls & together & (slowing > jnp.maximum(0.75, jnp.exp(top[-2:].mean(axis=0))))
    sunk = (legs.high[-1] < legs.low[0]) & (top[1:].sum(axis=0) < jnp.minimum(top[0], -1))

    def log_rates(densities: Array) -> Array:
        rates = system.join(system.rates(point.t, system.split(densities)))
        return jnp.where(species, rates, rates / x)

    # A rare species by a saddle moves along a straight line in its logarithm, however slowly.
    rates = log_rates(x)
    trend = rates * legs.length[-1]
    straight = (span[-1] > noise) & (jnp.abs(jnp.abs(trend) - span[-1]) < 0.1 * span[-1])
    peaks_at_end = jnp.abs(point.t - legs.high_at[-1] - legs.length[-1] * (trend < 0))
    straight &= peaks_at_end < 1e-3 * legs.length[-1]
    leaving = absent | (straight & (trend < 0) & (bottom[-1] < 0)) | sinking
    converging = (span[-1] < _LARGEST_RESIDUAL) & (span[-1] < _SHRINKS * span[-2]) & ~straight
    still = (span[-1] <= noise) | converging
    # A decline is for good only if it would go on once all who decline are gone, and if their going
    # would hardly be felt. Otherwise it may be a slow approach to a positive level.
    without = log_rates(jnp.where(leaving, 0, x))
    felt = jnp.where(absent | (leaving & ~species), 0, jnp.abs(without - rates)).max()
    slight = absent | (felt < 3 * jnp.abs(jnp.where(sinking, pace[-1], rates)))
    stays_out = absent | ~species | (without < 0)
    equilibrium = jnp.where(leaving, stays_out & slight, still).all()

    # Extremes repeat on a cycle, up to an error that grows with the number of steps.
    shift = jnp.abs(top) + jnp.abs(bottom)
    error = jnp.minimum(rtol * (20 + 0.2 * legs.steps[-1]), 0.01 * span[-1]) + noise * (
        span[-1] < noise
    )
    approaches = (shift[-1] < _LARGEST_RESIDUAL * span[-1]) & (shift[-1] < _SHRINKS * shift[-2])
    repeats = (shift[-1] <= error) | approaches | (still & ~straight)
    intervals = -jnp.diff(jnp.stack(section.times))
    period, restless = _rhythm(intervals)
    watched = system.join(section.choice) > 0
    amplitude = jnp.where(watched, span, 0).sum(axis=1)
    lively = (watched & ~leaving & ~still).any() & (amplitude[-1] > 10 * noise)
    recent = point.t - section.times[0] < 1.01 * period
    cycle = lively & recent & (period <= legs.length[-1]) & (repeats | sinking | absent).all()

    growth = jnp.diff(amplitude)
    monotone = (growth > 0).all() | (growth < 0).all()
    fading = (jnp.abs(growth[1:]) < _SHRINKS * jnp.abs(growth[:-1])).all()
    drifting = monotone & (fading | (jnp.abs(growth.sum()) > 0.03 * amplitude[-1]))
    overlapping = (legs.high[-1] > legs.low[0]) & (legs.low[-1] < legs.high[0]) | (span[-1] < noise)
    # Identical extremes mean a cycle with more turns than the section remembers.
    exact = (jnp.where(watched, shift[-2:], 0) <= noise).all()
    busy = section.times[-1] > point.t - legs.length.sum()
    irregular = lively & busy & restless & ~drifting & ~exact & (overlapping | sunk | absent).all()

    heteroclinic = (_sinks_ever_deeper(system, point, troughs) & species & ~absent).any()
    tests = {
        Regime.EQUILIBRIUM: equilibrium,
        Regime.CYCLE: cycle,
        Regime.HETEROCLINIC: heteroclinic,
        Regime.IRREGULAR: irregular,
    }
    regime = jnp.select(list(tests.values()), list(map(int, tests)), int(Regime.UNSETTLED))
    is_cycle = regime == Regime.CYCLE
    declining = jnp.where(regime == Regime.IRREGULAR, sunk, sinking | (sunk & ~is_cycle))
    declining = jnp.where(equilibrium, leaving, declining | absent)

    # What counts is the change still to come, which is taken to be at least a third of the last.
    before, change = jnp.where(equilibrium, span[-2:], shift[-2:])
    change *= jnp.fmin(1, jnp.maximum(1 / 3, change / before))
    quiet = change <= jnp.where(equilibrium, 10 * noise, jnp.maximum(error, 10 * noise))
    certain = jnp.where(declining, absent | (slight & (jnp.abs(slowing - 1) < 0.1)), quiet).all()
    return Finding(
        regime.astype(np.int8),
        jnp.where(is_cycle, period, jnp.nan),
        declining,
        (equilibrium | is_cycle) & certain,
    )


def _rhythm(intervals: Array) -> tuple[Array, Array]:
    """The period with which the intervals between crossings repeat, and whether they never will.

    The newest is first, and NaN stands for those that have not happened.
    """
    lags = np.arange(1, (CROSSINGS - 1) // 2 + 1)
    later = np.arange(CROSSINGS - 1) + lags[:, None]
    padded = jnp.concatenate([intervals, jnp.full_like(intervals, jnp.nan)])
    change = intervals - padded[later]  # lag × pair
    size = jnp.nan_to_num(jnp.abs(change))
    periods = jnp.cumsum(intervals[: lags.size])
    alike = size * lags[:, None].astype(size.dtype) < _SAME_INTERVAL * periods[:, None]
    complete = ~jnp.isnan(intervals[2 * lags - 1])
    fits = complete & alike.all(axis=1)
    period = jnp.where(fits, periods, jnp.inf).min()
    # Intervals that converge change one way at some lag, or ever less.
    wavers = (change[:, 1:] * change[:, :-1] < 0).any(axis=1)[:3].all()
    persists = size[0, :5].max() > 0.1 * size[0, 5:].max()
    return jnp.where(fits.any(), period, jnp.nan), ~fits.any() & wavers & persists


def _sinks_ever_deeper(system: System, point: Point, troughs: Troughs) -> Array:
    """For each species, whether its last three troughs were records by growing margins."""
    peak, current, last, before_last, earlier = map(system.join, troughs)

    def deepen(first: Array, second: Array, third: Array) -> Array:
        margin = first - second
        return (margin > 0.5) & (second - third > 0.95 * margin) & (third < peak - 2 * AWAY)

    under_way = deepen(before_last, last, current) & (before_last < earlier)
    someone_away = ((system.join(point.y) < peak - AWAY / 2) & system.model.is_species).any()
    return (deepen(earlier, before_last, last) | under_way) & someone_away
