"""Invasion rates and verdicts on equilibria, cycles and chaos of models that are not linear."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco import Verdict, models
from jaxeco._states._stability import WORTH_A_KERNEL

YES, NO, UNDECIDED = Verdict.PERMANENT, Verdict.NOT_PERMANENT, Verdict.UNDECIDED
WEB = models.chemostat_web()


@pytest.mark.parametrize(
    ("delta", "at_equilibrium", "on_cycle", "period"),
    [
        (0.13, -0.0121180, -0.0157251, 4.917454),
        (0.12, 0.00563154, -0.00703029, 4.968903),
        (0.014, 0.242215, 0.221309, 17.488832),
    ],
)
def test_rates_on_an_unstable_equilibrium_and_its_cycle(delta, at_equilibrium, on_cycle, period):
    rates = je.invasion_rates(WEB.replace(delta=delta), ["x1", "y"])
    assert rates[["kind", "stable", "invader"]].values.tolist() == [
        ["equilibrium", False, "x2"],
        ["cycle", True, "x2"],
    ]
    np.testing.assert_allclose(rates.rate, [at_equilibrium, on_cycle], rtol=5e-6)
    assert rates.period[1] == pytest.approx(period, abs=2e-6)
    assert rates.error.max() < 1e-5


def test_equilibria_mislead():
    result = je.permanence(WEB.replace(delta=0.12))
    assert (result.verdict, result.proof, result.acyclic) == (NO, False, True)
    assert result.end_states == (frozenset({"x1", "y"}),)
    assert "cycle of x1+y" in result.evidence and "numerical" in result.evidence
    assert list(map(result.label, result.communities)) == ["none", "x1", "x2", "x1+y", "x1+x2+y"]


def test_threshold_of_the_web():
    threshold = je.persistence_threshold(WEB, "delta", (0.05, 0.2))
    assert threshold == pytest.approx(0.112892829, abs=2e-6)
    assert je.permanence(WEB.replace(delta=0.112892829)).verdict == UNDECIDED
    with pytest.raises(je.InputError, match=r"NOT_PERMANENT at delta = 0\.2 and NOT_PERMANENT at"):
        je.persistence_threshold(WEB, "delta", (0.2, 0.3))


def test_map_of_the_web_agrees_with_long_runs_of_the_chain():
    over = {"delta": np.geomspace(0.014, 0.8, 12), "lambda2": np.linspace(0.3, 0.95, 6)}
    result, K = je.persistence_map(WEB, over=over), (13**0.5 - 2) / 6

    def chain(t, u, delta):
        x1, y = np.exp(np.minimum(u[:2], 0))
        S, attack = 1 - x1 - y, (K + delta) / (delta * (K + x1))
        return [4 * S - 1 - y * attack, x1 * attack - 1, *(3 * S / (2 * over["lambda2"] + S) - 1)]

    for delta in over["delta"][:-1]:
        ts, start = np.linspace(150, 450, 3001), [np.log(delta), -2, *[0] * 6]
        path = solve_ivp(chain, (0, 450), start, "DOP853", ts, args=(delta,), rtol=1e-7, atol=1e-7)
        rate, row = np.polyfit(ts, path.y[2:].T, 1)[0], result.sel(delta=delta)
        np.testing.assert_array_equal(row.verdict, np.where(rate > 0, YES, NO))
        np.testing.assert_array_equal(row.end_state, np.where(rate > 0, "x1+x2+y", "x1+y"))
        np.testing.assert_allclose(row.margin[rate < 0.02], rate[rate < 0.02], atol=2e-3)
    assert (result.end_state[-1] == "x1").all()


def test_residents_that_do_not_coexist():
    with pytest.warns(je.JaxecoWarning, match="left with x1"):
        assert je.invasion_rates(WEB, ["x1", "x2"]).empty
    rates = je.invasion_rates(WEB, [[], ["x2"]]).set_index(["residents", "invader"]).rate
    assert rates["none", "x1"] == pytest.approx(3)
    assert rates["x2", "x1"] == pytest.approx(4 * 0.67 - 1)


@je.model("x1", "x2", "y1", "y2")
def holling(t, x, *, a=1.5, b=2.0, m=0.1, unit=1.0, pace=1.0):
    x1, x2, y1, y2 = x / unit
    g1, g2 = x1 / (1 + b * x1), x2 / (1 + b * x2)
    change = x1 * (1 - x1 - a * x2) - y1 * g1, x2 * (1 - x2 - a * x1) - y2 * g2
    return unit * pace * jnp.stack([*change, y1 * (g1 - m), y2 * (g2 - m)])


@pytest.mark.slow
def test_heteroclinic_cycle_between_limit_cycles():
    assert je.persistence_threshold(holling, "m", (0.1, 0.14)) == pytest.approx(0.12249, abs=2e-6)
    result = je.permanence(holling.replace(m=0.13))
    assert (result.verdict, result.weak, result.strong) == (NO, True, False)
    assert f"{1.110075**2:.4g} times" in result.evidence


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "pace"), [(1e-9, 1e3), (1e9, 1e-3)])
def test_units_do_not_matter(unit, pace):
    model = holling.replace(unit=unit, pace=pace)
    result = je.persistence_map(model, over={"m": [0.1, 0.124, 0.3]})
    assert result.verdict.values.tolist() == [YES, NO, NO]
    cycle = je.invasion_rates(model, ["x1", "y1"]).query("kind == 'cycle' and invader == 'x2'")
    assert cycle.rate.item() == pytest.approx(pace * (1 - 1.5 * 0.173022), rel=1e-5)
    assert cycle.period.item() == pytest.approx(29.311579 / pace, rel=1e-6)


@pytest.mark.slow
def test_removing_a_predator_leaves_only_its_prey():
    result = je.removals(holling)
    assert result.remains.to_dict() == {
        "x1": {"x2", "y2"},
        "x2": {"x1", "y1"},
        "y1": {"x1"},
        "y2": {"x2"},
    }
    assert result.lost["y1"] == {"x2", "y2"}
    assert result.outcome.tolist() == ["cycle", "cycle", "equilibrium", "equilibrium"]
    assert result.return_rate["y1"] == pytest.approx(1 / 3 - 0.1)
    with pytest.warns(je.JaxecoWarning, match="even if none is removed"):
        assert je.removals(holling.replace(m=0.3)).remains["y1"] == {"x1"}


@pytest.mark.slow
def test_wolkowicz_removals():
    result = je.removals(models.wolkowicz()).filter(like="x.")
    np.testing.assert_allclose(result.loc["y2"], [0.3, 0.05, 0.625, 0, 0.025, 0])
    np.testing.assert_allclose(result.loc["y1"], [0.2, 0.8, 0, 0, 0, 0])


@pytest.mark.slow
def test_floors():
    floor = je.persistence_floor(holling.replace(a=2, b=0, m=0.2))
    assert (floor.persistence, floor.permanence.proof) == ("uniform", True)
    assert floor.log10_min["x1"] == pytest.approx(-3.204367, abs=1e-4)
    floor = je.persistence_floor(holling.replace(m=0.13))
    assert (floor.persistence, floor.log10_floor) == ("weak", -np.inf)
    assert je.persistence_floor(WEB.replace(delta=0.014)).log10_min == pytest.approx(
        {"x1": -6.135476, "x2": -0.605772, "y": -4.159544}, abs=1e-3
    )
    floor = je.persistence_floor(WEB.replace(delta=0.12))
    assert floor.persistence == "none"
    assert floor.log10_min == pytest.approx(
        {"x1": -1.318404, "x2": -np.inf, "y": -0.90262}, abs=1e-3
    )


IDENTITY = np.eye(4)


@je.model("x1", "x2", "x3", "x4")
def slowed(t, x, *, r=(1.0,) * 4, A=-IDENTITY):
    """The orbits of a Lotka-Volterra model, at a pace that hides what it is."""
    return x * (r + A @ x) / (1 + 0.1 * x.sum())


@pytest.mark.slow
def test_numerical_verdicts_agree_with_proofs():
    rng = np.random.default_rng(1)
    r, A = np.ones((120, 4)), -rng.uniform(0, 1.1, (120, 4, 4))
    A[:, range(4), range(4)] = -1
    A[:40, :3, :3] = [[-1, -0.6, -1.4], [-1.4, -1, -0.6], [-0.6, -1.4, -1]]
    A[:40, :3] *= rng.uniform(0.9, 1.1, (40, 3, 4))
    A[80:, 3], r[80:, 3] = rng.uniform(0, 2, (40, 4)) * [1, 1, 1, 0], -0.3
    over = je.members({"r": r, "A": A})
    proved = je.persistence_map(models.lotka_volterra(r[0], A[0]), over=over)
    found = je.persistence_map(slowed, over=over)
    assert (proved.attrs["evidence"], found.attrs["evidence"]) == ("proof", "numerical")
    decided = (found.verdict != UNDECIDED).values
    np.testing.assert_array_equal(found.verdict[decided], proved.verdict[decided])
    assert decided.mean() > 0.95
    assert len(np.unique(found.reason)) >= 4


@pytest.mark.slow
def test_unbounded_growth():
    pair = -np.eye(4)
    pair[0, 1] = pair[1, 0] = 1.5
    result = je.permanence(slowed.replace(A=pair))
    assert (result.verdict, result.bounded) == (NO, False)
    # Only the boundary is unbounded here: x2 keeps x1 in check.
    pair[:2, :2] = [[0, -1], [1, -1]]
    assert je.permanence(slowed.replace(A=pair, r=[1, -1, 1, 1])).verdict == UNDECIDED


def hastings_powell(x, y, z):
    eaten, hunted = 5 / (1 + 3 * x), 0.1 / (1 + 2 * y)
    return 1 - x - eaten * y, eaten * x - hunted * z - 0.4, hunted * y - 0.01


@je.model("x", "y", "z", "w", per_capita=True)
def chaos(t, v, *, need=0.5):
    return *hastings_powell(*v[:3]), v[0] - need - v[3]


@pytest.mark.slow
def test_chaotic_residents():
    def field(t, u):
        return [*hastings_powell(*np.exp(u[:3])), np.exp(u[0])]

    path = solve_ivp(
        field, (0, 31_000), [-0.2, -2, 2.2, 0], "LSODA", [1000, 31_000], rtol=1e-7, atol=1e-7
    )
    mean_x = np.diff(path.y[3]).item() / 30_000
    rates = je.invasion_rates(chaos, ["x", "y", "z"]).set_index("kind")
    assert rates.rate["irregular"] == pytest.approx(mean_x - 0.5, abs=4e-3)
    assert 1e-4 < rates.error["irregular"] < 3e-3
    # At 0.741 typical orbits are invaded, but those near some unstable cycles are not.
    result = je.persistence_map(chaos, over={"need": [0.5, 0.741, 0.77]})
    assert result.verdict.values.tolist() == [YES, UNDECIDED, NO]


@je.model("u", "v", "w", per_capita=True)
def rings(t, x, *, c=-0.01):
    """In logarithms, a stable focus, an unstable circle and a stable one. w does worst between."""
    a, b = jnp.log(x[0]), jnp.log(x[1])
    square = a * a + b * b
    outwards = (square - 0.25) * (1 - square) / (1 + square**2)
    return a * outwards - b, b * outwards + a, c + (square - 0.25) ** 2 / (1 + square**2) - x[2]


@pytest.mark.slow
def test_the_unstable_cycle_between_two_attractors_is_found():
    rates = je.invasion_rates(rings, ["u", "v"]).sort_values("rate")
    np.testing.assert_allclose(rates.rate, [-0.01, 0.0525, 0.27125], atol=1e-6)
    assert rates.stable.tolist() == [False, True, True]


@je.model("prey", "predator")
def ratio_dependent(t, x, *, attack=0.8):
    prey, predator = x
    eaten = prey * predator / (prey + predator)
    return prey * (1 - prey) - attack * eaten, eaten - 0.3 * predator


@pytest.mark.slow
def test_rates_that_depend_on_the_ratio_of_absent_species():
    # Above 1, orbits with few prey for each predator end at the origin.
    result = je.persistence_map(ratio_dependent, over={"attack": [0.8, 1.35]})
    assert result.verdict[0] == YES
    assert result.verdict[1] != YES


@je.model("food", "u", "v", per_capita=True)
def armstrong_mcgehee(t, x):
    food, u, v = x
    attack = 0.5 / (50 + food)
    grazing = attack * u / 0.3 + 0.003 * v / 0.33
    return 0.1 * (1 - food / 300) - grazing, attack * food - 0.1, 0.003 * food - 0.11


@pytest.mark.slow
def test_coexistence_on_a_cycle_is_not_permanence():
    result = je.permanence(armstrong_mcgehee)
    assert (result.verdict, result.end_states) == (NO, (frozenset({"food", "u", "v"}),))
    assert "unstable equilibrium of food+u" in result.evidence
    assert result.margin == pytest.approx(0.003 * 12.5 - 0.11)


def test_a_large_design_gives_what_a_small_part_of_it_does():
    """The signs of eigenvalues come from a kernel in the one, and from LAPACK in the other."""
    model, K = je.models.rosenzweig_macarthur(), np.geomspace(0.05, 10, WORTH_A_KERNEL)
    large, small = (je.persistence_map(model, over={"K": K[::step]}) for step in (1, 8))
    assert np.unique(small.verdict).size > 1
    for name in ("verdict", "end_state"):
        np.testing.assert_array_equal(large[name][::8], small[name])
    np.testing.assert_allclose(large.margin[::8], small.margin, rtol=1e-9)
    large, small = (
        je.sweep(model, None, 2000, over={"K": K[::step]}, until_settled=True) for step in (1, 8)
    )
    assert small.t_end.median() < 1000
    np.testing.assert_array_equal(large.t_end[::8], small.t_end)
