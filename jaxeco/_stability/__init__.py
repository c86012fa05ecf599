"""Equilibria, their stability and bifurcations, periodic orbits and basins, for any model."""

from ._basins import basins
from ._bifurcations import Bifurcations, bifurcations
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
from ._lyapunov import lyapunov_exponent
from ._map import stability_map
from ._orbits import PeriodicOrbit, periodic_orbit
from ._shooting import Orbit, is_forced, shoot

__all__ = [
    "Bifurcations",
    "Equilibrium",
    "FacePoint",
    "Orbit",
    "PeriodicOrbit",
    "assess",
    "basins",
    "bifurcations",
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
    "lyapunov_exponent",
    "newton",
    "periodic_orbit",
    "shoot",
    "stability_map",
]
