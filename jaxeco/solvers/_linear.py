"""The linear systems (I/γh - J) k = b of a Rosenbrock step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from .._lapack import one_matrix_at_a_time

LARGEST_UNROLLED = 6


def shifted_solver(field: Callable[[Any], Any], y: Any, shift: Any) -> Callable[[Any], Any]:
    """Factorise ``shift I - J`` for the Jacobian J of `field` at `y`, to solve for pytrees."""
    leaves, structure = jax.tree.flatten(y)
    if len(leaves) <= LARGEST_UNROLLED and all(leaf.ndim == 0 for leaf in leaves):
        solve = _unrolled(
            lambda v: jax.tree.leaves(field(jax.tree.unflatten(structure, v))), leaves, shift
        )
        return lambda b: jax.tree.unflatten(structure, solve(jax.tree.leaves(b)))
    flat, unravel = ravel_pytree(y)

    def flat_field(v: Any) -> Any:
        return ravel_pytree(field(unravel(jnp.asarray(v))))[0]

    if flat.size <= LARGEST_UNROLLED:
        solve = _unrolled(lambda v: list(flat_field(v)), list(flat), shift)
        return lambda b: unravel(jnp.stack(solve(list(ravel_pytree(b)[0]))))
    matrix = shift * jnp.eye(flat.size, dtype=flat.dtype) - jax.jacfwd(flat_field)(flat)
    solve_flat = _by_lapack(matrix)
    return lambda b: unravel(solve_flat(ravel_pytree(b)[0]))


def _by_lapack(matrix: Any) -> Callable[[Any], Any]:
    lu, _, order = one_matrix_at_a_time(lax.linalg.lu)(lax.stop_gradient(matrix))
    triangular = partial(lax.linalg.triangular_solve, left_side=True)

    @one_matrix_at_a_time
    def substitute(lu: Any, b: Any) -> Any:
        return triangular(lu, triangular(lu, b, lower=True, unit_diagonal=True))

    @one_matrix_at_a_time
    def substitute_transposed(lu: Any, b: Any) -> Any:
        b = triangular(lu, b, transpose_a=True)
        return triangular(lu, b, lower=True, unit_diagonal=True, transpose_a=True)

    return lambda b: lax.custom_linear_solve(
        partial(jnp.matmul, matrix, precision="highest"),
        b,
        lambda _, b: substitute(lu, b[order]),
        lambda _, b: jnp.zeros_like(b).at[order].set(substitute_transposed(lu, b)),
    )


def _unrolled(
    field: Callable[[list[Any]], list[Any]], y: list[Any], shift: Any
) -> Callable[[list[Any]], list[Any]]:
    def column(j: int) -> list[Any]:
        return jax.jvp(lambda v: field([*y[:j], v, *y[j + 1 :]]), (y[j],), (jnp.ones_like(y[j]),))[
            1
        ]

    columns = [column(j) for j in range(len(y))]
    return factorise(
        [[shift - c[i] if i == j else -c[i] for j, c in enumerate(columns)] for i in range(len(y))]
    )


def factorise(matrix: list[list[Any]]) -> Callable[[list[Any]], list[Any]]:
    """LU with partial pivoting on a matrix of scalars, in selects that vectorise over a batch."""
    rows = [list(row) for row in matrix]
    size = len(rows)
    swaps, reciprocals = [], []
    for k in range(size):
        for i in range(k + 1, size):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            swaps.append((k, i, swap))
            for j in range(size):
                rows[k][j], rows[i][j] = _exchanged(swap, rows[k][j], rows[i][j])
        reciprocals.append(1 / rows[k][k])
        for i in range(k + 1, size):
            rows[i][k] = rows[i][k] * reciprocals[k]
            for j in range(k + 1, size):
                rows[i][j] = rows[i][j] - rows[i][k] * rows[k][j]

    def solve(right_side: list[Any]) -> list[Any]:
        b = list(right_side)
        for k, i, swap in swaps:
            b[k], b[i] = _exchanged(swap, b[k], b[i])
        for i in range(size):
            for j in range(i):
                b[i] = b[i] - rows[i][j] * b[j]
        for i in reversed(range(size)):
            for j in range(i + 1, size):
                b[i] = b[i] - rows[i][j] * b[j]
            b[i] = b[i] * reciprocals[i]
        return b

    return solve


def _exchanged(swap: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return lax.select(swap, b, a), lax.select(swap, a, b)
