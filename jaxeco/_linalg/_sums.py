"""Polynomials and weighted sums."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax import Array, lax


def horner(coefficients: Sequence[Any], theta: Array) -> Array:
    """The polynomial with these coefficients, from the constant up, at `theta`."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = lax.add(lax.mul(value, theta), coefficient)
    return value


def combination(weights: Iterable[float], trees: Sequence[Any]) -> Any:
    """The weighted sum of pytrees."""
    pairs = [(float(w), tree) for w, tree in zip(weights, trees, strict=True) if w != 0]

    def total(*leaves: Array) -> Array:
        terms = (
            leaf if weight == 1 else lax.mul(leaf.dtype.type(weight), leaf)
            for (weight, _), leaf in zip(pairs, leaves, strict=True)
        )
        return functools.reduce(lax.add, terms)

    return jax.tree.map(total, *(tree for _, tree in pairs))
