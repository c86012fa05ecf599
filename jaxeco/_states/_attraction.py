"""Whether the states on which runs seem to have settled attract them.

A run can linger on a saddle or an unstable cycle for longer than any test of its path can wait.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._codes import Status
from .._ensemble import Chunk, Member, map_runs
from .._integrate import Settings, summarise
from .._model import from_time, is_forced
from ._near import settled_near
from ._records import Flags, Numbers, Points, Vectors, logs
from ._stability import Stability, stability_of, without_sliding

_SAME_EQUILIBRIUM = 0.02


def attract(chunk: Chunk, x: Vectors, t: Numbers, period: Numbers, settings: Settings) -> Flags:
    """For the end `x` of each member's run at time `t`, whether it surely attracts within its face.

    `period` is NaN at an equilibrium.
    """
    result, cycles, ends = np.zeros(len(x), bool), period > 0, Points(np.arange(len(x)), x)
    if (steady := np.flatnonzero(~cycles)).size:
        found = settled_near(chunk, ends[steady], _SAME_EQUILIBRIUM)
        result[found.member] = stability_of(found, chunk.model.is_species, chunk).stable
    if cycles.any():
        result[cycles] = _cycles_attract(chunk, ends[cycles], t[cycles], period[cycles], settings)
    return result


def _turn(member: Member, settings: Settings) -> dict[str, Array]:
    model, x, period = member.model, member.extra["x"], member.extra["period"]
    model = from_time(model, member.extra["t"]) if is_forced(model) else model
    run = summarise(model, x, 0 * period, period, settings, ["x_final"])
    velocity = model.rates(0.0, x) / jnp.where(model.is_species, 1, x)
    return {"x": run["x_final"], "status": run["status"], "velocity": velocity}


def _cycles_attract(
    chunk: Chunk, ends: Points, t: Numbers, period: Numbers, settings: Settings
) -> Flags:
    """Multipliers by finite differences, which cost a tenth of those that shooting gives."""
    (count, size), present = ends.x.shape, ends.x > 0
    nudge = 0.1 * settings.rtol**0.5
    row, along = np.nonzero(present)
    lanes = np.append(np.arange(count), row)
    x = ends.x[lanes]
    x[count + np.arange(len(row)), along] *= np.exp(nudge)
    extra = {"x": x, "t": t[lanes], "period": period[lanes]}
    runs = map_runs(_turn, chunk[ends.member[lanes]], settings, **extra)
    after = logs(runs["x"])
    monodromy = np.zeros((count, size, size))
    monodromy[row, :, along] = present[row] * (after[count:] - after[row]) / nudge
    if not is_forced(chunk.model):
        monodromy = without_sliding(monodromy, np.where(present, runs["velocity"][:count], 0))
    sound = np.bincount(lanes, runs["status"] != Status.OK) == 0
    sound &= np.isfinite(monodromy).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where(sound[:, None, None], monodromy, 0))
    return sound & Stability.of_multipliers(values, 30 * nudge).stable
