"""One step of a run, as a polynomial in each coordinate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import horner
from ._system import Parts


class Point(NamedTuple):
    """The state at one time."""

    t: Array
    y: Parts
    x: Parts
    """The densities, kept so that each exponential is computed once."""
    weights: Parts


class Step(NamedTuple):
    """The path y(start.t + θ unit) = Σ coefficients[k] θ^k for θ from 0 to `reach`."""

    start: Point
    end: Point
    unit: Array
    reach: Array
    coefficients: tuple[tuple[Array, ...], ...]
    """For each part, from the constant up."""
    end_slopes: Parts
    """dy/dθ at the end."""

    def at(self, theta: Array) -> Parts:
        return tuple(horner(c, theta) for c in self.coefficients)

    def turning_points(self) -> tuple[Parts, Parts]:
        """For each part, θ and y of the extremum inside the step, or of the end if it has none."""
        parts = zip(self.coefficients, self.end.y, self.end_slopes, strict=True)
        found = [_turning_point(*part, self.reach) for part in parts]
        return tuple(theta for theta, _ in found), tuple(y for _, y in found)


def with_slope(coefficients: Any, theta: Array) -> tuple[Array, Array]:
    """A polynomial and its derivative at `theta`."""
    value = slope = coefficients[-1]
    for k in range(len(coefficients) - 2, -1, -1):
        value = lax.add(lax.mul(value, theta), coefficients[k])
        if k:
            slope = lax.add(lax.mul(slope, theta), value)
    return value, slope


def _turning_point(coefficients: Any, y1: Array, end_slope: Array, reach: Array) -> Any:
    y0, first, last = coefficients[0], coefficients[1] * reach, end_slope * reach
    turns = first * last < 0
    # The cubic through both ends has the slope first + 2 b s + 3 a s², with one root in (0, 1).
    a = first + last - 2 * (y1 - y0)
    b = (y1 - y0) - first - a
    root = lax.sqrt(lax.abs(b * b - 3 * a * first))
    bend = jnp.where(first > 0, -root, root)
    theta = reach * jnp.where(turns, -first / (b + bend), 1)
    value, slope = with_slope(coefficients, theta)
    # A Newton step on the polynomial itself, with the cubic's curvature 2 bend.
    return theta, jnp.where(turns, value - (slope * reach) ** 2 / (4 * bend), y1)
