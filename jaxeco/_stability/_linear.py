"""Linear systems that may be singular, as those on a line of equilibria are.

Elimination passes over a column without a pivot and sets its unknown to zero. It adds that row
to the later ones, so that no equation is lost, and a consistent system is still solved.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LARGEST_UNROLLED = 6
_NO_PIVOT = 1e-13


class Solved(NamedTuple):
    """A solution, and the pivots as fractions of the largest entries of their columns."""

    x: Any
    pivots: Any


def _mixing(size: int) -> np.ndarray:
    return 0.3 + 0.1 * np.sqrt(np.arange(size) + 2.0)


def solve(matrix: Array, b: Array) -> Solved:
    """Solve ``matrix @ x = b``, whose rows should be of like size. Columns may be in any units."""
    size = len(b)
    position, largest = jnp.arange(size), jnp.abs(matrix).max(axis=0)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, pivots = state
        best = jnp.argmax(jnp.where(position >= k, jnp.abs(rows[:, k]), -1))
        row = rows[best]
        rows = jnp.where((position == best)[:, None], rows[k][None], rows)
        usable = jnp.abs(row[k]) > _NO_PIVOT * largest[k]
        row = row / jnp.where(usable, row[k], 1)
        factors = jnp.where(usable, rows[:, k], _mixing(size) * (position > k))
        others = rows - factors[:, None] * row[None]
        pivot = jnp.where(usable, jnp.abs(state[0][best, k]) / largest[k], 0)
        return (
            jnp.where((position == k)[:, None], usable * row[None], others),
            jnp.where(position == k, pivot, pivots),
        )

    rows, pivots = lax.fori_loop(0, size, eliminate, (jnp.column_stack([matrix, b]), 0 * b))
    return Solved(rows[:, -1], pivots)


def solve_scalars(matrix: list[list[Array]], b: list[Array]) -> Solved:
    """`solve` on lists of scalars, which vectorise across a batch.

    Keep the result in scalars until a loop ends: XLA can take minutes to fuse it with arrays.
    """
    size = len(b)
    rows = [[*row, value] for row, value in zip(matrix, b, strict=True)]
    reciprocals, pivots = [], []
    for k in range(size):
        largest = jnp.abs(matrix[0][k])
        for i in range(1, size):
            largest = jnp.maximum(largest, jnp.abs(matrix[i][k]))
        for i in range(k + 1, size):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            for j in range(k, size + 1):
                upper, lower = rows[k][j], rows[i][j]
                rows[k][j], rows[i][j] = (
                    jnp.where(swap, lower, upper),
                    jnp.where(swap, upper, lower),
                )
        usable = jnp.abs(rows[k][k]) > _NO_PIVOT * largest
        reciprocals.append(jnp.where(usable, 1 / jnp.where(usable, rows[k][k], 1), 0))
        pivots.append(jnp.where(usable, jnp.abs(rows[k][k]) / largest, 0))
        for i in range(k + 1, size):
            factor = jnp.where(usable, rows[i][k] * reciprocals[k], _mixing(size)[i])
            for j in range(k + 1, size + 1):
                rows[i][j] = rows[i][j] - factor * rows[k][j]
    x = [row[-1] for row in rows]
    for i in reversed(range(size)):
        for j in range(i + 1, size):
            x[i] = x[i] - rows[i][j] * x[j]
        x[i] = x[i] * reciprocals[i]
    return Solved(x, pivots)
