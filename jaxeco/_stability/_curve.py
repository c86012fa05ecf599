"""Points on a curve of equilibria, and steps along it by pseudo-arclength continuation.

A point is z = (x, s), where s runs from 0 to 1 over the parameter's range. The equations are the
per-capita rates of the residents, so a curve meets the edge of its face at a regular point.
"""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model import Model, Target
from .._states import ONLY_FLOOR, UNRESOLVED, Rates, real_signs

_MOST_CORRECTIONS = 12


@eqx.filter_jit
def _linearised(model: Model, target: Target, x: Array, value: Array) -> Array:
    def rates(z: Array) -> Array:
        return Rates(target.set(model, None, z[-1])[0]).at(z[:-1])

    z = jnp.append(x, value)
    return jnp.column_stack([jax.jacfwd(rates)(z), rates(z)])


@dataclass(frozen=True)
class Node:
    """A point of a curve."""

    z: np.ndarray
    present: np.ndarray
    slopes: np.ndarray
    """The derivative of each rate with respect to z."""
    eigenvalues: np.ndarray
    """Those of the face by falling real part, then those of stages that are absent, likewise, and
    then the absent species' rates. A real part changes sign at each bifurcation."""
    signs: np.ndarray
    """The sign of each real part, and 0 where rounding hides it."""


class Family:
    """A model along a range of one parameter."""

    def __init__(self, model: Model, target: Target, low: float, high: float) -> None:
        self.model, self.target, self.low, self.high = model, target, low, high
        self.geometric = low > 0 and high >= 10 * low
        self.small = np.ones(len(model.variables))
        """For each variable, the density below which its changes count absolutely."""
        self._compiled = _linearised.lower(  # type: ignore[attr-defined]
            model, target, self.small, np.float64(low)
        ).compile()
        self._species = model.is_species

    def value(self, s: Any) -> Any:
        """The parameter at position `s` of its range."""
        if self.geometric:
            return self.low * (self.high / self.low) ** s
        return self.low + (self.high - self.low) * s

    def units(self, z: np.ndarray) -> np.ndarray:
        """The change in each element of z that counts as a distance of 1."""
        return np.append(5 * (z[:-1] + self.small), 1)

    def distance(self, z: np.ndarray, other: np.ndarray) -> float:
        return float(np.linalg.norm((z - other) / self.units(z)))

    def _evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = np.float64(self.value(z[-1]))
        both = np.array(self._compiled(self.model, self.target, z[:-1], value))
        low, high = self.low, self.high
        both[:, -2] *= value * np.log(high / low) if self.geometric else high - low
        return both[:, -1], both[:, :-1]

    def correct(
        self, guess: np.ndarray, present: np.ndarray, normal: np.ndarray | int
    ) -> Node | None:
        """The point of the face's curve in the plane through `guess`, or None if Newton fails.

        `normal` is the plane's normal in `units`, or the position of an element of z to hold.
        """
        z, units, free = guess.copy(), self.units(guess), np.append(present, True)
        if not isinstance(normal, np.ndarray):
            free[normal] = False
        for _ in range(_MOST_CORRECTIONS):
            if (z[:-1][free[:-1]] <= 0).any() or not abs(z[-1] - 0.5) < 0.6:
                return None
            rates, slopes = self._evaluate(z)
            matrix = (slopes * units)[present][:, free]
            sizes = np.abs(matrix).sum(axis=1) + 1e-80
            matrix, b = matrix / sizes[:, None], -rates[present] / sizes
            if not (np.isfinite(matrix).all() and np.isfinite(b).all()):
                return None
            residual = np.abs(b).max(initial=0)
            if residual < 1e-15:
                return self._node(z, present, rates, slopes)
            if isinstance(normal, np.ndarray):
                matrix, b = np.vstack([matrix, normal[free]]), np.append(b, 0)
            change = np.linalg.lstsq(matrix, b, rcond=1e-13)[0]
            if np.abs(change).max() < 1e-12 and residual < 1e-11:
                return self._node(z, present, rates, slopes)
            z[free] += change * units[free]
        return self._node(z, present, rates, slopes) if residual < 1e-11 else None

    def at(self, z: np.ndarray, present: np.ndarray) -> Node | None:
        """The equilibrium `z` as a point of the face `present`, on whose edge it may lie."""
        return self._node(z, present, *self._evaluate(z))

    def _node(
        self, z: np.ndarray, present: np.ndarray, rates: np.ndarray, slopes: np.ndarray
    ) -> Node | None:
        x, species = z[:-1], self._species
        absent, dormant = ~present & species, ~present & ~species
        own = np.where(x > 0, slopes[:, :-1], 0) * x
        blocks = (
            (own / np.where(species | ~present, 1, x)[:, None])[np.ix_(present, present)],
            slopes[:, :-1][np.ix_(dormant, dormant)],
        )
        if not all(np.isfinite(block).all() for block in blocks):
            return None
        spectra = [-np.sort(-np.linalg.eigvals(block).astype(complex)) for block in blocks]
        resolved = np.abs(rates) > UNRESOLVED * np.abs(own).sum(axis=1) + ONLY_FLOOR
        signs = np.concatenate([*map(real_signs, spectra), (np.sign(rates) * resolved)[absent]])
        return Node(z, present, slopes, np.concatenate([*spectra, rates[absent]]), signs)

    def tangent(self, node: Node, like: np.ndarray) -> np.ndarray:
        """The unit tangent in `units`, in the direction of `like`."""
        free = np.append(node.present, True)
        matrix = (node.slopes * self.units(node.z))[node.present][:, free]
        matrix /= np.abs(matrix).sum(axis=1, keepdims=True) + 1e-80
        tangent = np.zeros(len(free))
        tangent[free] = np.linalg.svd(matrix)[2][-1] if matrix.size else 1
        return tangent if tangent @ like >= 0 else -tangent

    def between(self, a: Node, b: Node, share: float) -> Node | None:
        """The point of the curve that lies `share` of the way from `a` to `b`."""
        guess = a.z + share * (b.z - a.z)
        chord = (b.z - a.z) / self.units(guess)
        return self.correct(guess, a.present, chord / np.linalg.norm(chord))

    def crossing(self, a: Node, b: Node, which: int) -> tuple[float, Node]:
        """The share of the way, and the point, at which eigenvalue `which` has no real part."""
        from scipy.optimize import brentq

        seen = {0.0: a, 1.0: b}

        def real_part(share: float) -> float:
            if share not in seen:
                if (node := self.between(a, b, share)) is None:
                    return 0.0  # only where two curves cross, and so at the point itself
                seen[share] = node
            return seen[share].eigenvalues[which].real

        root = brentq(real_part, 0.0, 1.0, xtol=1e-12, disp=False)
        return min(seen.items(), key=lambda item: abs(item[0] - root))
