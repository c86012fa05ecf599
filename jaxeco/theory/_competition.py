"""Outcomes of Lotka-Volterra competition. Theorems are Hallam's (1994)."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._codes import Verdict
from ._criterion import (
    ROUNDING,
    criterion,
    difference,
    first_of,
    off_diagonal,
    require,
    require_not_negative,
    require_positive,
)


class PairOutcome(IntEnum):
    """How two competitors end. NEUTRAL is a line of equilibria.

    Example:
        >>> je.theory.two_competitors(a12=1.5, a21=1.3).outcome == je.theory.PairOutcome.BISTABLE
        True
    """

    COEXISTENCE = 0
    FIRST_WINS = 1
    SECOND_WINS = 2
    BISTABLE = 3
    NEUTRAL = 4


class TwoCompetitors(NamedTuple):
    """The outcome of competition between two species.

    Example:
        >>> print(je.theory.two_competitors(a12=0.5, a21=0.8).x.round(4))
        [0.8333 0.3333]
    """

    outcome: Any
    """A `PairOutcome`."""
    x: Any
    """The positive equilibrium, which is a saddle if they are bistable, or NaN."""


@criterion()
def two_competitors(*, a12: Any, a21: Any, rho: Any = 1.0) -> TwoCompetitors:
    """The outcome of `models.competition`, which does not depend on `rho`.

    Species i invades j if a_ij < 1. For the dimensional model, a_ij = b_ij K_j/K_i.

    Args:
        a12, a21: The effect of u2 on u1, and of u1 on u2, over that of each on itself.
        rho: The growth rate of u2 over that of u1.

    Returns:
        A `TwoCompetitors`.

    Example:
        >>> je.theory.two_competitors(a12=1.2, a21=0.8).outcome.name
        'SECOND_WINS'
    """
    require_not_negative(a12=a12, a21=a21)
    require_positive(rho=rho)
    first, second = difference(1.0, a12), difference(1.0, a21)
    outcome = first_of(
        ((first > 0) & (second > 0), PairOutcome.COEXISTENCE),
        ((first < 0) & (second < 0), PairOutcome.BISTABLE),
        (first > second, PairOutcome.FIRST_WINS),
        (first < second, PairOutcome.SECOND_WINS),
        otherwise=PairOutcome.NEUTRAL,
    )
    x = jnp.stack([first, second]) / (1 - a12 * a21)
    return TwoCompetitors(outcome, jnp.where(first * second > 0, x, jnp.nan))


class Arrangement(IntEnum):
    """The pairs of three competitors, where ↔ is coexistence and ≫ is exclusion.

    A1 is i≫j≫k≫i. A2 is i↔j and i≫k≫j. A3 is i↔j, i↔k and j≫k. In A4 all pairs coexist.

    Example:
        >>> A = -np.array([[1, 0.8, 1.3], [1.3, 1, 0.8], [0.8, 1.3, 1]])
        >>> je.theory.three_competitors(1.0, A).arrangement.name
        'A1'
    """

    OTHER = 0
    A1 = 1
    A2 = 2
    A3 = 3
    A4 = 4


class ThreeCompetitors(NamedTuple):
    """Whether three competitors persist.

    Example:
        >>> A = -np.array([[1, 0.8, 1.3], [1.3, 1, 0.8], [0.8, 1.3, 1]])
        >>> je.theory.three_competitors(1.0, A).verdict.name
        'NOT_PERMANENT'
    """

    arrangement: Any
    """An `Arrangement`."""
    verdict: Any
    """A `jaxeco.Verdict`, which is UNDECIDED if it hangs on a rate of zero."""
    b: Any
    """``b[i, j]`` > 0 if i invades j."""
    d: Any
    """The rate at which each species invades the equilibrium of the others, or NaN if none."""


@criterion(r="3", A="33")
def three_competitors(r: Any, A: Any) -> ThreeCompetitors:
    """The arrangement of three competitors x' = x (r + A x), and whether they are permanent.

    Only A.1 to A.4 can persist. A.2 to A.4 need every d > 0. A.1 needs the product of its three
    positive invasion rates to exceed that of the three negative ones in size.

    Args:
        r, A: As in `jaxeco.models.lotka_volterra`.

    Returns:
        A `ThreeCompetitors`.

    Example:
        >>> weak = je.theory.three_competitors(1.0, -0.5 - 0.5 * np.eye(3))
        >>> weak.arrangement.name, weak.verdict.name
        ('A4', 'PERMANENT')
    """
    require_positive(r=r)
    require((A <= 0) & (jnp.diag(A) < 0), "all compete: A <= 0, with a negative diagonal")
    a, own = -A, -jnp.diag(A)
    b = difference(r[:, None] * own, r * a)
    k = np.arange(3)
    i, j = (k + 1) % 3, (k + 2) % 3
    forward, backward = b[i, j], b[j, i]
    paired = jnp.sign(forward) * jnp.sign(backward) > 0
    C = jnp.where(paired, own[i] * own[j] - a[i, j] * a[j, i], 1)
    d = difference(r, (a[k, i] * forward + a[k, j] * backward) / C)

    coexisting = paired & (forward > 0)
    bistable = jnp.any(paired & (forward < 0))
    generic = jnp.all((forward != 0) & (backward != 0))
    possible = generic & ~bistable & jnp.all(jnp.any(b > 0, axis=0))
    if_one_pair = jnp.all(~coexisting | (b[k, i] > 0) | (b[k, j] > 0))
    pairs = jnp.where(possible & if_one_pair, coexisting.sum(), -1)
    arrangement = first_of(
        *((pairs == n, Arrangement(n + 1)) for n in range(4)), otherwise=Arrangement.OTHER
    )

    ring = difference(jnp.where(b > 0, b, 1).prod(), jnp.where(b < 0, -b, 1).prod())
    unbeaten = jnp.any(jnp.all(off_diagonal(b, -1) < 0, axis=0))
    lost = unbeaten | bistable | jnp.any(paired & (d < 0)) | ((pairs == 0) & (ring < 0))
    kept = jnp.where(pairs == 0, ring > 0, (pairs > 0) & jnp.all(~paired | (d > 0)))
    verdict = first_of(
        (lost, Verdict.NOT_PERMANENT), (kept, Verdict.PERMANENT), otherwise=Verdict.UNDECIDED
    )
    return ThreeCompetitors(arrangement, verdict, b, jnp.where(paired, d, jnp.nan))


def _factors(A: Array) -> tuple[Array, Array]:
    """The rank of A, whatever the units of its species, and a left null vector if it has one."""

    def sizes(matrix: Array, axis: int) -> Array:
        largest = jnp.abs(matrix).max(axis=axis, keepdims=True)
        return jnp.where(largest > 0, largest, 1)

    balanced = A / sizes(A, 0)
    rows = sizes(balanced, 1)
    balanced = balanced / rows
    left, singular, _ = jnp.linalg.svd(balanced / sizes(balanced, 0))
    return jnp.sum(singular > ROUNDING * singular[0]), left[:, -1] / rows[:, 0]


@criterion(A="nn")
def levin_bound(A: Any) -> Any:
    """The number of independent limiting factors, and so the most species that coexist stably.

    It is the rank of the Lotka-Volterra matrix A (Theorem 3.4). Rates that are not linear in the
    factors escape the bound.

    Args:
        A: As in `jaxeco.models.lotka_volterra`.

    Returns:
        The rank, for each case.

    Example:
        >>> print(je.theory.levin_bound([[-1, -1], [-2, -2]]))
        1
    """
    return _factors(A)[0]


class LevinInvariant(NamedTuple):
    """``exponents @ log(x)`` changes at the constant `rate` along every orbit.

    Example:
        >>> print(abs(je.theory.levin_invariant([1, 0.8], [[-1, -1], [-1, -1]]).exponents).round(3))
        [1. 1.]
    """

    exponents: Any
    """β, whose largest element is 1."""
    rate: Any


@criterion(r="n", A="nn")
def levin_invariant(r: Any, A: Any) -> LevinInvariant:
    """Exponents β with Π x_i^β_i = C exp(δ t), where there are fewer factors than species.

    Args:
        r, A: As in `jaxeco.models.lotka_volterra`.

    Returns:
        A `LevinInvariant`.

    Example:
        >>> print(abs(je.theory.levin_invariant([1, 0.8], [[-1, -1], [-1, -1]]).rate).round(3))
        0.2
    """
    rank, null = _factors(A)
    require(rank < len(A), "there are fewer limiting factors than species: A is singular")
    exponents = null / null[jnp.argmax(jnp.abs(null))]
    return LevinInvariant(exponents, exponents @ r)
