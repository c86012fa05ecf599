"""The period of a model's forcing and pulses, found without being told."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._ensemble import Chunk, Member
from .._model import Every, Model, depends_on_time, schedules_of, value_of

_TIMES_A_LANE = 64
_HORIZONS = 2.0 ** np.arange(-24, 41)
_MOST_MULTIPLES = 12


class Rhythm(NamedTuple):
    """One element a member."""

    period: np.ndarray
    """That of all forcing and pulses together, or NaN if they have none."""
    horizon: np.ndarray
    """A time over which they show their range, or NaN if they do not recur."""


def _rates(member: Member) -> dict[str, Any]:
    return {"rates": jax.vmap(member.model.rates, (0, None))(member.extra["t"], member.extra["x"])}


def rates_at(chunk: Chunk, times: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each member's rates at densities `x` and at `times`, whose size is a multiple of 64."""
    t = times.reshape(-1, _TIMES_A_LANE)
    members = chunk[np.repeat(np.arange(len(chunk)), len(t))]
    extra = {"t": np.tile(t, (len(chunk), 1)), "x": np.tile(x, (len(members), 1))}
    rates = members.map(_rates, per_member=extra, block=8)["rates"]
    return rates.reshape(len(chunk), *times.shape, len(x))


def usual_start(model: Model) -> np.ndarray:
    """The model's default start without its zeros, or else densities near 1."""
    if model.x0 is None or not any(model.x0):
        return 1 / np.sqrt(np.arange(len(model.variables)) + 1.5)
    return np.where(model.x0, model.x0, max(model.x0))


def _intervals(member: Member) -> dict[str, Any]:
    model = member.model
    schedules = schedules_of(model)
    periods = [value_of(model, times.period) for times in schedules if isinstance(times, Every)]
    return {"periods": jnp.array([*periods, jnp.inf])}


def rhythm(chunk: Chunk) -> Rhythm:
    """The rhythm of each member of a forced or pulsed model."""
    model = chunk.model
    period, horizon = np.full(len(chunk), np.inf), np.zeros(len(chunk))
    for interval in chunk.map(_intervals)["periods"].T[:-1]:
        interval = np.where(interval > 0, interval, np.nan)
        period, horizon = _common(period, interval), np.maximum(horizon, interval)
    waiting = np.full(len(chunk), depends_on_time(model))
    x = usual_start(model)
    for declared in np.unique(period[waiting & np.isfinite(period)]):
        same = waiting & (period == declared)
        waiting[same] = ~_repeats(chunk[same], x, declared)
    while waiting.any():
        first = waiting.argmax()
        found, reach = _probe(chunk[np.array([first])], x)
        # What one member has shown is cheap to check for the rest.
        same = waiting.copy()
        same[waiting] = np.isfinite(found) and _repeats(chunk[waiting], x, found)
        same[first] = True
        period[same], horizon[same] = _common(period[same], found), np.maximum(horizon[same], reach)
        waiting &= ~same
    # Forcing of no amplitude has any period.
    period = np.where(np.isinf(period), 1.0, period)
    return Rhythm(period, np.where(np.isnan(period), horizon, period))


def _common(one: np.ndarray, other: Any) -> np.ndarray:
    """The least common multiple if it is small, or NaN. Infinity stands for no period at all."""
    short, long = np.minimum(one, other), np.maximum(one, other)
    result = np.where(np.isinf(long), short, np.nan)
    with np.errstate(invalid="ignore"):
        for multiple in range(_MOST_MULTIPLES, 0, -1):
            turns = multiple * long / short
            fits = (np.abs(turns - np.round(turns)) < 1e-9 * turns) & (turns < 1e4)
            result = np.where(fits, np.round(multiple * long / one) * one, result)
    return result


def _repeats(chunk: Chunk, x: np.ndarray, period: float) -> np.ndarray:
    """Whether each member's rates are the same a period later, and many periods later."""
    times = period * (np.random.default_rng(0).uniform(size=256) + np.array([[0], [1], [1009]]))
    rates = rates_at(chunk, times, x)
    change = np.abs(rates[:, 1:] - rates[:, :1]).mean(axis=(1, 2))
    return (change <= 1e-5 * np.ptp(rates, axis=(1, 2))).all(axis=1)


def _probe(one: Chunk, x: np.ndarray) -> tuple[float, float]:
    """The period and the horizon of one member's dependence on time."""
    rng = np.random.default_rng(0)
    rates = rates_at(one, _HORIZONS[:, None] * rng.uniform(size=2048), x)[0]
    if not np.isfinite(rates).all():
        return np.nan, np.nan
    widest = np.ptp(rates, axis=(0, 1))
    if not widest.any():
        return np.inf, 0.0
    weights = rng.uniform(0.5, 1, len(x)) / np.where(widest > 0, widest, 1)
    signal = rates @ weights
    ranges, means = np.ptp(signal, axis=1), signal.mean(axis=1)
    differs = (ranges < 0.7 * ranges.max()) | (np.abs(means - means[-1]) > 0.15 * ranges.max())
    lasting = np.flatnonzero(differs[1:] & differs[:-1])
    if not lasting.size or lasting[-1] > len(_HORIZONS) - 8:
        return np.nan, np.nan
    horizon = _HORIZONS[lasting[-1] + 2]

    def sample(times: np.ndarray) -> np.ndarray:
        return rates_at(one, times, x)[0] @ weights

    guess = _first_return(sample, horizon)
    multiples = [k * guess for k in range(1, _MOST_MULTIPLES + 1)] if guess else []
    return next((float(p) for p in multiples if _repeats(one, x, p)[0]), np.nan), horizon


def _first_return(sample: Callable[[np.ndarray], np.ndarray], horizon: float) -> float | None:
    """The first lag at which a signal nearly repeats, sharpened on ever higher multiples of it."""
    count = 8192
    width = 16 * horizon / count
    signal = sample(width * np.arange(count))
    power = np.abs(np.fft.rfft(signal - signal.mean(), 2 * count)) ** 2
    likeness = np.fft.irfft(power)[: count // 2] / np.arange(count, count // 2, -1)
    again = (likeness > 0.8 * likeness[0]) & (np.minimum.accumulate(likeness) < 0.3 * likeness[0])
    if not again.any():
        return None
    first = again.argmax()
    lag = width * (
        first + likeness[first : first + np.argmin(np.append(again[first:], False))].argmax()
    )
    times = lag * np.random.default_rng(0).uniform(size=256)
    now, width = sample(times), 4 * width
    for multiple in 4.0 ** np.arange(17):
        lags = lag + width * np.linspace(-1, 1, 33)
        mismatch = np.abs(sample(times + 2 * multiple * lags[:, None]) - now).mean(axis=1)
        lag, width = np.median(lags[mismatch == mismatch.min()]), width / 4
    return float(f"{lag:.12g}")
