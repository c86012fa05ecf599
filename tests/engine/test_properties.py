"""Random communities against SciPy at a tight tolerance."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je

MEMBERS, T1 = 12, 20.0
SOLVERS = pytest.mark.parametrize("solver", [None, je.solvers.Rodas5P()], ids=["default", "rodas"])


def final(model, rows, t1=T1, **options):
    result = je.sweep(model, None, t1, over=je.members(rows), keep=["x_final"], **options)
    assert (result.status == je.Status.OK).all()
    return result.x_final.values


def scipy_final(field, x0):
    return solve_ivp(field, (0, T1), x0, method="DOP853", rtol=1e-12, atol=1e-40).y[:, -1]


@SOLVERS
@pytest.mark.parametrize("n", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_random_lotka_volterra(n, solver):
    rng = np.random.default_rng(n)
    r = rng.uniform(-0.3, 1, (MEMBERS, n))
    A = -np.eye(n) + rng.normal(-0.5, 0.8, (MEMBERS, n, n)) / n * (1 - np.eye(n))
    x0 = rng.uniform(0.01, 1, (MEMBERS, n)) * (rng.random((MEMBERS, n)) < 0.8)
    model = je.models.lotka_volterra(r[0], A[0])
    x = final(model, {"r": r, "A": A, "x0": x0}, solver=solver)
    for i in range(MEMBERS):
        np.testing.assert_allclose(
            x[i], scipy_final(lambda t, x, i=i: x * (r[i] + A[i] @ x), x0[i]), rtol=3e-5
        )
    np.testing.assert_array_equal(x > 0, x0 > 0)

    sizes = 10 ** rng.uniform(-9, 9, n)  # each species in a unit of its own
    rescaled = final(
        model, {"r": r / 1e3, "A": A / sizes / 1e3, "x0": x0 * sizes}, T1 * 1e3, solver=solver
    )
    np.testing.assert_allclose(rescaled / sizes, x, rtol=1e-6)

    alone = final(model, {"r": r[5:6], "A": A[5:6], "x0": x0[5:6]}, solver=solver)
    np.testing.assert_array_equal(alone[0], x[5])
    solved = je.solve(model.replace(r=r[5], A=A[5]), x0[5], [0, T1], solver=solver)
    np.testing.assert_allclose(solved.x[-1], x[5], rtol=1e-7)


def chemostat_field(x, xp, D, supply, top, half):
    uptake = top * x[0] / (half + x[0]) * x[1:]
    return xp.concatenate([(D * (supply - x[:1]) - uptake.sum()), uptake - D * x[1:]])


@je.model("S", "x1", "x2", "x3", inflow=["S"])
def chemostat(t, x, *, D=0.5, supply=1.0, top=(1, 1, 1), half=(1, 1, 1)):
    return chemostat_field(x, jnp, D, supply, top, half)


@pytest.mark.slow
@SOLVERS
def test_random_chemostats(solver):
    rng = np.random.default_rng(0)
    rows = {
        "D": rng.uniform(0.1, 1, MEMBERS),
        "supply": rng.uniform(0.5, 2, MEMBERS),
        "top": rng.uniform(0.5, 2, (MEMBERS, 3)),
        "half": 10 ** rng.uniform(-2, 0, (MEMBERS, 3)),
        "x0": rng.uniform(0.01, 1, (MEMBERS, 4)) * [0, 1, 1, 1],
    }
    x = final(chemostat, rows, solver=solver)
    assert (x > 0).all()
    mass = rows["supply"] + (rows["x0"].sum(axis=1) - rows["supply"]) * np.exp(-rows["D"] * T1)
    np.testing.assert_allclose(x.sum(axis=1), mass, rtol=1e-5)
    for i, (*params, x0) in enumerate(zip(*rows.values(), strict=True)):
        exact = scipy_final(lambda t, x, params=params: chemostat_field(x, np, *params), x0)
        np.testing.assert_allclose(x[i], exact, rtol=3e-5)
    for size in (1e-9, 1e9):
        rescaled = rows | {name: size * rows[name] for name in ("supply", "half", "x0")}
        np.testing.assert_allclose(final(chemostat, rescaled, solver=solver) / size, x, rtol=1e-6)
    np.testing.assert_array_equal(
        final(chemostat, {k: v[3:4] for k, v in rows.items()}, solver=solver)[0], x[3]
    )
