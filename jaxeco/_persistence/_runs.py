"""Running residents, and averaging invasion rates along the runs.

One compiled program does all of it. Each row of a table here is a run: `member` is its position in
the chunk, and `x` its densities at time `t`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._batches import map_runs
from .._codes import Status
from .._ensemble import Chunk, Member, Table
from .._integrate import SUMMARIES, Settings, summarise
from .._model import from_time, is_forced
from ._states import Kind, logarithms, new_states

SETTINGS = Settings(rtol=1e-8, max_steps=400_000)
SMALLEST = 1e-290
"""A run cannot be continued from a density below this."""
_BATCHES = 32
_STANDARD_ERRORS = 4


def _run(member: Member, settings: Settings) -> dict[str, Any]:
    model, given = member.model, member.extra
    if is_forced(model):
        model = from_time(model, given["t"])
    # A species whose death rate is in proportion to 1/food is gone at once without that food.
    x = jnp.where(model.is_species & (model.rates(0.0, given["x"]) < -1e60), 0, given["x"])
    out = summarise(model, x, given["transient"], given["span"], settings, SUMMARIES)
    out["growth"] = jnp.where(model.is_species, out["growth"], 0)
    return out | {"final_rates": model.rates(given["span"], out["x_final"])}


def run(chunk: Chunk, runs: Table, span: np.ndarray, transient: float = 0.0) -> Table:
    """A sweep's summaries of the next `span` of each run, after the fraction `transient` of it."""
    extra = {"x": runs["x"], "t": runs["t"], "span": span, "transient": transient * span}
    return map_runs(_run, chunk[runs["member"]], SETTINGS, block=32, **extra)


def _noise(out: Table, span: np.ndarray) -> np.ndarray:
    """What the solver's tolerance allows in a mean rate."""
    return (3 * SETTINGS.rtol * (10 + out["steps"]) / span)[:, None]


def over_a_period(chunk: Chunk, runs: Table) -> Table:
    """The cycle on which each run lies, from a first guess of its `period`.

    Without forcing, the period is corrected until the run returns to the plane through its start,
    and the averages are corrected with it. The column `gap` is by how much it then misses its
    start, as a fraction of its amplitude, and NaN on failure.
    """
    model = chunk.model
    species, x, period, forced = model.is_species, runs["x"], runs["period"], is_forced(model)
    present = x > 0
    for _ in range(1 if forced else 2):
        span = np.where(period > 0, period, runs["period"])
        out = run(chunk, runs, span)
        end, now, growth = out["x_final"], out["final_rates"], out["growth"]
        miss = np.where(species, growth * span[:, None], logarithms(end) - logarithms(x)) * present
        speed = now / np.where(species | ~(end > 0), 1, end) * present
        late = (miss * speed).sum(axis=1) / ((speed**2).sum(axis=1) + 1e-300) * (not forced)
        late = np.clip(late, -0.05 * span, 0.05 * span)
        period = span - late
    absent, share = species & ~present, (late / period)[:, None]
    with np.errstate(invalid="ignore"):
        amplitude = np.where(present, logarithms(out["x_max"]) - np.log(10) * out["log10_min"], 0)
    return new_states(
        runs["member"],
        x,
        residents=present & species,
        mean=out["x_mean"] + share * (out["x_mean"] - end),
        rates=np.where(absent, growth + share * (growth - now), 0),
        error=np.where(absent, _noise(out, span) + np.abs(share * (growth - now)), 0),
        kind=Kind.CYCLE,
        period=period,
        gap=np.abs(miss - speed * late[:, None]).max(axis=1)
        / np.clip(amplitude.max(axis=1), 1e-9, 1),
    )


def by_batch_means(chunk: Chunk, runs: Table, length: np.ndarray) -> Table:
    """The attractor on which each run lies, from the means of successive stretches of it.

    The error is that of the long-run mean. The spread must also hold for the unstable cycles
    within a chaotic attractor, and is twice the furthest that any stretch strays. A run whose
    means drift is UNSETTLED, with bounds that allow for several times as much drift again.
    """
    model = chunk.model
    present, absent = runs["x"] > 0, model.is_species & ~(runs["x"] > 0)
    rates, means, intact = [], [], np.ones(len(length), bool)
    for _ in range(_BATCHES):
        out = run(chunk, runs, length)
        lost = (present & model.is_species & ~(out["x_final"] > SMALLEST)).any(axis=1)
        intact &= (out["status"] == Status.OK) & ~lost
        x = np.where(intact[:, None], out["x_final"], runs["x"])
        runs = runs | {"x": x, "t": runs["t"] + length * np.isnan(runs["forcing"])}
        rates.append(np.where(absent, out["growth"], 0))
        means.append(out["x_mean"])
    levels = np.concatenate(
        [logarithms(np.array(means)), np.array(rates) * length[:, None]], axis=2
    )
    first, second = (half.mean(axis=0) for half in np.split(levels, 2))
    jitter = np.sqrt((np.diff(levels, axis=0) ** 2).mean(axis=0) / 2)
    steady = intact & (np.abs(second - first) <= 10 * jitter / _BATCHES**0.5 + 1e-6).all(axis=1)
    rate, noise = np.mean(rates, axis=0), _noise(out, length) * absent
    error = _STANDARD_ERRORS * np.std(rates, axis=0, ddof=1) / _BATCHES**0.5 + noise
    stray = np.abs(rates - rate).max(axis=0)
    drift = np.abs(second - first)[:, len(model.variables) :] / length[:, None]
    unsettled = np.where(intact[:, None] | ~absent, 2 * stray + 20 * drift + noise, np.inf)
    return new_states(
        runs["member"],
        runs["x"],
        residents=present & model.is_species,
        mean=np.mean(means, axis=0),
        rates=rate,
        error=np.where(steady[:, None], error, unsettled),
        spread=np.where(steady[:, None], np.maximum(2 * stray, error), unsettled),
        kind=np.where(steady, Kind.IRREGULAR, Kind.UNSETTLED),
    )
