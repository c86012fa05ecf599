"""Functional responses: how a consumer's rate depends on the density of its food.

A response is called as ``response(u)``. It is a pytree of its parameters, so a model that holds one
as ``uptake`` can be swept over ``"uptake.maximum"``.
"""

from ._break_even import break_even
from ._families import (
    BreakEvenForm,
    Haldane,
    HollingI,
    HollingII,
    HollingIII,
    Linear,
    Logistic,
    MichaelisMenten,
    MultipleSaturation,
)

__all__ = [
    "BreakEvenForm",
    "Haldane",
    "HollingI",
    "HollingII",
    "HollingIII",
    "Linear",
    "Logistic",
    "MichaelisMenten",
    "MultipleSaturation",
    "break_even",
]
