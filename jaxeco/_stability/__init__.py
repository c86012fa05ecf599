"""Equilibria, their stability and bifurcations, periodic orbits and basins, for any model."""

from ._basins import basins
from ._bifurcations import Bifurcations, bifurcations
from ._equilibria import Equilibrium, community_label, equilibria, equilibrium_sensitivities
from ._lotka_volterra import is_lotka_volterra
from ._lyapunov import lyapunov_exponent
from ._map import stability_map
from ._orbits import PeriodicOrbit, periodic_orbit
from ._plane import Plane
from ._search import (
    as_communities,
    assessed,
    coefficients_of,
    faces_of,
    roots_from,
    search,
    solve_exactly,
)
from ._shooting import shoot
from ._spectrum import eigenvalues_of

__all__ = [
    "Bifurcations",
    "Equilibrium",
    "PeriodicOrbit",
    "Plane",
    "as_communities",
    "assessed",
    "basins",
    "bifurcations",
    "coefficients_of",
    "community_label",
    "eigenvalues_of",
    "equilibria",
    "equilibrium_sensitivities",
    "faces_of",
    "is_lotka_volterra",
    "lyapunov_exponent",
    "periodic_orbit",
    "roots_from",
    "search",
    "shoot",
    "solve_exactly",
    "stability_map",
]
