"""The signs of a model's Jacobian at an equilibrium."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._errors import InputError
from .._model import Model, as_start, check_model, is_forced

_ROUNDING = 1e-10
"""A link this much weaker than the strongest into its node is what rounding left of a zero."""
_FURTHEST = 0.02
"""How far a given state may be from its equilibrium, as a share of each density."""
_NEWTON_STEPS = 8


@eqx.filter_jit
def _linearise(model: Model, x: Any) -> tuple[Array, Array]:
    return model(0.0, x), jax.jacfwd(lambda state: model(0.0, state))(x)


def jacobian_signs(model: Model, at: Any) -> tuple[np.ndarray, list[str]]:
    """The signs among the variables that are present, and their names."""
    check_model(model)
    x = np.array(as_start(model, _interior(model) if at is None else getattr(at, "x", at)), float)
    if is_forced(model):
        raise InputError(
            f"Model {model.name!r} has pulses or depends on time, so it has no equilibrium to "
            "take signs at. Use a version with constant conditions."
        )
    kept = np.flatnonzero((x > 0) | ~model.is_species)
    if not kept.size:
        raise InputError("Every species is absent at this equilibrium. Choose one with residents.")
    given, scale = x.copy(), np.where(x > 0, x, 1)[kept]
    # Polishing matters: a species' own rate is part of its diagonal entry until it is zero.
    for _ in range(_NEWTON_STEPS):
        rates, jacobian = (np.asarray(value) for value in _linearise(model, x))
        rates, relative = rates[kept] / scale, jacobian[np.ix_(kept, kept)] * scale / scale[:, None]
        if not (np.isfinite(relative).all() and np.isfinite(rates).all()):
            raise InputError(f"Model {model.name!r} has no finite derivative at {x}. Check it.")
        strongest = np.abs(relative).max(axis=1)
        rows = np.where(strongest > 0, strongest, 1)
        x[kept] -= scale * np.linalg.lstsq(relative / rows[:, None], rates / rows, rcond=1e-12)[0]
        if (np.abs(x - given)[kept] > _FURTHEST * scale).any():
            break
    else:
        if (np.abs(rates) <= _ROUNDING * strongest).all():
            signs = np.sign(relative) * (np.abs(relative) > _ROUNDING * strongest[:, None])
            return signs, [model.variables[i] for i in kept]
    raise InputError(
        f"{given} is not an equilibrium of model {model.name!r}. Take one from "
        "jaxeco.equilibria(model)."
    )


def _interior(model: Model) -> Any:
    from .._stability import equilibria

    found = [each for each in equilibria(model) if set(model.species) <= set(each.residents)]
    if len(found) != 1:
        raise InputError(
            f"Model {model.name!r} has {len(found)} equilibria with all species present. Choose "
            "one of jaxeco.equilibria(model), and give it to Web.from_model(model, at)."
        )
    return found[0].x
