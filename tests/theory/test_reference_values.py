"""The criteria on worked examples."""

import jax
import numpy as np
from pytest import approx
from scipy.optimize import brentq, linprog
from scipy.stats import norm

import jaxeco as je
from tests.catalogue.simulation import Cycle, eigenvalues, run, trace

M, R, T = je.models, je.responses, je.theory
GRID = np.geomspace(0.01, 30, 40)


def near(values, tolerance=1e-6):
    return approx(np.asarray(values)[()], abs=tolerance, nan_ok=True)


def test_interaction_types():
    signs = [(-1, 1), (1, -1), (-1, -1), (1, 1), (0, 1), (-1, 0), (0, 0)]
    kinds = T.interaction_type([[[-1, 2 * a], [b, 1]] for a, b in signs])
    names = "PREDATION PREDATION COMPETITION COOPERATION COMMENSALISM AMENSALISM NONE"
    assert [T.Interaction(kind).name for kind in kinds[:, 0, 1]] == names.split()
    assert np.array_equal(kinds, kinds.mT) and not kinds[:, [0, 1], [0, 1]].any()


def test_roles_can_change_with_the_state():
    jacobians = T.per_capita_jacobian(M.hastings(), [[0.2, 1], [0.8, 1]])
    assert jacobians[0] == near([[-0.7, -0.54], [-0.6, -1]])
    assert list(T.interaction_type(jacobians)[:, 0, 1]) == [
        T.Interaction.COMPETITION,
        T.Interaction.PREDATION,
    ]


def test_volterra():
    params = M.volterra().params
    x = run(M.volterra(), 20).x
    assert T.volterra_invariant(x, **params) == near(-0.349774)
    assert T.volterra_averages(**params) == near([3, 2])
    factors = x ** [0.75, 1] * np.exp(-x * [0.25, 0.5])
    assert np.ptp(factors[:, 0] - factors[:, 1]) == near(0.2, 0.05), "the misprinted difference"


def test_harrison():
    model = M.harrison()
    assert T.harrison_conditions([3, 1.4], GRID, GRID, **model.params).everywhere.hold
    x = run(model, 30).x
    V = T.harrison_lyapunov(x, [3, 1.4], **model.params)
    assert near((x - [3, 1.4] - [3, 1.4] * np.log(x / [3, 1.4])) @ [0.5, 1], 1e-12) == V
    assert (np.diff(V) < 1e-12).all()


def test_kolmogorov_and_waltman():
    model = M.kolmogorov_cycle()
    assert T.kolmogorov_conditions(model, GRID, GRID).hold
    cycle = T.limit_cycle_conditions(model, GRID, GRID)
    assert cycle.hold and "no proof" in repr(cycle)
    assert cycle.equilibrium == near([1.213203, 2.132034])
    assert T.waltman_hopf(model, cycle.equilibrium) == near(0.138149)
    assert T.limit_cycle_conditions(model.replace(speed=0.1), GRID, GRID).failed == (
        "its trace is positive",
    )
    assert not T.limit_cycle_conditions(model.replace(K=0.9), GRID, GRID)[
        "the prey's isocline has one hump"
    ]
    starved = T.kolmogorov_conditions(model.replace(K=0.9), GRID, GRID)
    assert starved.failed == ("f2(x1, 0) turns positive at some L < K",)
    assert np.isnan(starved.equilibrium).all()
    assert T.kolmogorov_conditions(model.replace(interference=0), GRID, GRID).failed == (
        "∂f2/∂x2 < 0",
    )


def test_chains_and_omnivory():
    assert T.chain_mu(**M.food_chain().params) == near(0.933333)
    weights, bound = T.chain_bound(**M.food_chain().params)
    assert [*weights, bound] == near([0.06, 0.12, 0.24, 0.48, 4.8])
    criteria = T.omnivory_criteria(**M.omnivory().params | {"growth": [0.7, 2]})
    assert (criteria.mu[0], criteria.mu0[0], *criteria.nu) == near([-0.1, 0.05, -0.475, 0.825])
    assert list(criteria.persistent) == [True, False]
    r, A = np.array([0.7, -0.3, -0.2]), np.array([[-0.5, -1, -0.2], [0.5, 0, -0.8], [0.1, 0.4, 0]])
    assert T.gard_programme(r, A).margin == near(0.05)
    assert T.gard_programme(1e-3 * r, 1e-3 * A * [1e9, 1, 1e-9]).margin == near(5e-5, 1e-12)


def test_two_competitors():
    result = T.two_competitors(a12=[0.5, 2, 0.5, 2, 1, 1, 1], a21=[0.8, 2, 2, 0.5, 1, 2, 0.5])
    names = "COEXISTENCE BISTABLE FIRST_WINS SECOND_WINS NEUTRAL FIRST_WINS SECOND_WINS"
    assert [T.PairOutcome(code).name for code in result.outcome] == names.split()
    assert result.x[:3] == near([[0.833333, 0.333333], [1 / 3, 1 / 3], [np.nan, np.nan]])


def test_three_competitors():
    goh = T.three_competitors(**M.goh().params)
    assert np.sign(goh.b).tolist() == [[0, -1, 1], [-1, 0, 1], [1, -1, 0]]
    assert (goh.arrangement, goh.verdict) == (T.Arrangement.OTHER, je.Verdict.NOT_PERMANENT)
    strobeck = T.three_competitors(M.strobeck().params["r"], M.strobeck().params["A"])
    assert strobeck.arrangement is T.Arrangement.A3 and strobeck.verdict is je.Verdict.PERMANENT
    assert strobeck.d == near([1 / 3, np.nan, 1 / 3])
    for beta, verdict in {1.1: "PERMANENT", 1.2: "UNDECIDED", 1.3: "NOT_PERMANENT"}.items():
        ring = T.three_competitors(1, -np.array([np.roll([1, 0.8, beta], k) for k in range(3)]))
        assert (ring.arrangement.name, ring.verdict.name) == ("A1", verdict)
    assert T.three_competitors(1, -np.ones((3, 3))).verdict is je.Verdict.UNDECIDED


def test_levin():
    params = M.limiting_factors().params
    A = -params["sensitivity"] @ params["impact"]
    assert list(T.levin_bound([A, A * [1e9, 1, 1e-9], np.diag([-1e9, -1, -1e-9])])) == [2, 2, 3]
    exponents, rate = T.levin_invariant(params["r"], A)
    assert [*exponents, rate] == near([-0.5, -0.5, 1, 0])


def test_chemostat_winner():
    result = T.chemostat_winner(**M.hsu_hubbell_waltman().params | {"S0": [10, 0.9]})
    assert result.break_evens[0] == near([1, 1.5, np.inf])
    assert list(result.winner) == [0, -1]
    assert result.x == near([[1, 4.5, 0, 0], [0.9, 0, 0, 0]])


def test_the_equilibria_of_the_web():
    linear = T.web_equilibria(
        delta=[0.8, 0.4, 0.1], lambda1=0.25, lambda2=0.5, q=R.Linear.break_even_form()
    )
    assert linear.x[linear.stable] == near(
        [[0.25, 0.75, 0, 0], [0.384615, 0.4, 0, 0.215385], [0.5, 0.1, 0.3, 0.1]]
    )
    assert list(linear.surely_permanent) == [False, False, True]

    alpha, delta = (13**0.5 - 2) / 12, np.linspace(0.001, 0.7, 2000)
    delta[:2] = alpha, 33 / 268
    example = T.web_equilibria(delta=delta, lambda1=0.25, lambda2=0.67)
    assert (alpha, example.B[0], example.G[1]) == near([0.133795940, 0, 0], 1e-9)
    assert np.array_equal(
        example.B[1:] > 0, np.polyval([16, 32 * alpha + 8, 8 * alpha - 3], delta[1:]) > 0
    )
    assert np.array_equal(example.exists[:, 4], delta < 33 / 268)
    assert not example.stable[:, 4].any() and not example.surely_permanent.any()


def test_wolkowicz():
    expected = [0.5, 0.05, 0.1, 0.208333, 0.075, 0.066667]
    assert T.wolkowicz_equilibrium(**M.wolkowicz().params).x == near(expected)


def test_mutualists():
    assert T.facultative_outcome(a12=[0.5, 1.25], a21=0.8).x == near([[2.5, 3], [np.nan] * 2])
    may = M.may_mutualism()
    both = T.may_outcome(**may.params | {"benefit": [[0.5, 0.8], [1.5, 0.8]]})
    assert both.x == near([[3.333333, 4.666667], [np.nan] * 2])
    assert T.mutualism_conditions(may, GRID, GRID).hold
    assert T.mutualism_conditions(may.replace(benefit=[1.5, 0.8]), GRID, GRID).failed == (
        "orbits are bounded",
    )
    tests = T.m_matrix_tests([M.mutualists().params["A"], [[-1, 1, 0], [1, -1, 0], [0, 0, -1]]])
    assert tests.minors == near([[1, 0.88, 0.744], [1, 0, 0]])
    assert list(tests.stable) == list(tests.by_inverse) == list(tests.by_weights) == [True, False]


def test_hastings():
    misprinted = M.hastings(d1=1, d2=0.5, d3=0.1, d4=1, d5=3, d6=1)
    assert T.hastings_example_is_stable(**M.hastings().params)
    assert not T.hastings_example_is_stable(**misprinted.params)
    good = T.hastings_conditions(M.hastings(), GRID, GRID)
    assert good.hold and good.equilibrium == near([0.841576, 0.866674])
    assert not T.hastings_conditions(misprinted, GRID, GRID).hold
    assert T.hastings_conditions(M.hastings(), GRID / 100, GRID / 100).failed == (
        "orbits are bounded",
    )
    three_equilibria = M.hastings(d1=0.05, d2=1.2, d3=0, d4=1, d5=1, d6=1)
    assert not T.hastings_conditions(three_equilibria, GRID, GRID)[
        "there is one positive equilibrium"
    ]


def test_clark_hallam():
    strobeck = T.clark_hallam(M.strobeck().params["A"])
    assert strobeck.stability is T.MatrixStability.SOMETIMES and strobeck.feasible
    assert [strobeck.determinant, *strobeck.minors] == near([1 / 9, 1 / 3, -1 / 3, 1 / 3])
    for t, kind, leading in [(7.9, "ALWAYS", -0.00418415), (8.1, "SOMETIMES", 0.00414943)]:
        A = -np.array([[1, t, 0], [0, 1, 1], [1, 0, 1]])
        assert T.clark_hallam(A).stability.name == kind
        assert eigenvalues(M.lotka_volterra(-A.sum(axis=1), A), [1, 1, 1])[-1].real == near(leading)
    # √Δ = Σ √M is enough only where a minor is zero.
    assert (
        T.clark_hallam(-np.array([[1, 8, 0], [0, 1, 1], [1, 0, 1]])).stability.name == "SOMETIMES"
    )
    assert T.clark_hallam(-np.array([[1, 1, 0], [1, 1, 4], [1, 0, 1]])).stability.name == "ALWAYS"


def test_feasibility_and_dominance_against_their_definitions():
    rng = np.random.default_rng(0)
    C = rng.normal(0, 1.2, (300, 3, 3)) * (rng.random((300, 3, 3)) < 0.8)
    C[:, range(3), range(3)] = 1
    feasible = [linprog(np.zeros(3), -c, -np.ones(3), bounds=(1, None)).success for c in C]
    assert list(T.clark_hallam(-C).feasible) == feasible and 20 < sum(feasible) < 280

    def scalable(c):  # some D makes every |c_ij| d_j / d_i < 1
        i, j = np.nonzero(c - np.eye(3))
        return (
            not len(i)
            or linprog(
                np.zeros(3),
                np.eye(3)[j] - np.eye(3)[i],
                -np.log(abs(c[i, j])) - 1e-5,
                bounds=(None, None),
            ).success
        )

    dominant = list(map(scalable, C))
    assert list(T.quasi_weak_dominance(C)) == dominant and 20 < sum(dominant) < 280


def test_niche_overlap():
    C = T.niche_overlap(means=[0, 1, 2], widths=[1, 0.5, 1])
    assert [C[0, 1], C[1, 0], C[0, 2], T.clark_hallam(-C).determinant] == near(
        [0.847895, 0.423948, 0.367879, 0.410217]
    )
    resource = np.linspace(-8, 10, 400)
    curves = norm.pdf(resource, [[0], [1], [2]], [[1], [0.5], [1]]) * [[3], [1], [0.2]]
    assert T.sampled_overlap(curves, resource) == near(C)
    assert T.quasi_weak_dominance(C) and not T.quasi_weak_dominance(np.ones((3, 3)))


def test_schreiber():
    assert np.array(T.schreiber_thresholds([2, 3], 2)) == near([[1 / 4, 1 / 6], [1 / 3, 1 / 5]])
    control = T.founder_control(M.schreiber(a=[[2, 3], [2.5, 0.5]]), ["x1", "x2"])
    assert control.holds and control.capacities == near([0.5, 2])
    assert control.invasion_rates == near([[0, -5], [-0.25, 0]])
    assert not T.founder_control(M.schreiber(a=[[1, 2], [1, 1]]), ["x1", "x2"]).holds

    def ratio(m):
        model = M.schreiber(a=1.5, m=m, g=R.HollingII(1, 2))
        mean = Cycle(trace(model, 3000, [0.5, 0, 0.1, 0], since=2935)).mean[0]
        return T.schreiber_ratio(a=1.5, handling=2, m=m, mean_prey=mean)

    assert [ratio(0.1), ratio(0.13)] == near([0.717964, 1.110075])
    assert brentq(lambda m: ratio(m) - 1, 0.1, 0.13, xtol=1e-8) == near(0.122490)
    assert T.schreiber_ratio(a=1.5, handling=2, m=0.125, mean_prey=0.125 / 0.75) == near(1)


def test_criteria_broadcast_and_transform():
    params = M.food_chain().params
    grid = T.chain_mu(**params | {"growth": [[2], [3]], "death": [params["death"]] * 3})
    assert grid == near([[0.933333] * 3, [1.933333] * 3])
    slope = jax.jit(jax.vmap(jax.grad(lambda c: T.chain_mu(**params | {"crowding": c}))))
    assert np.asarray(slope(np.array([0.5, 1.0]))) == near(-(0.3 + 0.1 * 0.8 / 0.3) / 0.5)
    with jax.enable_x64(False):
        assert T.chain_mu(**params) == near(14 / 15, 1e-14)
