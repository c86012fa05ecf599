"""Every analysis, at its default settings, against SciPy on models from the literature."""

import functools
import inspect
import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import root

import jaxeco as je
from jaxeco._model import is_forced
from tests.published.models import CASES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jaxeco.JaxecoWarning")]


def scaled(name, level):
    """The model's first parameter at `level` times its value."""
    _, _, _, *parameters = inspect.signature(CASES[name].field).parameters.values()
    return {first.name: level * first.default for first in parameters[:1]}


@functools.cache
def built(name):
    """The model, with `level` and a parameter that changes only its pace."""
    case = CASES[name]

    def function(t, x, *, pace=1.0, level=1.0):
        return pace * jnp.asarray(case.field(pace * t, x, jnp, **scaled(name, level)))

    return je.model(*case.names, inflow=case.inflow, x0=case.x0, name=name)(function)


def change(name, x, t=0.0, level=1.0):
    return np.array(CASES[name].field(t, np.asarray(x, dtype=float), np, **scaled(name, level)))


def eigenvalues(name, x, level=1.0):
    """Those at a positive equilibrium, by central differences."""
    steps = 1e-6 * np.diag(x)
    rises = np.array([change(name, x + h, 0, level) - change(name, x - h, 0, level) for h in steps])
    assert (np.abs(change(name, x, 0, level)) < 1e-3 * np.abs(rises).sum(axis=0) + 1e-14 * x).all()
    return np.linalg.eigvals(rises.T / (2e-6 * x))


def reference(name, x0, t1, method="LSODA"):
    """A dense solution, whose second half holds the integrals of the densities."""
    size = len(x0)

    def field(t, y):
        return np.append(change(name, y[:size], t), y[:size])

    least = 1e-16 * max(x0)
    start = np.append(x0, np.zeros(size))
    return solve_ivp(field, (0, t1), start, method, dense_output=True, rtol=1e-11, atol=least).sol


def rare_rates(name, x, t=0.0):
    """Per-capita rates by a complex step, which has no cancellation either."""
    x, field = np.asarray(x, dtype=complex), CASES[name].field
    steps = 1e-150j * np.eye(len(x))
    return np.array([field(t, x + step, np)[i].imag * 1e150 for i, step in enumerate(steps)])


AUTONOMOUS = [name for name in CASES if name != "rinaldi_1993"]


@pytest.mark.parametrize("name", CASES)
def test_runs_and_means(name):
    model, case = built(name), CASES[name]
    t1 = min(case.t1 / 50, 60)
    exact, size = reference(name, case.x0, t1), len(case.x0)
    least, swept = 1e-9 * max(case.x0), je.sweep(model, None, t1, over={"pace": [1.0]})
    for found in (je.solve(model, None, [0, t1]).x[-1], swept.x_final[0]):
        np.testing.assert_allclose(found, exact(t1)[:size], 2e-3, least)
    mean = (exact(t1) - exact(t1 / 2))[size:] / (t1 / 2)
    np.testing.assert_allclose(swept.x_mean[0], mean, 1e-3, least)


@pytest.mark.parametrize("name", CASES)
def test_the_long_run(name):
    model, case = built(name), CASES[name]
    full = je.sweep(model, None, case.t1, over={"pace": [1.0]}).isel(pace=0)
    assert je.Regime(full.regime.item()).name == case.regime
    end, size = full.x_final.values, len(case.x0)
    if case.regime == "CYCLE":
        orbit = je.periodic_orbit(model)
        turn = reference(name, orbit.x, orbit.period, "DOP853")(orbit.period)
        np.testing.assert_allclose(turn, np.append(orbit.x, orbit.x_mean * orbit.period), 1e-6)
        assert orbit.stable and full.period == pytest.approx(orbit.period, 1e-3)
    elif case.regime == "EQUILIBRIUM":
        exact = reference(name, case.x0, case.t1)(case.t1)[:size]
        np.testing.assert_allclose(end, exact, 1e-4, 1e-9 * max(case.x0))
        assert (je.survivors(full) == (exact > 1e-9 * max(case.x0))).all()
    if not is_forced(model):
        early = je.sweep(model, None, case.t1, over={"pace": [1.0]}, until_settled=True).isel(
            pace=0
        )
        assert early.regime == full.regime
        np.testing.assert_allclose(early.period, full.period, 1e-3)
        exponent = je.lyapunov_exponent(model, None, case.t1)
        kind = np.sign(exponent) * (abs(exponent) > 30 / case.t1)
        assert kind == {"EQUILIBRIUM": -1, "CYCLE": 0, "IRREGULAR": 1}[case.regime]


def scipy_equilibria(name, face):
    """The regular ones that hybrid Powell finds in logarithms, from many starts."""
    case, rng = CASES[name], np.random.default_rng(0)
    scale = np.where(case.x0, case.x0, max(case.x0))[face]

    def densities(u):
        x = np.zeros(len(face))
        x[face] = scale * np.exp(np.clip(u, -40, 40))
        return x

    def rates(u):
        return change(name, densities(u) + 1e-200)[face] / densities(u)[face]

    for start in rng.uniform(-5, 5, (60, face.sum())):
        with np.errstate(all="ignore"):
            found = root(rates, start, tol=1e-13)
        if np.abs(found.fun).max() < 1e-11 and np.abs(found.x).max() < 12:
            yield densities(found.x)


@pytest.mark.parametrize("name", AUTONOMOUS)
def test_equilibria(name):
    model = built(name)
    found = je.equilibria(model)
    for face in map(np.array, itertools.product([False, True], repeat=len(model.variables))):
        if face.any() and face[~model.is_species].all():
            for x in scipy_equilibria(name, face):
                assert any(np.allclose(one.x, x, 1e-6, 0) for one in found), x
    for one in (one for one in found if one.x.all()):
        leading = eigenvalues(name, one.x).real.max()
        assert one.eigenvalues[0].real == pytest.approx(leading, 1e-4, 1e-8)
        assert one.stable == (leading < 0)
    mapped = je.stability_map(model, over={"pace": np.geomspace(0.1, 10, 200)})
    assert (mapped.n_equilibria.sum("community") == len(found)).all()
    assert (mapped.n_stable.sum("community") == sum(one.stable for one in found)).all()


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.verdict])
def test_invasion_rates_and_the_verdict(name):
    model = built(name)
    result = je.permanence(model)
    assert result.verdict == CASES[name].verdict
    rates = result.invasion_rates
    for _, row in rates[(rates.kind == "equilibrium") & (rates.rate.abs() < 1e6)].iterrows():
        x = row[[f"x.{variable}" for variable in model.variables]].to_numpy(float)
        with np.errstate(all="ignore"):
            exact = rare_rates(name, x)[model.variables.index(row.invader)]
        if x.any() and np.isfinite(exact):  # ratios of absent species have no one value
            assert abs(row.rate - exact) <= row.error + 1e-12


@pytest.mark.parametrize("name", [name for name in AUTONOMOUS if scaled(name, 1)])
def test_bifurcations(name):
    """Each point is neutral, and stable states come and go only at one, or at infinity."""
    model, levels = built(name), np.linspace(0.6, 1.7, 23)
    result = je.bifurcations(model, "level", (levels[0], levels[-1]))
    points, far = result.points, 1e6 * max(model.x0)
    escapes = [value for one in result.branches for value in one.value[one.x.max(axis=1) > far]]
    events = np.array([*(one.value for one in points), *escapes])
    for point in (one for one in points if one.kind in ("fold", "hopf") and one.x.all()):
        values = eigenvalues(name, point.x, point.value)
        assert np.abs(values.real).min() < 1e-6 * max(1, np.abs(values).max())
    stable = je.stability_map(model, over={"level": levels}).n_stable.values
    for k in np.flatnonzero(np.diff(stable, axis=0).any(axis=1)):
        assert ((levels[k] - 1e-9 <= events) & (events <= levels[k + 1] + 1e-9)).any()


STEADY = [name for name, case in CASES.items() if case.regime == "EQUILIBRIUM" and case.verdict]


@pytest.mark.parametrize("name", STEADY)
def test_basins_and_floors(name):
    model, case = built(name), CASES[name]
    starts = np.array(case.x0) * np.array([[1], [0.6], [0.05]])
    ends = np.array([reference(name, x0, case.t1)(case.t1)[: len(x0)] for x0 in starts])
    found = je.basins(model, None, case.t1, over=je.members({"x0": starts}))
    reached = found.x_mean.isel(attractor=found.basin.values)
    np.testing.assert_allclose(reached, ends, 1e-4, 1e-9 * max(case.x0))
    if case.verdict == je.Verdict.PERMANENT:
        floor = np.array(list(je.persistence_floor(model).log10_min.values()))
        assert (floor <= np.log10(ends.min(axis=0)[model.is_species]) + 1e-4).all()
        assert np.isfinite(floor).all()


def can_lose_one(name):
    case = CASES[name]
    return case.verdict == je.Verdict.PERMANENT and len(case.names) > len(case.inflow) + 1


@pytest.mark.parametrize("name", list(filter(can_lose_one, STEADY)))
def test_removals(name):
    model, case = built(name), CASES[name]
    whole, size = reference(name, case.x0, case.t1)(case.t1)[: len(case.x0)], len(case.x0)
    for removed, row in je.removals(model).iterrows():
        start = np.where(np.array(case.names) == removed, 0, whole)
        absent = np.where(start > 0, 0, 1e-200)  # keeps 0/0 out of ratios
        ends = solve_ivp(
            lambda t, x, absent=absent: (
                change(name, np.maximum(x, 0) + absent + 1e-250) * (absent == 0)
            ),
            (0, case.t1),
            start,
            "LSODA",
            rtol=1e-9,
            atol=1e-14 * max(case.x0),
        ).y[:size, -1]
        means = row[[f"x.{variable}" for variable in case.names]].to_numpy(float)
        np.testing.assert_allclose(means, ends, 1e-4, 1e-7 * max(case.x0))


@pytest.mark.parametrize("name", [name for name in CASES if scaled(name, 1)])
def test_a_fit_to_scipys_solution_recovers_the_parameter(name):
    case = CASES[name]
    ts = np.linspace(0, min(case.t1 / 200, 10), 21)
    exact = reference(name, case.x0, ts[-1])(ts)[: len(case.x0)].T
    noise = np.random.default_rng(0).lognormal(0, 1e-3, exact.shape)
    data = pd.DataFrame(exact * noise, ts, case.names).iloc[1:]
    found = je.fit(built(name).replace(level=1.1), data, free=["level"], x0=case.x0, t0=0, starts=4)
    assert found.model.params["level"] == pytest.approx(1, abs=0.02)
