"""Which models these analyses take, checked before anything long is compiled."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import compress
from typing import Any

import equinox as eqx
import numpy as np

from .._config import is_traced
from .._ensemble import Chunk, Ensemble, take
from .._errors import InputError
from .._interpreter import import_soon
from .._model import (
    Axis,
    Design,
    Every,
    Model,
    Over,
    Start,
    Target,
    check_model,
    is_forced,
    named_leaves,
    pulse_times,
    stocked,
    unknown_in,
    usual_start,
)
from .._states import (
    Effort,
    EquilibriumSearch,
    ensemble_for_states,
    faces_of,
    is_lotka_volterra,
    rates_at,
    rhythm_of,
)
from .._sweep import check_noise_over, check_species_over

_SCIPY = [partial(import_module, f"scipy.{name}") for name in ("sparse.csgraph", "optimize")]
"""What a verdict will need once its search is over."""
DEFAULT_STARTS = 8
_NEWTON_STARTS = 4  # for each run
MOST_SPECIES = 8
MOST_LOTKA_VOLTERRA_SPECIES = 14
_MOST_OWN_NUMBERS = 64


def ensemble_of(
    model: Any,
    over: Over | None = None,
    x0: Start = None,
    from_start: bool = False,
    noise: bool = False,
) -> Ensemble:
    """`model` with its structure, over a design or alone, at the totals of `x0`."""
    if is_traced(check_model(model, noise=noise)):
        raise InputError(
            "Persistence cannot be judged under jit, vmap or grad. For many parameter values, "
            "use jaxeco.persistence_map."
        )
    if model.noise and model.noise.demographic:
        raise InputError(
            f"Model {model.name!r} has demographic noise, under which every bounded population is "
            "lost in the end. For how soon, use jaxeco.sweep with replicates, and "
            "jaxeco.extinction_risk. For a verdict, keep only environmental noise."
        )
    ensemble = ensemble_for_states(model, over, x0, from_start=from_start)
    if ensemble.model is None or not ensemble.model.species:
        raise InputError(
            f"Model {model.name!r} has no species, since none of {', '.join(model.variables)} can "
            "be absent and then invade. If some are the stages or patches of a population without "
            "immigrants, list them as populations={...}."
        )
    return ensemble


def chunk_of(ensemble: Ensemble) -> Chunk:
    """All members, computed on the first device."""
    return with_own_parameters(ensemble.chunk())


def with_own_parameters(chunk: Chunk) -> Chunk:
    """`chunk` with every parameter of a small model given member by member.

    One compilation then serves a verdict, a threshold and maps over any of the parameters.
    """
    model = chunk.model
    leaves = enumerate(named_leaves(model.params).items())
    numeric = {k: (key, leaf) for k, (key, leaf) in leaves if eqx.is_array(leaf)}
    if sum(leaf.size for _, leaf in numeric.values()) > _MOST_OWN_NUMBERS:
        return chunk
    table = {
        key: np.repeat(np.asarray(leaf)[None], len(chunk), 0) for key, leaf in numeric.values()
    }
    swept = chunk.rows()
    for target in chunk.ensemble.targets:
        assert target.leaf is not None
        rows = swept[target.key]
        each = rows.reshape(len(chunk), *(rows.shape[1:] or (1,) * len(target.shape)))
        table[numeric[target.leaf][0]][(slice(None), *target.index)] = each  # type: ignore[index]
    targets = tuple(Target(key, k, (), leaf.shape) for k, (key, leaf) in numeric.items())
    design = Design((Axis("member", len(chunk), partial(take, table)),))
    ensemble = Ensemble(design, model, None, targets)
    return replace(chunk, ensemble=ensemble, index=np.arange(len(chunk)))


def has_too_many(model: Model, exact: bool) -> bool:
    """Whether a model has more communities than can each be examined."""
    return len(model.species) > (MOST_LOTKA_VOLTERRA_SPECIES if exact else MOST_SPECIES)


def checked_for_verdict(ensemble: Ensemble) -> bool:
    """Whether every member is a Lotka-Volterra model. It refuses what can get no verdict."""
    model = ensemble.model
    assert model is not None
    exact = is_lotka_volterra(model, ensemble.targets)
    if model.noise and has_too_many(model, exact):
        raise InputError(
            f"Under noise, a verdict takes up to {MOST_LOTKA_VOLTERRA_SPECIES} species of a "
            f"Lotka-Volterra model and {MOST_SPECIES} of any other, and model {model.name!r} has "
            f"{len(model.species)}. jaxeco.invasion_rates and jaxeco.sweep take any number."
        )
    check_scope(ensemble)
    return exact


def search_for(
    chunk: Chunk, effort: Effort, exact: bool = False, residents: object = None
) -> EquilibriumSearch:
    """The search for equilibria that goes with `effort`, among `residents` or everywhere."""
    for load in _SCIPY:
        import_soon(load)
    faces = faces_of(chunk, residents, MOST_LOTKA_VOLTERRA_SPECIES)
    starts = _NEWTON_STARTS * max(effort.starts, DEFAULT_STARTS)
    return EquilibriumSearch(faces, exact, starts, warns=residents is not None)


def check_scope(ensemble: Ensemble) -> None:
    """Refuse a model in which absence, or the long run, has no clear meaning."""
    model: Any = ensemble.model
    sample = with_own_parameters(ensemble.sample(64))
    _check_pulses(ensemble)
    check_species_over(ensemble)
    if model.noise:
        check_noise_over(ensemble)
    if model.inflow:
        _check_stages(sample, _added(ensemble))
    if is_forced(model) and np.isnan(rhythm_of(sample[np.array([0, -1])]).horizon).all():
        raise InputError(
            f"Persistence is about the long run, but the way in which model {model.name!r} "
            "depends on time does not recur: it ends, fades or drifts. Make it repeat, as in "
            "forcing(t % period), or follow a finite run with jaxeco.sweep."
        )


def _added(ensemble: Ensemble) -> list[str]:
    """The variables to which a pulse adds, or from which it subtracts, in some member."""
    model: Any = ensemble.model
    unknown = unknown_in(model, ensemble.targets)
    return list(compress(model.variables, stocked(model, unknown)))


def _check_pulses(ensemble: Ensemble) -> None:
    model: Any = ensemble.model
    if any(not isinstance(times, Every) for times in pulse_times(model)):
        raise InputError(
            f"Persistence is about the long run, but model {model.name!r} has a pulse at listed "
            "times, which end. Give Pulse(every=...), or leave that pulse out."
        )
    if names := [
        name for name in _added(ensemble) if model.roles.living[model.variables.index(name)]
    ]:
        raise InputError(
            f"A pulse of model {model.name!r} adds to or takes from {', '.join(names)}, which so "
            "cannot stay absent. List what is restocked under inflow, and write a harvest as "
            "multiply=...."
        )


def _check_stages(sample: Chunk, restocked: list[str]) -> None:
    """Refuse inflow variables that only supply one another, but were not found as a population."""
    model, roles = sample.model, sample.model.roles
    closed = ~(
        roles.living | roles.signed | roles.totals.any(axis=0) | np.isin(model.variables, restocked)
    )
    times = np.geomspace(1e-6, 1e9, 64)
    for _ in model.inflow:
        before = closed.copy()
        for unit in (1, 1e-9, 1e9):
            # Not zero itself, at which a quota's (1 - Qmin/Q) Q is NaN.
            x = unit * usual_start(model)
            tiny, small = (rates_at(sample, times, np.where(closed, v, x)) for v in (1e-80, 1e-40))
            closed &= ((tiny <= 0) | (tiny < 0.5 * small)).all(axis=(0, 1))
        if not closed.any() or (closed == before).all():
            break
    if closed.any():
        names = ", ".join(np.array(model.variables)[closed])
        raise InputError(
            f"In model {model.name!r}, nothing else supplies {names}, so they can all be absent, "
            "as the stages of one population can. If they are that, list them as "
            "populations={...}. If they are resources that run out, nothing persists on them."
        )
