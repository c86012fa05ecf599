"""What the analyses that integrate over a design have in common."""

import json
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._codes import Status, count_codes
from .._config import is_traced
from .._ensemble import Ensemble, Member
from .._errors import InputError, warn
from .._integrate import as_times, cancels
from .._model import (
    Model,
    Over,
    Start,
    as_finite,
    as_start,
    check_noise,
    leaks,
    probe_times,
    refuse_leaks,
    usual_start,
)

if TYPE_CHECKING:
    import xarray as xr

_PROBED_VARIABLES = 512  # in all the members that are probed together


def design_start(model: Model, x0: Start, over: Over) -> Any:
    """The start, which may be left out where the design gives all of it."""
    if is_traced((model, x0)):
        raise InputError("sweep cannot run under jit, vmap or grad. Use jaxeco.solve there.")
    if x0 is None and model.x0 is None:
        placeholder = np.zeros(len(model.variables))
        starts = [t for t in Ensemble.of(model, placeholder, over).targets if t.leaf is None]
        if sum(int(np.prod(target.shape)) for target in starts) == placeholder.size:
            return placeholder
    return as_start(model, x0)


def checked_times(t1: Any, transient: Any, ts: Any) -> tuple[Any, Any, Any]:
    """The end, the transient and the times to save."""
    end = as_finite(t1, "t1")
    if end.shape != () or end <= 0:
        raise InputError(f"t1 must be one time above 0, not {t1!r:.60}. Times to save go in ts.")
    start = end / 2 if transient is None else as_finite(transient, "transient")
    if start.shape != () or not 0 <= start < end:
        raise InputError(
            f"transient must be a time from 0 to below t1 = {end:g}, not {transient!r:.60}."
        )
    times = None if ts is None else as_times(ts)
    if times is not None and (times[0] < 0 or times[-1] > end):
        raise InputError(
            f"ts runs from {times[0]:g} to {times[-1]:g}. It must lie between 0 and t1 = {end:g}."
        )
    return end, start, times


def _leaks(member: Member, times: Array) -> dict[str, Array]:
    start = usual_start(member.model) if member.x0 is None else member.x0
    return {"leaks": leaks(member.model, jnp.asarray(start), times)}


def check_species_over(ensemble: Ensemble, span: tuple[float, float] | None = None) -> None:
    """Refuse a design in which, for some of a sample of members, a species has inflow."""
    model = ensemble.model
    assert model is not None
    if cancels(model):
        return
    sample = ensemble.sample(int(np.clip(_PROBED_VARIABLES // len(model.variables), 4, 64)))
    leaking = sample.map(_leaks, probe_times(model, span))["leaks"]
    if leaking.any():
        first = leaking.any(axis=(1, 2)).argmax()
        rows = sample[np.array([first])].rows()
        values = ", ".join(f"{key} = {v[0]:g}" for key, v in rows.items() if v.ndim == 1)
        refuse_leaks(model, leaking[first], f" at {values}" if values else "")


def check_noise_over(ensemble: Ensemble) -> None:
    """Refuse a design in which some of a sample have impossible noise. Any others get a status."""
    sample = ensemble.sample(16)
    for model, _ in sample.members() or [(sample.model, None)]:
        check_noise(model)


def warn_of_failures(status: "xr.DataArray") -> None:
    """One warning that counts the members that failed."""
    counts = count_codes(status, len(Status))
    causes = [f"{counts[s]:,} {s.name} ({s.explanation})" for s in Status if s and counts[s]]
    if causes:
        warn(
            f"{counts[1:].sum():,} of {status.size:,} members stopped early and have NaN results: "
            f"{'; '.join(causes)}. See the result's status and t_end."
        )


def species_of(result: "xr.Dataset") -> dict[str, list[str]]:
    """The variables of each species and population in a result, in the model's order."""
    if not hasattr(result, "attrs"):
        raise InputError(f"This needs the result of jaxeco.sweep, not a {type(result).__name__}.")
    apart = [
        name for kind in ("inflow", "signed") for name in json.loads(result.attrs.get(kind, "[]"))
    ]
    populations = json.loads(result.attrs.get("populations", "{}"))
    owners = {variable: name for name, own in populations.items() for variable in own}
    species: dict[str, list[str]] = {}
    for variable in result["state"].values.tolist():
        if variable in owners or variable not in apart:
            species.setdefault(owners.get(variable, variable), []).append(variable)
    return species
