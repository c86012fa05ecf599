"""Each criterion against the engine, on random parameters away from the criterion's boundary."""

import equinox as eqx
import jax
import numpy as np
import pytest
from pytest import approx

import jaxeco as je
from tests.catalogue.simulation import Cycle, eigenvalues, limit, rates, run, trace

M, R, T = je.models, je.responses, je.theory
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The run stopped.*UNBOUNDED")]

DRAWS, KEPT = 2000, 200
ALONE = [0.5, 0, 0.1, 0]
GRID = np.geomspace(0.01, 30, 40)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def draw(rng, **ranges):
    """Uniform values from (low, high, *shape)."""
    return {
        name: rng.uniform(low, high, (DRAWS, *shape))
        for name, (low, high, *shape) in ranges.items()
    }


def cases(model, params, clear=True, kinds=None):
    """KEPT of the draws that are `clear`, as (index, model), with each of `kinds` in turn."""
    index = np.flatnonzero(np.broadcast_to(clear, DRAWS))
    if kinds is not None:
        groups = [index[kinds[index] == kind] for kind in np.unique(kinds)]
        assert len(groups) > 1 and min(map(len, groups)) >= 5, "every outcome must be tested"
        turn = np.concatenate([np.arange(len(group)) for group in groups])
        index = np.concatenate(groups)[np.argsort(turn, kind="stable")]
    assert len(index) >= KEPT
    return [(i, model.replace(**{k: v[i] for k, v in params.items()})) for i in index[:KEPT]]


def with_diagonal(A, value):
    return np.where(np.eye(A.shape[-1], dtype=bool), value, A)


def test_volterra(rng):
    params = draw(
        rng, growth=(0.8, 1.5), attack=(0.3, 0.7), death=(0.5, 1), gain=(0.2, 0.4), harvest=(0, 0.4)
    )
    means, orbits = T.volterra_averages(**params), []
    for i, model in cases(M.volterra(), params):
        orbits.append(trace(model, 30))
        assert Cycle(orbits[-1]).mean == approx(means[i], rel=1e-5)
    H = T.volterra_invariant(
        [o.x for o in orbits], **{k: v[:KEPT, None] for k, v in params.items()}
    )
    assert np.ptp(H, axis=1).max() < 1e-6


def test_harrison(rng):
    params = draw(
        rng,
        **{"growth.capacity": (1.2, 6), "response.handling": (0.05, 1), "loss.slope": (0.2, 0.5)},
    )
    K, handling, death = params.values()
    base = M.harrison(response=R.HollingII(1, 1), gain=R.Linear(0.5))
    prey = 2 * death
    x = np.stack([prey, (1 - prey / K) * (1 + handling * prey)], axis=1)
    trace = prey * (handling * (1 - prey / K) / (1 + handling * prey) - 1 / K)
    chosen = cases(base, params, abs(trace) > 0.02, trace < 0)
    verdicts = []
    for i, model in chosen:
        local, everywhere = T.harrison_conditions(x[i], GRID, GRID, **model.params)
        verdicts.append(everywhere.hold)
        orbit = run(model, 2000, 1.01 * x[i] if not everywhere else None, since=1900)
        assert local.hold == np.allclose(orbit.x, x[i], rtol=1e-4)
    assert 20 < sum(verdicts) < KEPT / 2


def test_kolmogorov_and_waltman(rng):
    params = draw(rng, speed=(0.02, 1), K=(4, 10), interference=(0.05, 0.3), death=(0.3, 0.5))
    kinds = []
    for i in range(DRAWS):
        model = M.kolmogorov_cycle().replace(**{k: v[i] for k, v in params.items()})
        cycle = T.limit_cycle_conditions(model, GRID, GRID)
        growth = eigenvalues(model, cycle.equilibrium)[-1].real
        if abs(growth) < 0.005:
            continue
        assert T.kolmogorov_conditions(model, GRID, GRID).hold
        settles = np.allclose(
            run(model, 4000, 1.01 * cycle.equilibrium, since=3800).x, cycle.equilibrium, rtol=1e-4
        )
        assert cycle.hold != settles
        if cycle.hold:
            at_hopf = model.replace(
                speed=model.params["speed"] * T.waltman_hopf(model, cycle.equilibrium)
            )
            assert eigenvalues(at_hopf, cycle.equilibrium).real == approx(0, abs=1e-9)
        kinds.append(settles)
        if len(kinds) == KEPT:
            break
    assert len(kinds) == KEPT and 20 < sum(kinds) < KEPT - 20


def test_chain(rng):
    params = draw(
        rng,
        growth=(0.5, 2),
        crowding=(0.3, 1),
        death=(0.1, 0.4, 3),
        attack=(0.5, 1, 3),
        gain=(0.3, 0.8, 3),
    )
    mu, ceiling = T.chain_mu(**params), T.chain_bound(**params)
    for i, model in cases(M.food_chain(), params, abs(mu) > 0.1, mu > 0):
        x = run(model, 2000, since=1500).x
        assert (x[:, -1].min() > 1e-4) == (mu[i] > 0)
        assert (x @ ceiling.weights[i]).max() <= ceiling.bound[i]


def test_omnivory(rng):
    params = draw(rng, **{k: (0.6 * v, 1.8 * v) for k, v in M.omnivory(growth=1.2).params.items()})
    alone = params["crowding"] * params["death2"] / params["gain21"]
    params["growth"] = np.maximum(params["growth"], 1.2 * alone)  # x2 must live on x1
    mu, mu0, nu, persistent = T.omnivory_criteria(**params)
    assert (mu0 > mu).all()
    for i, model in cases(M.omnivory(), params, (abs(mu0) > 0.05) & (abs(nu) > 0.05), persistent):
        # Where both can be lost, only a rare start shows it.
        ends = [run(model, 4000, x0, since=3500).x.min() for x0 in ([1, 0.3, 1e-9], [1, 1e-9, 0.3])]
        assert (min(ends) > 1e-9) == persistent[i]


def test_gard(rng):
    losses, gains, deaths, growth = draw(
        rng, a=(0.1, 1, 4, 4), b=(0.2, 0.8, 4, 4), c=(0.1, 0.5, 3), d=(0.5, 2, 1)
    ).values()
    A = np.tril(gains * losses.mT, -1) - np.triu(losses, 1)
    A[:, 0, 0] = -0.5
    r = np.concatenate([growth, -deaths], axis=1)
    margin = np.full(DRAWS, np.nan)
    margin[:700], weights = T.gard_programme(r[:700], A[:700])
    assert (weights >= 0).all() and (
        np.einsum("ni,nik->nk", weights, A[:700])[:, :-1] > -1e-9
    ).all()
    for _, model in cases(M.lotka_volterra(r[0], A[0]), {"r": r, "A": A}, margin > 0.05):
        assert run(model, 2000, since=1000).x[:, -1].max() > 1e-3


def test_two_competitors(rng):
    params = draw(rng, a12=(0, 2), a21=(0, 2), rho=(0.5, 2))
    outcome, x = T.two_competitors(**params)
    clear = (abs(params["a12"] - 1) > 0.05) & (abs(params["a21"] - 1) > 0.05)
    for i, model in cases(M.competition(), params, clear, outcome):
        first, second = [1, 0], [0, 1]
        expected = [(x[i], x[i]), (first, first), (second, second), (first, second)][outcome[i]]
        ends = limit(model, 1000, [1, 1e-6]), limit(model, 1000, [1e-6, 1])
        assert np.array(ends) == approx(np.array(expected), abs=1e-6)


def test_three_competitors(rng):
    A = -with_diagonal(rng.uniform(0, 1.5, (DRAWS, 3, 3)), 1) * rng.uniform(0.7, 1.3, (DRAWS, 1, 3))
    r = rng.uniform(0.8, 1.2, (DRAWS, 3))
    arrangement, verdict, b, d = T.three_competitors(r, A)
    ring = np.log(abs(with_diagonal(b, 1))) * np.sign(b)
    clear = (abs(with_diagonal(b, 1)) > 0.03).all(axis=(1, 2)) & ~(abs(d) < 0.03).any(axis=1)
    clear &= (arrangement != T.Arrangement.A1) | (abs(ring.sum(axis=(1, 2))) > 0.5)
    permanent = verdict == je.Verdict.PERMANENT
    kinds = np.where(permanent, arrangement, -1 - (arrangement > 0))
    assert set(kinds) == {-2, -1, 1, 2, 3, 4}
    starts = 10.0 ** (-15 * np.concatenate([np.eye(3), 1 - np.eye(3)]))
    for i, model in cases(M.goh(), {"r": r, "A": A}, clear, kinds):
        depth = min(run(model, 20_000, x0, since=15_000).log10_x.min() for x0 in starts)
        assert (depth > -15) == permanent[i]


def test_levin(rng):
    params = draw(rng, r=(0.5, 1, 3), sensitivity=(0.1, 1, 3, 2), impact=(0.1, 1, 2, 3))
    A = -params["sensitivity"] @ params["impact"]
    exponents, rate = T.levin_invariant(params["r"], A)
    assert (T.levin_bound(A) == 2).all()
    for i, model in cases(M.limiting_factors(), params, abs(rate) > 0.02):
        orbit = run(model, 2000)
        assert np.log(10) * orbit.log10_x @ exponents[i] - rate[i] * orbit.t == approx(
            np.log(model.x0) @ exponents[i], abs=1e-5
        )
        assert (orbit.x[-1] > 1e-4).sum() <= 2


def test_chemostat_winner(rng):
    params = draw(
        rng,
        S0=(0.5, 3),
        D=(0.3, 1),
        maximum=(0.2, 2, 3),
        half_saturation=(0.2, 2, 3),
        yields=(0.2, 1, 3),
    )
    _, winner, x = T.chemostat_winner(**params)
    growth = (
        R.MichaelisMenten(params["maximum"], params["half_saturation"])(x[:, :1])
        - params["D"][:, None]
    )
    clear = ((growth < -0.02) | (x[:, 1:] > 0.02)).all(axis=1)
    for i, model in cases(M.hsu_hubbell_waltman(), params, clear, winner):
        assert limit(model) == approx(x[i], abs=1e-6)


def test_the_five_equilibria_of_the_web(rng):
    params = {
        "delta": 10 ** rng.uniform(-1.5, 0, DRAWS),
        "lambda1": 10 ** rng.uniform(-1, 0.1, DRAWS),
    }
    params["lambda2"] = params["lambda1"] * rng.uniform(1.1, 3, DRAWS)
    result = T.web_equilibria(**params)
    kinds = np.where(result.stable.any(axis=1), result.stable.argmax(axis=1), -1)
    assert set(kinds) == {-1, 0, 1, 3, 4}
    compared = 0
    for i, model in cases(M.chemostat_web(), params, kinds=kinds):
        for x, stable in zip(
            result.x[i, result.exists[i]], result.stable[i, result.exists[i]], strict=True
        ):
            assert rates(model, x) * [1, *x[1:]] == approx(0, abs=1e-12)
            leading = eigenvalues(model, x)[-1].real
            assert (leading < 0) == stable
            if abs(leading) > 0.01:
                compared += 1
                assert np.allclose(run(model, 1500, x + 1e-5, since=1480).x, x, atol=1e-6) == stable
    assert compared > 2 * KEPT


def test_linear_predation_makes_the_stable_equilibrium_global(rng):
    params = draw(rng, delta=(0.02, 0.5), lambda1=(0.1, 0.4), lambda2=(0.45, 0.9))
    q = R.Linear.break_even_form()
    result = T.web_equilibria(**params, q=q)
    for i, model in cases(M.chemostat_web(q=q), params, abs(result.G) > 0.05, result.G > 0):
        end = limit(model, 3000, rng.uniform(0.01, 1, 4))
        assert end == approx(result.x[i, 3 + (result.G[i] > 0)], abs=1e-5)
        assert (end.min() > 1e-3) == result.surely_permanent[i]


def test_the_chemostat_chain(rng):
    params = draw(rng, delta=(0.02, 0.3), lambda1=(0.1, 0.5))
    result = T.web_equilibria(**params, lambda2=0.9)
    share = T.prey_time_bound(0.3, delta=params["delta"])
    for i, model in cases(M.chemostat_chain(), params, abs(result.B) > 0.03, result.B > 0):
        x = run(model, 1500, since=1200).x
        assert np.allclose(x, result.x[i, 3, [0, 1, 3]], atol=1e-5) == (result.B[i] > 0)
        assert (x[:, 1] >= 0.3).mean() < share[i]


def test_wolkowicz(rng):
    params = draw(rng, deltas=(0.03, 0.2, 2))
    params["lambdas"] = np.cumsum(rng.uniform(0.1, 0.25, (DRAWS, 3)), axis=1)
    x, margin = T.wolkowicz_equilibrium(**params)
    for i, model in cases(M.wolkowicz(), params, abs(margin) > 0.05, margin > 0):
        end = limit(model, 6000)
        assert end == approx(x[i], abs=1e-4) if margin[i] > 0 else end[3] < 1e-9


@pytest.mark.parametrize(
    ("model", "outcome", "ranges"),
    [
        (
            M.facultative_mutualism(),
            T.facultative_outcome,
            {"a12": (0, 2), "a21": (0, 2), "rho": (0.5, 2)},
        ),
        (
            M.may_mutualism(),
            T.may_outcome,
            dict.fromkeys(["r", "crowding", "capacity", "benefit"], (0.5, 1.5, 2)),
        ),
    ],
)
def test_pairs_of_mutualists(rng, model, outcome, ranges):
    params = draw(rng, **ranges)
    bounded, x = outcome(**params)
    weaker = outcome(**{k: v / 1.2 if k in ("a12", "benefit") else v for k, v in params.items()})
    for i, member in cases(
        model, params, np.where(bounded, x.max(axis=1) < 9, ~weaker.bounded), bounded
    ):
        orbit = run(member, 300)
        if bounded[i]:
            assert orbit.x[-1] == approx(x[i], rel=1e-5)
        else:
            assert orbit.status == je.Status.UNBOUNDED or orbit.x[-1].min() > 1e6
        if model.name == "may_mutualism":
            assert T.mutualism_conditions(member, GRID, GRID).hold == bounded[i]


def test_the_separatrix_of_obligate_mutualists(rng):
    params = draw(rng, death=(0.5, 2, 2), benefit=(0.5, 2, 2))
    saddle = (params["death"] / params["benefit"])[:, ::-1]
    x0 = saddle * np.stack([rng.uniform(1.1, 3, DRAWS), rng.uniform(0.1, 0.9, DRAWS)], axis=1)
    height = T.obligate_invariant(x0, **params) - T.obligate_invariant(saddle, **params)
    for i, model in cases(M.obligate_mutualism(), params, abs(height) > 0.01, height > 0):
        orbit = run(model, 100, x0[i])
        assert orbit.x[-1].max() < 1e-6 if height[i] > 0 else orbit.status == je.Status.UNBOUNDED


def test_m_matrices(rng):
    A = with_diagonal(rng.uniform(0, 1, (DRAWS, 3, 3)), -1) * rng.uniform(0.5, 2, (DRAWS, 3, 1))
    tests, leading = T.m_matrix_tests(A), np.linalg.eigvals(A).real.max(axis=1)
    for equivalent in (tests.by_inverse, tests.by_weights, leading < 0):
        assert np.array_equal(tests.stable, equivalent)
    for i, model in cases(M.mutualists(), {"A": A}, abs(leading) > 0.02, tests.stable):
        orbit = run(model, 50)
        assert (orbit.status == je.Status.UNBOUNDED) != tests.stable[i]
        assert not tests.stable[i] or orbit.x[-1] == approx(np.linalg.solve(-A[i], np.ones(3)))


def test_hastings(rng):
    params = draw(
        rng, d1=(0.3, 1), d2=(0.2, 0.8), d3=(0.05, 0.5), d4=(0.5, 1.5), d5=(0.3, 2), d6=(0.5, 1.5)
    )
    clear = T.hastings_example_is_stable(
        **params | {"d5": 1.1 * params["d5"], "d4": params["d4"] / 1.1}
    )
    for _, model in cases(M.hastings(), params, clear):
        conditions = T.hastings_conditions(model, GRID, 3 * GRID)
        assert conditions.hold
        assert limit(model, x0=10 ** rng.uniform(-3, 1, 2)) == approx(conditions.equilibrium)


def test_clark_hallam_and_dominance(rng):
    C = with_diagonal(rng.uniform(-0.3, 1.8, (DRAWS, 3, 3)), 1)
    A = -C * 10 ** rng.uniform(-0.5, 0.5, (DRAWS, 3, 1))
    result, leading = T.clark_hallam(A), np.linalg.eigvals(A).real.max(axis=1)
    dominant, kinds = T.quasi_weak_dominance(A), result.stability
    assert np.array_equal(
        (kinds == T.MatrixStability.ALWAYS)[dominant], result.determinant[dominant] > 0
    )
    decided = kinds != T.MatrixStability.SOMETIMES
    assert set(leading[~decided] < 0) == {False, True}
    for i, model in cases(M.goh(), {"A": A, "r": -A.sum(axis=2)}, abs(leading) > 0.02, kinds):
        returns = np.allclose(run(model, 1000, [1.001, 0.9995, 1.0002], since=900).x, 1, atol=1e-6)
        assert returns == (kinds[i] == T.MatrixStability.ALWAYS if decided[i] else leading[i] < 0)


def test_niche_overlap(rng):
    params = draw(rng, means=(0, 4, 3), widths=(0.4, 1.2, 3))
    C = T.niche_overlap(**params)
    assert T.quasi_weak_dominance(C).all()
    assert (T.clark_hallam(-C).stability == T.MatrixStability.ALWAYS).all()
    x = np.linalg.solve(C, np.ones(3))
    for i, model in cases(
        M.niche_overlap(), params, (x.min(axis=1) > 0.1) & (np.linalg.det(C) > 0.1)
    ):
        assert limit(model, 4000) == approx(x[i])


def test_founder_control(rng):
    A = -with_diagonal(rng.uniform(0.8, 2.5, (DRAWS, 3, 3)), 1) * rng.uniform(0.5, 2, (DRAWS, 1, 3))
    control = eqx.filter_jit(jax.vmap(lambda A: T.founder_control(M.goh().replace(r=1, A=A))))(A)
    holds, capacities, invasion = map(np.asarray, control)
    clear = (abs(with_diagonal(invasion, 1)) > 0.03).all(axis=(1, 2))
    for i, model in cases(M.goh().replace(r=1), {"A": A}, clear, holds):
        ends = [limit(model, 500, x0) for x0 in np.eye(3) + 1e-4]
        assert np.allclose(ends, np.diag(capacities[i]), atol=1e-6) == holds[i]


def sinks(model):
    """Whether the lowest densities keep falling, as they do towards a heteroclinic cycle."""
    orbit = run(model, 30_000)
    return orbit.log10_x[-20:].min() < min(-30, 1.5 * orbit.log10_x[:8].min())


@pytest.mark.parametrize("n", [2, 3])
def test_schreiber(rng, n):
    a = rng.uniform(1.5, 3, DRAWS)
    permanence, collapse = T.schreiber_thresholds(n, a)
    m = rng.uniform(0.5 * permanence, 0.95 * collapse)
    for i, model in cases(
        M.schreiber(n), {"a": a, "m": m}, abs(m / permanence - 1) > 0.06, m < permanence
    ):
        assert sinks(model) == (m[i] > permanence[i])
        removed = np.where(np.arange(2 * n) == n, 0, model.x0)
        assert limit(model, 3000, removed) == approx(np.eye(2 * n)[0], abs=1e-6)


def test_schreiber_with_saturating_predators(rng):
    params = draw(rng, a=(1.2, 2), m=(0.06, 0.2), **{"g.handling": (0.2, 2.5)})
    a, m, handling = params.values()
    cycles = T.schreiber_pair_cycles(handling=handling, m=m)
    clear = abs(m / (1 - handling * m) - (handling - 1) / (2 * handling)) > 0.03
    verdicts = []
    for i, model in cases(M.schreiber(g=R.HollingII(1, 2)), params, clear, cycles):
        alone = run(model, 5000, ALONE, since=4850)
        assert (np.ptp(alone.x[:, 0]) > 1e-3) == cycles[i]
        mean = Cycle(trace(model, 5000, ALONE, since=4850)).mean[0] if cycles[i] else None
        ratio = T.schreiber_ratio(a=a[i], handling=handling[i], m=m[i], mean_prey=mean)
        if abs(ratio - 1) > 0.15:
            verdicts.append(ratio > 1)
            assert sinks(model) == (ratio > 1)
    assert len(verdicts) > 0.6 * KEPT and 20 < sum(verdicts) < len(verdicts) - 20
