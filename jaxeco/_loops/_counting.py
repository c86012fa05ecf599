"""Determinants and permanents, without rounding or overflow.

A determinant adds the terms of a feedback with their signs, and a permanent counts them.
"""

import functools
from typing import Any

import numpy as np

from .._errors import InputError

MOST_NODES_COUNTED = 20
"""No count among n nodes passes n!, and 20! is below 2**63."""
MOST_NODES_SUMMED = 60


def check_limit(size: int, limit: int, what: str) -> None:
    """Refuse exact work on a web that is too large for it."""
    if size > limit:
        raise InputError(
            f"{what} is exact and is limited to {limit} nodes, but this web has {size}. Use Monte "
            "Carlo: stability_probability(), responses() or press()."
        )


def polynomial_and_adjoint(matrix: np.ndarray) -> tuple[list[int], np.ndarray]:
    """det(λI - A), highest power first, and adj(-A), in Python's unbounded integers.

    The recurrence of Faddeev and LeVerrier needs no pivot, so it serves singular matrices too.
    """
    size = len(matrix)
    a, identity = matrix.astype(object), np.eye(size, dtype=int).astype(object)
    polynomial, product, adjoint = [1], 0 * identity, identity
    for k in range(1, size + 1):
        adjoint = product + polynomial[-1] * identity
        product = a @ adjoint
        polynomial.append(-np.trace(product) // k)
    return polynomial, adjoint


@functools.lru_cache(maxsize=MOST_NODES_COUNTED + 1)
def _subsets(size: int) -> list[np.ndarray]:
    """The subsets of `size` columns as bit masks, by how many columns they hold."""
    masks = np.arange(1 << size, dtype=np.int32)
    counts = np.bitwise_count(masks)
    return [masks[counts == k] for k in range(size + 1)]


def _leading_permanents(links: np.ndarray) -> np.ndarray:
    """For each subset of k columns, the permanent of those columns in the first k rows."""
    counts = np.zeros(1 << len(links), np.int64)
    counts[0] = 1
    for row, subsets in zip(links, _subsets(len(links)), strict=False):
        reached = subsets[counts[subsets] > 0]
        for bit in 1 << np.flatnonzero(row):
            free = reached[reached & bit == 0]
            counts[free | bit] += counts[free]
    return counts


def permanent(links: np.ndarray) -> int:
    """The number of terms in the determinant of a matrix with these non-zero entries."""
    return int(_leading_permanents(links)[-1])


def minor_permanents(links: np.ndarray) -> np.ndarray:
    """The number of terms in each entry of the adjoint."""
    size = len(links)
    above, below = _leading_permanents(links), _leading_permanents(links[::-1])
    counts = np.zeros((size, size), np.int64)
    for row, subsets in enumerate(_subsets(size)[:size]):
        reached = subsets[above[subsets] > 0]
        for column in range(size):
            used = reached[reached & (1 << column) == 0]
            counts[column, row] = above[used] @ below[((1 << size) - 1) ^ used ^ (1 << column)]
    return counts


def principal_permanents(links: np.ndarray) -> list[int]:
    """The number of terms in the feedback at each level from 0: the permanent of λI + links."""
    size = len(links)
    reached = np.zeros(1, np.int64)
    counts = np.eye(1, size + 1, dtype=np.int64)  # by subset of columns, and by links used
    for i, row in enumerate(links):
        longer = np.roll(counts, 1, axis=1)
        steps: list[Any] = [(1 << i, counts), *((bit, longer) for bit in 1 << np.flatnonzero(row))]
        following = np.unique(np.concatenate([reached[reached & b == 0] | b for b, _ in steps]))
        counts = np.zeros((len(following), size + 1), np.int64)
        for bit, carried in steps:
            free = reached & bit == 0
            counts[np.searchsorted(following, reached[free] | bit)] += carried[free]
        reached = following
    return [int(count) for count in counts[0]]
