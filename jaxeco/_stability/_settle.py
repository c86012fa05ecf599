"""Running members for as long as each needs to show its long-run behaviour."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batches import map_runs
from .._codes import Regime, Status
from .._ensemble import Chunk, Member, overwrite
from .._integrate import SUMMARIES, Settings, summarise
from ._face import Rates

_FIRST_RUN = 200  # in turnover times of the slowest variable
_LONGER = 4


def _summaries(member: Member, settings: Settings) -> dict[str, Array]:
    x0, (transient, t1) = member.extra["x0"], member.extra["window"]
    return summarise(member.model, x0, transient, t1, settings, SUMMARIES)


def summaries(
    chunk: Chunk, settings: Settings, x0: np.ndarray, transient: Any, t1: np.ndarray, block: int = 1
) -> dict[str, np.ndarray]:
    """The variables of a sweep, with a start and times of its own for each member."""
    window = np.column_stack(np.broadcast_arrays(transient, t1)).astype(float)
    return map_runs(_summaries, chunk, settings, block=block, x0=x0, window=window)


def _turnover(member: Member) -> dict[str, Array]:
    x, rates = member.extra["x0"], Rates(member.model)
    gross = jnp.abs(rates.at(x)) + jnp.abs(rates.slopes(x, x)).sum(axis=1)
    gross /= jnp.where(member.model.is_species, 1, x)
    slowest = jnp.where((x > 0) & (gross > 1e-45), gross, jnp.inf).min()
    return {"time": jnp.where(slowest < jnp.inf, 1 / slowest, 1)}


def settle(
    chunk: Chunk, settings: Settings, x0: np.ndarray, runs: int, period: float = 0, block: int = 1
) -> dict[str, np.ndarray]:
    """The summaries of each member, from up to `runs` ever longer runs until it has a regime.

    For a forced model, runs last a whole number of `period`s.
    """
    t1 = _FIRST_RUN * chunk.map(_turnover, per_member={"x0": x0})["time"]
    if period:
        t1 = period * 8 * np.clip(np.ceil(t1 / period / 8), 8, 64)
    results = summaries(chunk, settings, x0, t1 / 2, t1, block)
    for _ in range(runs - 1):
        # A slow approach to a cycle or a spiral can pass for irregular in a short run.
        unsure = np.isin(results["regime"], (Regime.UNSETTLED, Regime.IRREGULAR))
        if not (waiting := unsure & (results["status"] == Status.OK)).any():
            break
        t1 = _LONGER * t1
        again = summaries(
            chunk[waiting], settings, x0[waiting], t1[waiting] / 2, t1[waiting], block
        )
        overwrite(results, waiting, again)
    return results
