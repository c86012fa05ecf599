"""The coordinates in which states are held, and the ensembles whose states can be sought.

Searches, tolerances and faces all take a variable that is present to be positive. So a signed
variable z of scale s is held as the positive w for which z = s (w - 1/w) / 2. A relative change in
w is an absolute one in z near zero, and a relative one far from it.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._config import is_traced
from .._ensemble import Ensemble
from .._errors import InputError
from .._model import (
    Design,
    Model,
    Over,
    Start,
    Target,
    as_start,
    is_pulsed,
    on_level,
    usual_start,
    weights_of,
    with_signed_scales,
    with_structure,
)


def _scales(model: Model) -> np.ndarray:
    scales = np.ones(len(model.variables))
    scales[model.roles.signed] = model.structure.scales
    return scales


def as_positive(model: Model, x: Any) -> Any:
    """States in the model's own terms, as they are held here."""
    if not (signed := model.roles.signed).any():
        return x
    xp = jnp if is_traced(x) else np
    return xp.where(signed, xp.exp(xp.arcsinh(signed * x / _scales(model))), x)


def as_signed(model: Model, x: Any) -> Any:
    """The inverse of `as_positive`."""
    if not (signed := model.roles.signed).any():
        return x
    xp = jnp if is_traced(x) else np
    held = xp.where(signed & (x != 0), x, 1)
    return xp.where(signed, _scales(model) * (held - 1 / held) / 2, x)


def stretch(model: Model, x: Any) -> Any:
    """The derivative of `as_positive`, at a state as it is held here."""
    xp, signed = jnp if is_traced(x) else np, model.roles.signed
    return xp.where(signed, 2 * x**2 / (_scales(model) * (1 + x**2)), 1)


def rates_in_chart(model: Model, t: Any, x: Array) -> Array:
    """`Model.rates`, for a state as it is held here."""
    rates = model.rates(t, as_signed(model, x))
    return rates * stretch(model, x) if model.structure.signed else rates


def guessed_state(model: Model) -> np.ndarray:
    """The usual start."""
    return np.asarray(as_positive(model, usual_start(model)))


def reference(model: Model, x: Array) -> Array:
    """The state whose totals count: the start of an ensemble that has one, or else `x`."""
    return jnp.asarray(model.params.get("x0", x))


def levelled(model: Model, x: Array) -> Array:
    """`x`, moved within its face to the totals that count."""
    return on_level(model, x, reference(model, x))


def level_equations(model: Model, x: Array, own: Array) -> tuple[Array, Array]:
    """The weights of the totals, and what `x` lacks of them. `own` is a state that has its own."""
    weights = jnp.asarray(weights_of(model))
    return weights, (weights * (reference(model, own) - x)).sum(axis=1)


def ensemble_for_states(
    model: Model, over: Over | None = None, x0: Start = None, *, from_start: bool = False
) -> Ensemble:
    """`model` alone or over a design, with its structure, at the conserved totals of a start.

    That start becomes the parameter "x0", so that a design can vary it. Unless runs begin
    `from_start`, `x0` has no other use, and is refused if there are no totals.
    """
    design = Design(()) if over is None else over
    known = x0 is not None or model.x0 is not None
    start = as_start(model, x0) if known else np.ones(len(model.variables))
    trial = Ensemble.of(model, start, design)
    starts = [target for target in trial.targets if target.leaf is None]
    given = np.full(len(start), known)
    for target in starts:
        given[target.index] = True
    whole = trial if known or starts else dataclasses.replace(trial, x0=None)
    found = _scaled(lasting(whole.structured().model or model))
    counted = np.asarray(found.roles.totals.any(axis=0))
    if not counted.any():
        if starts or not (x0 is None or from_start):
            raise InputError(
                f"Model {model.name!r} conserves no total, so this analysis does not depend on its "
                f"start. Leave out {repr(starts[0].key) if starts else 'x0'}."
            )
        return Ensemble.of(found, None, design)
    totals = " and ".join(map(str, found.structure.totals))
    if not given[counted].all():
        raise InputError(
            f"Model {model.name!r} conserves {totals}, so its long run depends on the start. Give "
            "one, as x0=[...] here or in @jaxeco.model(...)."
        )
    for target in (target for target in starts if not counted[target.index].any()):
        raise InputError(
            f"{target.key!r} changes nothing: only {totals} is taken from the start. Leave it out."
        )
    return Ensemble.of(
        dataclasses.replace(found, params=found.params | {"x0": start}), None, design
    )


def model_for_states(model: Model, varying: tuple[Target, ...] = ()) -> Model:
    """One model with its structure, for states that each keep their own totals."""
    return _scaled(lasting(with_structure(model, None, varying)))


def lasting(model: Model) -> Model:
    """`model` without the totals that pulses change."""
    totals = tuple(total for total in model.structure.totals if not is_pulsed(model, total))
    return dataclasses.replace(model, structure=dataclasses.replace(model.structure, totals=totals))


def _scaled(model: Model) -> Model:
    return with_signed_scales(model) if model.structure.signed and not is_traced(model) else model
