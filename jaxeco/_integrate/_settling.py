"""Runs that stop once they have settled.

A block of members waits for its slowest. So a run goes in stages, with its whole state packed in
one vector between them, and each stage takes only the members that are still going.
"""

from collections.abc import Collection
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._codes import Status
from .._model import Model
from ._driver import Driver, select
from ._regime import LEGS
from ._settings import Settings
from ._summarise import Progress, Summariser

# Where the legs of the transient end, as fractions of it. Judging a leg costs about 30 steps, so
# the short early ones grow faster.
_EARLY = 1 / np.cumprod(np.repeat([1, 1.2, 1.25, 1.3, 1.4, 1.5], [1, 6, 4, 3, 3, 3]))[::-1]
STAGES = tuple(pairwise([0, *range(4, _EARLY.size + LEGS + 1)]))
"""The first leg of each stage, and the one after its last."""

_RUNNING, _CLOSING, _STOPPED = range(3)


def settle(
    model: Model,
    x0: Array,
    transient: Array,
    t1: Array,
    settings: Settings,
    keep: Collection[str],
    state: Array | None = None,
    stage: Any = None,
) -> dict[str, Array]:
    """The `state` at the start or, given one, the state and summaries after a `stage`.

    With those come whether the run is still `going`, and a guess at the `work` of its next leg.
    """
    driver = Driver(model, x0.dtype, jnp.zeros_like(t1), t1, settings)
    summariser = Summariser(driver, {*keep, "regime"}, transient)
    first, unpack = ravel_pytree((summariser.start(driver.start(x0)), np.int32(_RUNNING)))
    if state is None:
        return {"state": first}
    ends = summariser.leg_ends(_EARLY)

    def leg(number: Array, carried: tuple[Progress, Array]) -> tuple[Progress, Array]:
        progress, phase = carried
        t, finding, running = progress.run.point.t, progress.finding, phase == _RUNNING
        end = jnp.select([running, phase == _CLOSING], [ends[number], t + _closing(progress)], t)
        run = driver.advance(progress.run, end, summariser.observer)
        progress = summariser.after_leg(progress._replace(run=run))
        finding = select(running, progress.finding, finding)
        settled = running & finding.is_final & (end + 0.999 * progress.legs.length[-1] < t1)
        settled &= _all_established(model, progress, t1 - end)
        progress = summariser.restarted(progress, settled | (running & (number < _EARLY.size)))
        phase = jnp.where(running, jnp.where(settled, _CLOSING, _RUNNING), _STOPPED)
        return progress._replace(finding=finding), phase.astype(np.int32)

    progress, phase = lax.fori_loop(stage[0], stage[1], leg, unpack(state))
    share = jnp.where(phase == _RUNNING, 1, _closing(progress) / progress.legs.length[-1])
    return summariser.report(progress) | {
        "state": ravel_pytree((progress, phase))[0],
        "going": (phase != _STOPPED) & (progress.run.status == Status.OK),
        "work": share * progress.legs.steps[-1],
    }


def _closing(progress: Progress) -> Array:
    """The length of a settled run's last leg, over which it is summarised: one period, if any."""
    period = progress.finding.period
    return jnp.where(jnp.isnan(period), progress.legs.length[-1] / 16, period)


def _all_established(model: Model, progress: Progress, remaining: Array) -> Array:
    """Whether the loss of any one survivor, at its peak, would be felt in the time remaining.

    Nothing holds a rarer one at its level, and the others' transients can hide its slow drift.
    """
    declining, t = progress.finding.declining, progress.run.point.t
    peaks = jnp.where(declining, 0, jnp.exp(progress.legs.high[-1]))
    states = jnp.where(np.eye(peaks.size + 1, peaks.size, dtype=bool), 0, peaks)
    rates = jax.vmap(model.rates, (None, 0))(t, states)
    change = jnp.abs(rates[:-1] - rates[-1]) / jnp.where(model.is_species, 1, peaks)
    unfelt = ((change * remaining < 1) | declining).all(axis=1)
    added = {variable for pulse in model.pulses for variable, _ in pulse.add}
    stocked = np.array([bool(added & {name, None}) for name in model.variables])
    return ~(unfelt & ~declining & model.is_species & ~stocked).any()
