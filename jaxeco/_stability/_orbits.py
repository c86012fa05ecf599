"""Periodic orbits, with their Floquet multipliers and averages."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._codes import Regime, Status
from .._config import double_precision, is_traced
from .._ensemble import Ensemble
from .._errors import InputError
from .._integrate import Settings, check_species, checked_settings
from .._kernel import compiled
from .._model import (
    Every,
    Model,
    as_finite,
    as_start,
    check_model,
    depends_on_time,
    in_phase,
    is_forced,
    value_of,
)
from ..solvers import Rodas5P, Tsit5
from ._equilibria import community_label
from ._settle import settle, summaries
from ._shooting import Orbit, shoot

_RUNS = 5
_MOST_STEPS = 2_000_000
_MOST_EXPLICIT_STEPS = 100_000  # in one period, before the stiff solver takes over

_shoot = compiled(shoot)


@dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """A cycle. ``jaxeco.solve(model, orbit.x, ts)`` traces it. Arrays are over the variables."""

    variables: tuple[str, ...]
    residents: tuple[str, ...]
    x: np.ndarray
    """A point on it. For a forced model, the state at whole periods, after any pulse there."""
    period: float
    multipliers: np.ndarray
    """The Floquet multipliers by falling modulus, those of absent species included. The trivial 1
    of a model without forcing is left out. Those below about `rtol` are only known to be small."""
    stable: bool
    """Whether every multiplier is inside the unit circle by more than its error."""
    invasion_rates: dict[str, float]
    """Each absent species' per-capita growth rate, averaged over one period."""
    x_mean: np.ndarray
    x_max: np.ndarray
    log10_min: np.ndarray

    def __repr__(self) -> str:
        kind = "stable" if self.stable else "not stable"
        return f"PeriodicOrbit({community_label(self.residents)}: {kind}, period {self.period:.7g})"


@double_precision
def periodic_orbit(
    model: Model,
    x0: Any = None,
    *,
    period: float | None = None,
    transient: float | None = None,
    rtol: float = 1e-10,
    solver: Any = None,
) -> PeriodicOrbit:
    """The cycle that `x0` approaches, or the one near it, refined by shooting.

    Args:
        model: Any model. Pulses must be periodic.
        x0: A start. Species that are absent from it, or die out, are absent from the orbit.
        period: For a forced model, the period of the forcing or a multiple; that of a lone pulse
            is the default. Without forcing it is a guess, and `x0` is then taken to lie near the
            orbit, which may be unstable.
        transient: How long to run before shooting; 0 shoots from `x0`. By default the run lasts
            until it settles, unless `period` is a guess.
        rtol: The relative error allowed in one step.
        solver: As in `solve`.
    """
    if is_traced((model, x0, period)):
        raise InputError("periodic_orbit cannot run under jit, vmap or grad. Call it outside them.")
    x, forced = as_start(check_model(model), x0), is_forced(model)
    settings = checked_settings(model, rtol, solver, None, _MOST_STEPS, np.float64)
    length = None if period is None else _as_time(period, "period")
    wait = None if transient is None else _as_time(transient, "transient", least=0)
    if forced:
        length = _forcing_period(model, x, length)
    elif length is not None and wait is None:
        wait = 0.0
    if wait == 0 and length is None:
        raise InputError("With transient=0 nothing shows the period. Give a guess as period=.")
    check_species(model, x, 0.0, length or 1.0)
    model = jax.tree.map(lambda v: np.asarray(v) if eqx.is_array(v) else v, in_phase(model))
    if wait != 0:
        x, length = _approached(model, x, length, wait, settings)
    orbit = _closed(model, x, length, settings)
    if not orbit.found:
        raise InputError(
            f"Shooting found no periodic orbit of period about {length:.6g} near this start. Give "
            "an x0 nearer to it, or a longer transient"
            + ("." if forced else ", or another period.")
        )
    return _described(model, orbit if forced else _once_round(model, orbit, settings), settings)


def _as_time(value: Any, what: str, least: float = 1e-300) -> float:
    time = as_finite(value, what)
    if time.shape != () or time < least:
        raise InputError(
            f"{what} must be one time {'above' if least else 'from'} 0, not {value!r:.60}."
        )
    return float(time)


def _forcing_period(model: Model, x: np.ndarray, period: float | None) -> float:
    """`period`, or that of the pulses, checked against the pulses and the model's function."""
    schedules: list[Any] = [times for pulse in model.pulses for times in pulse.times]
    if not all(isinstance(times, Every) for times in schedules):
        raise InputError("A periodic orbit needs periodic pulses. Give them as Pulse(every=...).")
    intervals = np.array([value_of(model, times.period) for times in schedules], np.float64)
    if period is None:
        if depends_on_time(model):
            raise InputError(f"Model {model.name!r} depends on time. Give its period as period=.")
        period = float(intervals.max())
    counts = period / intervals
    repeats = np.allclose(counts, np.maximum(1, counts.round()), rtol=1e-13, atol=0)
    if depends_on_time(model):
        times, state = (
            period * np.random.default_rng(0).random(32),
            np.where(x > 0, x, x.max() or 1),
        )
        now, later = (np.asarray(_along_time(model, t, state)) for t in (times, times + period))
        repeats &= bool((abs(later - now) <= 1e-4 * np.ptp(now, axis=0) + 1e-12 * abs(now)).all())
    if not repeats:
        raise InputError(
            f"The forcing and pulses of model {model.name!r} do not repeat after {period:.10g}. "
            "Give as period= a time after which all of them do."
        )
    return period


_along_time = eqx.filter_jit(lambda model, ts, x: jax.vmap(model.rates, (0, None))(ts, x))


def _approached(
    model: Model, x0: np.ndarray, period: float | None, transient: float | None, settings: Settings
) -> tuple[np.ndarray, float]:
    """Where a run from `x0` ends, without the species that are dying, and the period there."""
    forcing = period if period and is_forced(model) else 0
    if transient is None:
        run = settle(Ensemble.alone(model).chunk(), settings, x0[None], _RUNS, forcing)
    else:
        t1 = np.array([forcing * np.ceil(transient / forcing) if forcing else transient])
        run = summaries(Ensemble.alone(model).chunk(), settings, x0[None], t1 / 2, t1)
    status, regime = Status(run["status"][0]), Regime(run["regime"][0])
    if status != Status.OK:
        raise InputError(
            f"The run from x0 stopped at t = {run['t_end'][0]:.6g}: {status.explanation}."
        )
    if period is None and regime != Regime.CYCLE:
        raise InputError(
            f"By t = {run['t_end'][0]:.6g} the regime of the run from x0 is {regime.name.lower()}, "
            "not a cycle. Try another start or a longer transient. For an unstable orbit, give an "
            "x0 near it and a guess as period=."
        )
    return np.where(run["declining"][0], 0, run["x_final"][0]), period or float(run["period"][0])


def _closed(model: Model, x: Any, period: Any, settings: Settings) -> Orbit:
    def by(solver: Any, steps: int) -> Orbit:
        chosen = Settings(rtol=settings.rtol, solver=solver, max_steps=steps)
        return jax.tree.map(np.asarray, _shoot(model, x, np.float64(period), chosen))

    if settings.solver is not None:
        return by(settings.solver, _MOST_STEPS)
    orbit = by(Tsit5(), _MOST_EXPLICIT_STEPS)
    stiff = orbit.status in (Status.MAX_STEPS, Status.STEP_TOO_SMALL)
    return by(Rodas5P(), _MOST_STEPS) if stiff else orbit


def _once_round(model: Model, orbit: Orbit, settings: Settings) -> Orbit:
    """`orbit` with its least period, in case it goes round several times."""
    for turns in (2, 3, 5, 7):
        shorter = _closed(model, orbit.x, orbit.period / turns, settings)
        same = np.allclose([*shorter.x, turns * shorter.period], [*orbit.x, orbit.period], 1e-5, 0)
        if shorter.found and same:
            return _once_round(model, shorter, settings)
    return orbit


def _described(model: Model, orbit: Any, settings: Settings) -> PeriodicOrbit:
    names, absent = model.variables, (orbit.x == 0) & model.is_species
    within = np.linalg.eigvals(orbit.monodromy[np.ix_(~absent, ~absent)]).astype(complex)
    within = within[np.argsort(np.abs(within))][0 if is_forced(model) else 1 :]
    with np.errstate(over="ignore"):
        multipliers = np.concatenate([within, np.exp(orbit.rates[absent] * orbit.period)])
    # Neutral orbits have a double multiplier of 1, but the trivial one has been projected out.
    attracts = (np.abs(within) < 1 - 1e3 * settings.rtol).all()
    run = summaries(Ensemble.alone(model).chunk(), settings, orbit.x[None], 0, orbit.period[None])
    return PeriodicOrbit(
        names,
        tuple(compress(names, model.is_species & ~absent)),
        orbit.x,
        float(orbit.period),
        multipliers[np.argsort(-np.abs(multipliers), kind="stable")],
        bool(attracts and (orbit.rates < -orbit.rate_error)[absent].all()),
        dict(compress(zip(names, orbit.rates.tolist(), strict=True), absent)),
        *(run[name][0] for name in ("x_mean", "x_max", "log10_min")),
    )
