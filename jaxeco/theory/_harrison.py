"""Harrison's conditions and Lyapunov function: Theorem 2.1 of Hallam (1994)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import models
from ..responses._families import Response
from ._conditions import Conditions, conditions
from ._criterion import criterion, difference, require, require_positive
from ._planar import require_equilibrium

_FUNCTIONS = dict.fromkeys(["growth", "response", "pressure", "gain", "breeding", "loss"])


class HarrisonConditions(NamedTuple):
    """Sufficient conditions, so failing them does not mean unstable.

    Example:
        >>> sample = np.geomspace(0.01, 30, 40)
        >>> params = je.models.harrison().params
        >>> found = je.theory.harrison_conditions([3, 1.4], sample, sample, **params)
        >>> print(found.local.hold)
        True
    """

    local: Conditions
    everywhere: Conditions


def _slope(function: Response, u: Array) -> Array:
    return jax.jvp(function, (u,), (jnp.ones_like(u),))[1]


def _require_hypotheses(equilibrium: Array, x1: Array, x2: Array, **given: Response) -> None:
    require_equilibrium(models.harrison(**given), equilibrium)
    require_positive(response=given["response"](x1), breeding=given["breeding"](x2))
    require(_slope(given["gain"], x1) > 0, "gain increases")
    require(_slope(given["pressure"], x2) > 0, "pressure increases")


def _trend(top: Response, bottom: Response, centre: Array, sample: Array) -> tuple[Array, Array]:
    """Signs for top/bottom: of its slope at `centre`, and of its change from there to `sample`."""
    local = difference(_slope(top, centre) * bottom(centre), top(centre) * _slope(bottom, centre))
    change = difference(top(sample) / bottom(sample), top(centre) / bottom(centre))
    at_centre = jnp.abs(sample - centre) < 1e-6 * centre
    return local, jnp.where(at_centre, local, change * (sample - centre))


@criterion(equilibrium="2", x1="n", x2="m", **_FUNCTIONS)
def harrison_conditions(
    equilibrium: Any,
    x1: Any,
    x2: Any,
    *,
    growth: Response,
    response: Response,
    pressure: Response,
    gain: Response,
    breeding: Response,
    loss: Response,
) -> HarrisonConditions:
    """Harrison's conditions for the local and global stability of `models.harrison`.

    They concern a/f = prey growth/response, and c/g = -loss/breeding. A check on sample points is
    no proof.

    Args:
        equilibrium: The positive equilibrium.
        x1, x2: Positive densities of the prey and of the predator, at which to check.
        growth, response, pressure, gain, breeding, loss: As in `jaxeco.models.harrison`.

    Returns:
        A `HarrisonConditions`.

    Example:
        >>> sample = np.geomspace(0.01, 30, 40)
        >>> params = je.models.harrison().params
        >>> found = je.theory.harrison_conditions([3, 1.4], sample, sample, **params)
        >>> print(found.everywhere.hold)
        True
    """
    require_positive(x1=x1, x2=x2)
    _require_hypotheses(
        equilibrium,
        x1,
        x2,
        growth=growth,
        response=response,
        pressure=pressure,
        gain=gain,
        breeding=breeding,
        loss=loss,
    )
    prey = _trend(lambda u: u * growth(u), response, equilibrium[0], x1)
    predator = _trend(lambda u: -loss(u), breeding, equilibrium[1], x2)
    local = {
        "a/f does not increase at the equilibrium": prey[0] <= 0,
        "c/g does not increase at the equilibrium": predator[0] <= 0,
        "one of them strictly": (prey[0] < 0) | (predator[0] < 0),
    }
    everywhere = local | {
        "(x1 - x1*)(a/f - b*) <= 0": prey[1] <= 0,
        "(x2 - x2*)(c/g + n*) <= 0": predator[1] <= 0,
        "one of these strictly": jnp.all(prey[1] < 0) | jnp.all(predator[1] < 0),
    }
    return HarrisonConditions(
        conditions("a locally stable equilibrium", equilibrium, local),
        conditions("a globally stable equilibrium", equilibrium, everywhere),
    )


@criterion(x="2", equilibrium="2", **_FUNCTIONS)
def harrison_lyapunov(
    x: Any,
    equilibrium: Any,
    *,
    growth: Response,
    response: Response,
    pressure: Response,
    gain: Response,
    breeding: Response,
    loss: Response,
) -> Any:
    """V = ∫ (gain - gain*)/response d prey + ∫ (pressure - pressure*)/breeding d predator.

    It is 0 at the equilibrium, and falls along orbits where Harrison's conditions hold. The
    integrals, to the states `x`, use 64 Gauss points in the logarithm of the density.

    Args:
        x: States, as (prey, predator) along the last axis.
        equilibrium: The positive equilibrium.
        growth, response, pressure, gain, breeding, loss: As in `jaxeco.models.harrison`.

    Returns:
        V at each state.

    Example:
        >>> functions = je.models.harrison().params
        >>> print(je.theory.harrison_lyapunov([[3, 1.4], [5, 2]], [3, 1.4], **functions).round(4))
        [0.     0.3344]
    """
    require_positive(x=x)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    span = jnp.log(x / equilibrium)
    path = equilibrium[:, None] * jnp.exp(span[:, None] * (nodes + 1) / 2)
    _require_hypotheses(
        equilibrium,
        path[0],
        path[1],
        growth=growth,
        response=response,
        pressure=pressure,
        gain=gain,
        breeding=breeding,
        loss=loss,
    )

    def integral(top: Callable[..., Array], bottom: Callable[..., Array], i: int) -> Array:
        values = (top(path[i]) - top(equilibrium[i])) / bottom(path[i])
        return span[i] / 2 * (weights @ (values * path[i]))

    return integral(gain, response, 0) + integral(pressure, breeding, 1)
