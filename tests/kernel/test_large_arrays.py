"""Arrays in memory: loops that are fused, and a lone member's elements in vectors."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.kernel.routes import assert_same, by_kernel, by_xla


def products(m, x, y):
    """Matrices that stay the same round a loop are copied once, and those that change are not."""

    def inner(_, state):
        a, x, y = state
        return a, jnp.tanh(y @ a + y @ m), jnp.tanh(a @ x - m @ x + (m * x) @ x)

    def outer(_, state):
        a, x, y = lax.fori_loop(
            0, 2, lambda k, v: (state[0], *inner(k, (state[0], *v[1:]))[1:]), state
        )
        y = lax.cond(x[0] > 0, lambda: m @ x + a @ x, lambda: y)
        return 0.5 * a + y[:, None], x, a @ x + y

    return [lax.fori_loop(0, 3, outer, (m, x, y)), m @ m.T, m.T @ m, jnp.stack([x, -x]) @ m.T]


def elements(m, x, y):
    rise, by_row = jnp.exp(x), jnp.sin(1e9 * y)[:, None] % 0.3
    shared = jnp.where(rise > 1, rise, -x)
    wide = by_row * shared + m
    totals = [wide.sum(), wide.sum(axis=0), (wide * wide).max(axis=1), (shared * rise).min()]
    later = shared / totals[0] + jnp.roll(rise, 1)[::-1] + shared[np.arange(x.size) // 2]

    def swap(_, pair):
        return pair[1] + 1, jnp.where(True, pair[0], pair[1])

    swapped = lax.fori_loop(0, 3, swap, (later, rise))
    return [*totals, swapped, wide.T > 0, wide.ravel()[1::3] * 2, (rise > 1).any()]


@pytest.mark.parametrize(
    ("rows", "columns"),
    [(25, 57), (64, 8), *(pytest.param(*s, marks=pytest.mark.slow) for s in [(7, 33), (101, 200)])],
)
@pytest.mark.parametrize("function", [products, elements], ids=lambda function: function.__name__)
def test_every_layout_gives_the_same_bits_and_agrees_with_xla(function, rows, columns):
    rng = np.random.default_rng(rows)
    given = [rng.normal(size=(5, *shape)) / 4 for shape in ((rows, columns), (columns,), (rows,))]
    alone = by_kernel(function, *given, lanes=1)
    assert_same(alone, by_kernel(function, *given, lanes=4))
    assert_same(alone, by_xla(function, *given), 1e-10, 1e-10)
