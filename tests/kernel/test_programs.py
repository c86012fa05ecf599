"""Seeded random programs with nested loops and branches, through both routes.

They compute with small whole numbers, in which floats are exact, so that rounding cannot send the
two routes down different branches. Every result must then be equal.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxeco._kernel._lowering import lower
from tests.kernel.routes import HOST, UNFUSED, assert_same, by_kernel, by_xla

MEMBERS, SMALL, LARGE = 21, 3, 40


def statement(rng, depth):
    """A random function from the state (scalar, scalar, count, small, large) to the next."""
    k, pick = int(rng.integers(1, 9)), rng.integers(14 if depth else 9)
    if pick >= 9:
        first, second = block(rng, depth - 1), block(rng, depth - 1)

    def bounded(x):
        return jnp.mod(x, 23) - 11

    def run(state):
        a, b, n, v, w = state
        match pick:
            case 0:
                return b, bounded(a * b + k), n, v, w
            case 1:
                return jnp.where(a > b, v[n % SMALL], w[n]), b, (n * 5 + k) % 47, v, w
            case 2:
                return a, b, n, v.at[n % 4].set(a), w.at[n].add(b)
            case 3:
                return a, bounded(v @ w[k : k + SMALL]), n, bounded(v[::-1] * a + k), w
            case 4:
                return a, b, n, v, bounded(jnp.roll(w, k) + w[::-1] * b)
            case 5:
                return bounded(w.sum()), jnp.maximum(b, v.min()), w.argmax(), v, w
            case 6:
                return a, b, n, lax.dynamic_slice(w, (n,), (SMALL,)), bounded(jnp.cumsum(w))
            case 7:
                return b, a, (n + jnp.abs(a).astype(int)) % 47, v, w
            case 8:
                return jnp.float64(k), b, jnp.int64(k), v, w
            case 9:
                return lax.cond(a > b, first, second, state)
            case 10:
                return lax.switch(n % 4, [first, lambda same: same, second], state)
            case 11:
                return lax.fori_loop(0, n % 4, lambda _, state: first(state), state)
            case 12:

                def going(pair):
                    return (pair[0] < 5) & (pair[1][1] < k)

                turns, (a, b, n, v, w) = lax.while_loop(
                    going, lambda pair: (pair[0] + 1, first(pair[1])), (0, state)
                )
                return a, b, n + turns, v, w

        def step(state, x):
            after = second((x, *state[1:]))
            return after, after[1]

        (a, b, n, _, w), v = lax.scan(step, state, v, reverse=k > 4)
        return a, b, n, v, w

    return run


def block(rng, depth):
    statements = [statement(rng, depth) for _ in range(rng.integers(2, 5))]

    def run(state):
        for one in statements:
            state = one(state)
        return state

    return run


def random_program(seed, members):
    """A function, its members' own arguments, and those that they share."""
    rng = np.random.default_rng(seed)
    parts = block(rng, 3), block(rng, 2)
    shapes = [(), (), (), (SMALL,), (LARGE,)]
    state = [rng.integers(-9, 10, (members, *shape)).astype(float) for shape in shapes]
    state[2] = rng.integers(47, size=members)
    # Members share some of the state, so that some loops and branches are the same for all.
    order, own = rng.permutation(5), rng.integers(1, 6)
    columns, shared = [state[i] for i in order[:own]], [state[i][0] for i in order[own:]]

    def program(*given):
        return parts[1](parts[0](tuple(given[i] for i in np.argsort(order))))

    return program, columns, shared


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 30))]
)
def test_random_programs_agree_with_xla(seed):
    program, columns, shared = random_program(seed, MEMBERS)
    expected = by_xla(program, *columns, shared=shared)
    for target, lanes in ((HOST, 16), (HOST, 1), (UNFUSED, 2)):
        found = by_kernel(program, *columns, shared=shared, target=target, lanes=lanes)
        assert_same(found, expected, atol=1e-300)


def test_a_member_that_has_finished_cannot_hold_up_the_others():
    def nested(n):
        def outer(state):
            # Past its own last turn, a member would count down from below zero for ever.
            left = lax.while_loop(lambda k: k != 0, lambda k: k - 1, n - state[0] - 1)
            return state[0] + 1, state[1] + left + 2

        return lax.while_loop(lambda state: state[0] < n, outer, (0, 0))[1]

    assert by_kernel(nested, np.arange(9))[0].tolist() == list(range(0, 18, 2))


def test_a_product_with_two_uses_is_rounded_for_both():
    def cancels(a, b):
        product = a * b
        return product - lax.stop_gradient(product), a * b - b * a

    a, b = np.random.default_rng(0).random((2, 50))
    assert not np.any(by_kernel(cancels, a, b))


def around_a_loop(rounds):
    """Costly functions and reductions, before and after a loop of so many operations a round."""

    def turn(a):
        for _ in range(rounds):
            a = jnp.abs(a) + 1
        return a

    def program(v, m):
        first = jnp.sinh(v) * jnp.log(v), v[:, None] ** v[:2], jnp.exp(m).sum(), m @ m[0]
        a = lax.while_loop(lambda a: a < 500 * v[0], turn, v[1])
        last = lax.cond(a > 250, lambda: jnp.cos(a * v) + m.max(axis=1), lambda: v)
        return *first, last

    return program


@pytest.mark.parametrize("size", [3, 6, 12])
def test_code_outside_a_long_loop_is_shorter_and_gives_the_same(size):
    rng = np.random.default_rng(size)
    columns = rng.random((MEMBERS, size)), rng.random((MEMBERS, size, 11))
    program = around_a_loop(40)
    found = by_kernel(program, *columns, lanes=16)
    assert_same(found, by_xla(program, *columns), rtol=1e-12)
    assert_same(found, by_kernel(program, *columns, lanes=1))

    def operations(program):
        jaxpr = jax.make_jaxpr(program)(*(column[0] for column in columns))
        return len(lower(jaxpr, True).analysis.users)

    assert operations(program) < 0.8 * operations(around_a_loop(1))
