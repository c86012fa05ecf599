"""Equilibria, their stability and bifurcations, periodic orbits and basins, for any model."""
