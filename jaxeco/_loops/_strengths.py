"""The distributions from which the strengths of links are drawn."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError, unknown_name
from ._links import Digraph

Strength = str | tuple[float, float] | tuple[float, float, str]
Strengths = Strength | Mapping[Any, Strength]

# Each maps a uniform number to a strength between low and high.
SHAPES: dict[str, Callable[[Array, Any, Any], Array]] = {
    "uniform": lambda u, low, high: low + (high - low) * u,
    "weak": lambda u, low, high: low + (high - low) * (1 - jnp.cbrt(u)),  # Beta(1, 3)
    "moderate": lambda u, low, high: (  # Beta(2, 2)
        low + (high - low) * (0.5 + jnp.sin(jnp.arcsin(2 * u - 1) / 3))
    ),
    "strong": lambda u, low, high: low + (high - low) * jnp.cbrt(u),  # Beta(3, 1)
    "log": lambda u, low, high: low * jnp.exp(u * jnp.log(high / low)),
}


def by_link(digraph: Digraph, strengths: Strengths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrices of each link's least and greatest strength, and of its shape's name."""
    given = dict(strengths) if isinstance(strengths, Mapping) else {"default": strengths}
    table = np.empty((len(digraph), len(digraph), 3), object)
    table[:] = _one(given.pop("default", "uniform"), "strengths")
    if "self" in given:
        table[np.diag_indices(len(digraph))] = _one(given.pop("self"), "strengths['self']")
    for link, strength in given.items():
        for place in digraph.places(link, "strengths (whose keys are links, 'self' and 'default')"):
            table[place] = _one(strength, f"strengths[{link!r}]")
    return table[..., 0].astype(float), table[..., 1].astype(float), table[..., 2]


def _one(given: Any, what: str) -> np.ndarray:
    parts = (0, 1, given) if isinstance(given, str) else given
    try:
        low, high, shape = (*parts, "uniform") if len(parts) == 2 else parts
        low, high = float(low), float(high)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be the name of a shape, (low, high) or (low, high, shape), not "
            f"{given!r:.60}. The shapes are {', '.join(SHAPES)}."
        ) from None
    if str(shape) not in SHAPES:
        raise unknown_name("shape", shape, SHAPES, what)
    if not (0 <= low <= high < np.inf and high > 0) or (shape == "log" and low == 0):
        raise InputError(
            f"{what}: a strength is a magnitude, so it needs 0 <= low <= high with high finite and "
            f"above 0, and 'log' needs low above 0, as in (0.01, 1, 'log'). Got {given!r:.60}."
        )
    return np.array([low, high, shape], object)
