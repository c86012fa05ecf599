"""Equilibria, their stability and bifurcations, periodic orbits and basins, for any model."""

from ._equilibria import (
    Equilibrium,
    community_label,
    equilibria,
    equilibrium_sensitivities,
    equilibrium_table,
)
from ._face import FacePoint, assess, face_equilibrium, implicit, newton
from ._lotka_volterra import (
    continuum_point,
    is_lotka_volterra,
    lotka_volterra_coefficients,
    lotka_volterra_equilibrium,
)
from ._map import stability_map
from ._shooting import Orbit, is_forced, shoot

__all__ = [
    "Equilibrium",
    "FacePoint",
    "Orbit",
    "assess",
    "community_label",
    "continuum_point",
    "equilibria",
    "equilibrium_sensitivities",
    "equilibrium_table",
    "face_equilibrium",
    "implicit",
    "is_forced",
    "is_lotka_volterra",
    "lotka_volterra_coefficients",
    "lotka_volterra_equilibrium",
    "newton",
    "shoot",
    "stability_map",
]
