"""Butler and Wolkowicz's chemostat food web and chain, scaled and dimensional."""

from collections.abc import Callable
from typing import Any

from jax import Array

from .._model import Model
from ..responses import Linear, MichaelisMenten
from ._parts import assemble, forms, positives

Form = Callable[[Any, Any], Any]

_K = (13**0.5 - 2) / 6
_P1 = Linear.break_even_form()
_P2 = MichaelisMenten.break_even_form(maximum=3.0)
_Q = MichaelisMenten.break_even_form(half_saturation=_K)


def _web(
    t: Array, x: Array, *, delta: Array, lambda1: Array, lambda2: Array, p1: Form, p2: Form, q: Form
) -> tuple[Array, ...]:
    S, x1, x2, y = x
    growth1, growth2, predation = p1(S, lambda1), p2(S, lambda2), q(x1, delta)
    return (
        1 - S - x1 * growth1 - x2 * growth2,
        x1 * (growth1 - 1) - y * predation,
        x2 * (growth2 - 1),
        y * (predation - 1),
    )


def chemostat_web(
    *,
    delta: Any = 0.12,
    lambda1: Any = 0.25,
    lambda2: Any = 0.67,
    p1: Form = _P1,
    p2: Form = _P2,
    q: Form = _Q,
) -> Model:
    """Two competitors for a nutrient in a chemostat, and a predator of the better one; scaled.

    ::

        S'  = 1 - S - x1 p1(S) - x2 p2(S)
        x1' = x1 (p1(S) - 1) - y q(x1)
        x2' = x2 (p2(S) - 1)
        y'  = y (q(x1) - 1)

    This is equation 3.4 of Butler and Wolkowicz (1986). The defaults are their Example 9.1:
    p1 = S/λ1, p2 = 3S/(2 λ2 + S), and q is Michaelis-Menten with half-saturation (√13 - 2)/6.

    Args:
        delta: The density of x1 at which the predator breaks even: q(δ) = 1.
        lambda1, lambda2: The nutrient levels at which the competitors break even: p_i(λ_i) = 1.
        p1, p2, q: Break-even forms from `jaxeco.responses`, or any functions ``f(u, b)`` with
            ``f(b, b) = 1``.
    """
    params = positives(delta=delta, lambda1=lambda1, lambda2=lambda2) | forms(p1=p1, p2=p2, q=q)
    variables = ("S", "x1", "x2", "y")
    return assemble("chemostat_web", _web, variables, (0.4, 0.3, 0.2, 0.1), params, ["S"])
