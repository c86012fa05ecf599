"""Situations in which ODE tools go wrong. Values are closed forms, or SciPy at 1e-12."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je

SOLVERS = {"default": None, "tsit5": je.solvers.Tsit5(), "rodas": je.solvers.Rodas5P()}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
both_solvers = pytest.mark.parametrize("solver", [None, SOLVERS["rodas"]], ids=["default", "rodas"])
UNITS = [(1.0, 1.0), (1e-9, 1e3), (1e9, 1e-3), (1e-9, 1e-3), (1e9, 1e3)]


def with_units(model):
    """The model with densities multiplied by `size` and times by `tick`."""

    def scaled(t, x, *, size, tick, **params):
        return size / tick * jnp.asarray(model.function(t / tick, x / size, **params))

    params = model.params | {"size": np.float64(1), "tick": np.float64(1)}
    return dataclasses.replace(model, function=scaled, params=params, arguments=tuple(params))


@with_units
@je.model("x1", "x2", "x3")
def may_leonard(t, x):
    return x * (1 - x - 0.8 * jnp.roll(x, -1) - 1.3 * jnp.roll(x, -2))


@every_solver
def test_rare_is_not_extinct_in_any_units(solver):
    for size, tick in UNITS:
        model = may_leonard.replace(size=size, tick=tick)
        ts = tick * np.array([0, 3000, 20000])
        solution = je.solve(model, size * np.array([0.6, 0.6, 0.1]), ts, solver=solver)
        expected = [[-113.1035, -11.5312, 0], [0, -622.225, -237.981]]
        np.testing.assert_allclose(solution.log10_x[1:] - np.log10(size), expected, atol=0.01)


def test_no_member_of_the_chemostat_grid_fails_or_turns_negative():
    over = {"delta": np.geomspace(0.014, 0.8, 64), "lambda2": np.linspace(0.3, 0.95, 64)}
    result = je.sweep(je.models.chemostat_web(), None, 200, over=over, keep=["x_final"])
    assert (result.status == je.Status.OK).all()
    assert (result.x_final > 0).all()
    np.testing.assert_allclose(result.x_final.sum("state"), 1, atol=1e-4)


@je.model("B1", "B2", "B3")
def two_consumers(t, x, *, y2=7.992, y3=8.0):
    b1, b2, b3 = x
    f2, f3 = (0.314 * y * b * b1**2 / (0.25 + b1**2) for y, b in ((y2, b2), (y3, b3)))
    return b1 * (1 - b1) - f2 - f3, f2 - 0.314 * b2, f3 - 0.314 * b3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "rtol"),
    [(None, 1e-6), (None, 1e-3), (SOLVERS["tsit5"], 1e-8), (diffrax.Kvaerno5(), 1e-6)],
    ids=["default", "loose", "tsit5", "kvaerno5"],
)
def test_absent_stays_absent(solver, rtol):
    options = {"ts": np.linspace(0, 1e5, 11), "keep": ["growth"], "solver": solver, "rtol": rtol}
    result = je.sweep(two_consumers, [0.1, 0, 0.2], 1e5, over={"y3": [8.0]}, **options).squeeze()
    assert (result.x.sel(state="B2") == 0).all()
    np.testing.assert_allclose(result.x[-1], [0.188982, 0, 0.488114], atol=max(2e-6, 3 * rtol))
    assert result.growth.sel(state="B2") == pytest.approx(-0.000314, abs=1e-6)


@with_units
@je.model("B", "I", "T")
def fractional(t, x, *, hill=1.2):
    basal, middle, top = x

    def f(z):
        return z**hill / (80**hill + z**hill)

    return (
        0.3 * basal * (1 - basal / 700) - 1.8 * middle * f(basal) / 0.66,
        middle * (1.8 * f(basal) - 0.18) - 0.6 * top * f(middle) / 0.85,
        top * (0.6 * f(middle) - 0.06),
    )


@every_solver
def test_fractional_powers_in_any_units(solver):
    for size, tick in UNITS:
        model, x0 = fractional.replace(size=size, tick=tick), size * np.array([155, 107, 93])
        final = je.solve(model, x0, [0, 1000 * tick], solver=solver).x[-1]
        np.testing.assert_allclose(final / size, [569.07, 12.820, 265.87], rtol=0.005)


@pytest.mark.slow
def test_fractional_powers_have_gradients_even_when_a_species_is_absent():
    def final(hill, x0):
        return je.solve(fractional.replace(hill=hill), x0, [0, 100], rtol=1e-9).x[-1].sum()

    for x0 in ([155.0, 107, 93], [155.0, 0, 93]):
        slope = (final(1.2 + 1e-4, x0) - final(1.2 - 1e-4, x0)) / 2e-4
        assert jax.grad(final)(1.2, x0) == pytest.approx(float(slope), rel=1e-4, abs=1e-4)


@with_units
@je.model("x1", "x2")
def obligate(t, x):
    return x[0] * (x[1] - 1), x[1] * (x[0] - 1)


@every_solver
def test_blow_up_is_found_promptly_in_any_units(solver):
    for size, tick in UNITS:
        with pytest.warns(je.JaxecoWarning, match="UNBOUNDED"):
            model = obligate.replace(size=size, tick=tick)
            solution = je.solve(model, [2 * size] * 2, tick * np.array([0, 0.5, 10]), solver=solver)
        assert solution.status == je.Status.UNBOUNDED
        assert solution.t_end / tick == pytest.approx(np.log(2), abs=1e-5)
        assert solution.steps < 1000
        assert solution.x[1, 0] / size == pytest.approx(1 / (1 - np.exp(0.5) / 2), rel=1e-4)
        assert np.isnan(solution.x[2]).all()


def test_blow_up_leaves_other_members_untouched():
    def sweep(starts):
        return je.sweep(obligate, None, 10, over=je.members({"x0": starts}), keep=["x_final"])

    with pytest.warns(je.JaxecoWarning, match="1 of 3 members .* UNBOUNDED") as caught:
        mixed = sweep([[3, 0.1], [2, 2], [0.5, 0.5]])
    assert len(caught) == 1
    assert mixed.status.values.tolist() == [0, je.Status.UNBOUNDED, 0]
    assert np.isnan(mixed.x_final[1]).all()
    np.testing.assert_array_equal(mixed.x_final[[0, 2]], sweep([[3, 0.1], [0.5, 0.5]]).x_final)


@with_units
@je.model("S", "x1", "x2", inflow=["S"])
def uptake(t, x, *, D=0.5, k=1e-4):
    s, x1, x2 = x
    p1, p2 = s / (k + s), 1.5 * s / (3 * k + s)
    return D * (1 - s) - x1 * p1 - x2 * p2, x1 * (p1 - D), x2 * (p2 - D)


def radau(D, k):
    def field(t, y):
        s, (x1, x2) = y[0], np.exp(y[1:])
        p1, p2 = s / (k + s), 1.5 * s / (3 * k + s)
        return D * (1 - s) - x1 * p1 - x2 * p2, p1 - D, p2 - D

    y0, atol = [1, *np.log([0.01, 0.01])], [1e-16, 1e-9, 1e-9]
    y = solve_ivp(field, (0, 100), y0, method="Radau", rtol=1e-9, atol=atol).y[:, -1]
    return np.array([y[0], *np.exp(y[1:])])


@pytest.mark.slow
def test_stiff_uptake_grid():
    over = {"D": np.linspace(0.1, 0.9, 64), "k": np.geomspace(1e-6, 1e-3, 32)}
    result = je.sweep(
        uptake, [1, 0.01, 0.01], 100, over=over, keep=["x_final", "log10_min"], transient=0
    )
    assert (result.status == je.Status.OK).all()
    assert np.isfinite(result.log10_min).all()
    np.testing.assert_allclose(
        result.x_final.sum("state"), 1 + 0.02 * np.exp(-100 * result.D + 0 * result.k), atol=1e-5
    )
    for i, j in [(0, 0), (63, 0), (0, 31), (63, 31), (20, 9), (41, 22)]:
        member = result.isel(D=i, k=j)
        np.testing.assert_allclose(member.x_final, radau(over["D"][i], over["k"][j]), rtol=1e-4)


@pytest.mark.slow
def test_only_the_stiff_members_of_a_sweep_use_the_stiff_solver():
    over = {"k": [1e-6, 0.3, 1e-4, 1.0]}
    result = je.sweep(uptake, [1, 0.01, 0.01], 100, over=over, keep=["x_final"])
    stiff, explicit = je.SolverKind.ROSENBROCK, je.SolverKind.TAYLOR
    assert result.solver.values.tolist() == [stiff, explicit, stiff, explicit]


def test_mild_stiffness_is_handed_over_and_a_few_short_steps_are_not():
    mild = je.solve(uptake.replace(D=0.5, k=4e-3), [1, 0.01, 0.01], [0, 100])
    assert mild.solver == je.SolverKind.ROSENBROCK
    np.testing.assert_allclose(mild.x[-1], radau(0.5, 4e-3), rtol=1e-5)
    over = {"delta": np.geomspace(0.014, 0.022, 16), "lambda2": [0.3]}
    cycling = je.sweep(je.models.chemostat_web(), None, 5000, over=over, rtol=1e-5, keep="x_final")
    assert (cycling.solver == je.SolverKind.TAYLOR).all()


def test_stiff_uptake_in_any_units():
    expected = radau(0.5, 1e-5)
    for size, tick in UNITS:
        model = uptake.replace(k=1e-5, size=size, tick=tick)
        solution = je.solve(model, size * np.array([1, 0.01, 0.01]), [0, 100 * tick])
        assert solution.solver == je.SolverKind.ROSENBROCK
        assert solution.steps < 1000
        np.testing.assert_allclose(solution.x[-1] / size, expected, rtol=1e-4)


@pytest.mark.slow
def test_stiff_solve_under_jit_and_grad():
    def log_s(k):
        solution = je.solve(uptake.replace(k=k), [1, 0.01, 0.01], [0, 100])
        return jnp.log(solution.x[-1, 0]), solution.solver

    slope, solver = jax.jit(jax.grad(log_s, has_aux=True))(1e-5)
    assert solver == je.SolverKind.ROSENBROCK
    expected = np.log(radau(0.5, 1.01e-5)[0] / radau(0.5, 0.99e-5)[0]) / 2e-7
    assert slope == pytest.approx(expected, rel=1e-3)


@every_solver
@pytest.mark.parametrize("inflow", [[], ["u"]], ids=["species", "inflow"])
def test_a_pulse_at_the_start(solver, inflow):
    decay = je.model("u", inflow=inflow)(lambda t, x: -x)
    dosed = decay.with_pulses(je.Pulse(at=[0, 24, 48, 72], add={"u": 10}))
    solution = je.solve(dosed, [10], [0, 24, 48, 72, 73], solver=solver)
    np.testing.assert_allclose(solution["u"], [20, 10, 10, 10, 10 / np.e], atol=1e-5)


@every_solver
@pytest.mark.parametrize("inside", [lambda t: (t >= 5) & (t < 6), lambda t: (t > 5) & (t <= 6)])
def test_a_brief_inflow(solver, inside):
    brief = je.model("N", inflow=["N"], breaks=[5, 6])(lambda t, x: inside(t) - 0.2 * x)
    assert je.solve(brief, [1], [0, 10], solver=solver).x[-1, 0] == pytest.approx(
        0.542583, abs=2e-6
    )


@both_solvers
def test_serial_dilution(solver):
    flask = je.model("x")(lambda t, x: x * (1 - x)).with_pulses(je.Pulse(every=8, multiply=0.01))
    result = je.sweep(flask, [1], 800, over={"x0.x": [0.01, 0]}, solver=solver).squeeze("state")
    assert result.x_max[0] == pytest.approx(0.966778, abs=2e-6)
    assert result.x_final[0] == pytest.approx(0.00966778, rel=1e-5)
    np.testing.assert_allclose(result.growth, [0, 0.424354], atol=1e-6)
    assert result.regime[0] == je.Regime.CYCLE
    assert result.period[0] == pytest.approx(8, abs=1e-4)


@with_units
@je.model("x", "y")
def atto_fox(t, x):
    return x[0] * (2 - 0.5 * x[1]), x[1] * (0.2 * x[0] - 0.6)


@every_solver
def test_extinction_threshold_in_any_units(solver):
    ts = np.linspace(0, 40, 81)
    for size, tick in UNITS:
        model, x0 = atto_fox.replace(size=size, tick=tick), size * np.array([50, 20])
        lost = je.solve(model, x0, tick * ts, solver=solver, extinct_below=1e-3 * size)
        assert lost.t_lost[0] / tick == pytest.approx(0.740101, abs=2e-6)
        assert (lost["x"][2:] == 0).all()
        assert (lost["x"][:2] > 0).all()


def test_without_a_threshold_the_prey_returns():
    prey = je.solve(atto_fox, [50, 20], np.linspace(0, 40, 401))["x"]
    assert 1e-10 < prey.min() < 1e-8
    assert prey[prey[:200].argmin() :].max() > 10
