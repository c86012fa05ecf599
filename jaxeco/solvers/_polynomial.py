"""Dense output as a polynomial in the fraction of the step."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import lax


def horner(coefficients: Sequence[Any], theta: Any) -> Any:
    """The polynomial with these coefficients, from the constant up, at `theta`."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = lax.add(lax.mul(value, theta), coefficient)
    return value


def combination(weights: Iterable[float], trees: Sequence[Any]) -> Any:
    """The weighted sum of pytrees."""
    pairs = [(float(w), tree) for w, tree in zip(weights, trees, strict=True) if w != 0]

    def total(*leaves: Any) -> Any:
        terms = (
            leaf if weight == 1 else lax.mul(leaf.dtype.type(weight), leaf)
            for (weight, _), leaf in zip(pairs, leaves, strict=True)
        )
        return functools.reduce(lax.add, terms)

    return jax.tree.map(total, *(tree for _, tree in pairs))


class PolynomialInterpolation(diffrax.AbstractLocalInterpolation):
    """y(t) = Σ coefficients[k] θ^k, where θ runs from 0 at t0 to 1 at t1."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    coefficients: tuple[Any, ...]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        theta = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return jax.tree.map(lambda *c: horner(c, theta.astype(c[0].dtype)), *self.coefficients)
