"""Eigenvalues: all of them on the host, or the leading one in plain arithmetic."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._hurwitz import coefficients, is_hurwitz

LARGEST_BY_POLYNOMIAL = 6
_ROUNDING = 1e-15
_MOST_STEPS = 30


def eigenvalues_of(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues of each matrix by falling real part, from LAPACK on the host."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], np.nan, dtype=complex)
    values[finite] = np.linalg.eigvals(matrices[finite])
    return -np.sort(-values, axis=1) + 0.0


class Leading(NamedTuple):
    """The eigenvalue with the largest real part."""

    real: Array
    imag: Array
    """Never negative."""
    trusted: Array
    """Whether it is right to about nine digits, and every real part has a known sign."""
    sign: Array
    """The sign of det(-matrix), which is the index of an equilibrium."""


def _value(polynomial: list[Array], re: Array, im: Array) -> tuple[Array, Array]:
    a, b = polynomial[0], jnp.zeros(())
    for coefficient in polynomial[1:]:
        a, b = a * re - b * im + coefficient, a * im + b * re
    return a, b


def _inverse(re: Array, im: Array) -> tuple[Array, Array]:
    weight = 1 / (re * re + im * im + 1e-300)
    return re * weight, -im * weight


def leading_eigenvalue(matrix: Array) -> Leading:
    """The leading eigenvalue of a small matrix without LAPACK, by Aberth's iteration.

    A polynomial holds few digits of a multiple root, so check `trusted`. Complex numbers are
    written as pairs because those vectorise across a batch.
    """
    size, unit = len(matrix), jnp.abs(matrix).max()
    polynomial = coefficients(matrix / unit)
    slope = [c * (size - k) for k, c in enumerate(polynomial[:-1])]

    def noise(re: Array, im: Array) -> Array:
        sizes = [abs(c) for c in polynomial]
        return _ROUNDING * _value(sizes, jnp.abs(re) + jnp.abs(im), 0 * im)[0]

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        roots, count, going = list(state[0]), state[1], jnp.asarray(False)
        for i, (re, im) in enumerate(roots):
            (a, b), (c, d) = _value(polynomial, re, im), _value(slope, re, im)
            moving = jnp.abs(a) + jnp.abs(b) > noise(re, im)
            a, b = _inverse(a, b)
            c, d = a * c - b * d, a * d + b * c
            for other_re, other_im in roots[:i] + roots[i + 1 :]:
                a, b = _inverse(re - other_re, im - other_im)
                c, d = c - a, d - b
            a, b = _inverse(c, d)
            roots[i] = jnp.where(moving, re - a, re), jnp.where(moving, im - b, im)
            going |= moving
        return roots, count + 1, going

    circle = 0.7 * np.exp(1j * (0.4 + 2 * np.pi * np.arange(size) / size))
    first = [(z.real - polynomial[1] / size, z.imag + 0 * unit) for z in circle]
    start = first, 0.0, jnp.asarray(True)
    roots, _, going = lax.while_loop(lambda now: now[2] & (now[1] < _MOST_STEPS), step, start)
    real, imag = roots[0]
    signed = ~going
    for re, im in roots:
        signed &= jnp.abs(re) > 1e-4 * jnp.abs(im) + 1e-7
        real, imag = jnp.maximum(real, re), jnp.where(re > real, im, imag)
    error = noise(real, imag) / sum(map(jnp.abs, _value(slope, real, imag)))
    trusted = signed & (error < 1e-10 * jnp.abs(real)) & (is_hurwitz(polynomial) == (real < 0))
    imag = jnp.where(jnp.abs(imag) > 100 * error, jnp.abs(imag), 0)
    return Leading(unit * real, unit * imag, trusted, jnp.sign(polynomial[-1]))
