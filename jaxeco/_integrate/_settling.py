"""Runs that stop once they have settled.

A block of members waits for its slowest. So a run goes in stages, with its whole state packed in
one vector between them, and each stage takes only the members that are still going.
"""

from collections.abc import Collection
from itertools import pairwise
from typing import Any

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

# Where the legs of the transient end, as fractions of it.
_EARLY = 1.2 ** np.arange(-28.0, 1)
STAGES = tuple(pairwise([0, 7, *range(10, 25, 2), *range(25, _EARLY.size + LEGS + 1)]))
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
    """The `state` at the start or, given one, the state and summaries after a `stage`."""
    driver = Driver(model, x0.dtype, jnp.zeros_like(t1), t1, settings)
    summariser = Summariser(driver, {*keep, "regime"}, transient)
    first, unpack = ravel_pytree((summariser.start(driver.start(x0)), np.int32(_RUNNING)))
    if state is None:
        return {"state": first}
    ends = summariser.leg_ends(_EARLY)

    def leg(number: Array, carried: tuple[Progress, Array]) -> tuple[Progress, Array]:
        progress, phase = carried
        t, finding, running = progress.run.point.t, progress.finding, phase == _RUNNING
        # A settled run has one more leg, of exactly one period, over which it is summarised.
        last = jnp.where(jnp.isnan(finding.period), progress.legs.length[-1] / 4, finding.period)
        end = jnp.select([running, phase == _CLOSING], [ends[number], t + last], t)
        run = driver.advance(progress.run, end, summariser.observer)
        progress = summariser.after_leg(progress._replace(run=run))
        finding = select(running, progress.finding, finding)
        settled = running & finding.is_final & (end + 0.999 * progress.legs.length[-1] < t1)
        progress = summariser.restarted(progress, settled | (running & (number < _EARLY.size)))
        phase = jnp.where(running, jnp.where(settled, _CLOSING, _RUNNING), _STOPPED)
        return progress._replace(finding=finding), phase.astype(np.int32)

    progress, phase = lax.fori_loop(stage[0], stage[1], leg, unpack(state))
    going = (phase != _STOPPED) & (progress.run.status == Status.OK)
    return summariser.report(progress) | {
        "state": ravel_pytree((progress, phase))[0],
        "going": going,
    }
