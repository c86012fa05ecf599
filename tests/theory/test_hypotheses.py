"""Input outside a theorem is refused, with the hypothesis that it breaks."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je

M, R, T = je.models, je.responses, je.theory
GRID = np.geomspace(0.01, 30, 40)
CHAIN = np.array([[-0.5, -1, -0.2], [0.5, 0, -0.8], [0.1, 0.4, 0]])


@je.model("x1", "x2")
def seasonal(t, x):
    return x * (jnp.sin(t) - x)


def changed(model, **params):
    return model.params | params


CASES = [
    (lambda: T.volterra_averages(**changed(M.volterra(), harvest=1)), "harvest < growth"),
    (lambda: T.chain_mu(**changed(M.food_chain(), gain=[1, 0, 1])), "gain > 0"),
    (lambda: T.chain_bound(**changed(M.food_chain(), crowding=0)), "crowding > 0"),
    (lambda: T.omnivory_criteria(**changed(M.omnivory(), growth=[1, 0.2])), "x2 lives on x1"),
    (lambda: T.gard_programme([1, -1, -1], CHAIN.T), "levels eat only lower levels"),
    (lambda: T.gard_programme([1, 1, -1], CHAIN), "only the first level grows alone"),
    (
        lambda: T.gard_programme([1, -1, -1], CHAIN - np.eye(3)),
        "only the first level limits itself",
    ),
    (lambda: T.gard_programme([1, -1, -1], np.triu(CHAIN)), "each level eats the next one down"),
    (
        lambda: T.two_competitors(a12=[1, 1, -1, 1, 1, 1, -1], a21=np.ones(7)),
        "a12 >= 0 (2 of 7 cases, first at [2])",
    ),
    (lambda: T.three_competitors(1, np.ones((3, 3))), "all compete"),
    (lambda: T.three_competitors([1, 1, -1], -np.eye(3)), "r > 0"),
    (lambda: T.levin_invariant(1, -np.eye(3)), "fewer limiting factors than species"),
    (
        lambda: T.chemostat_winner(
            S0=[10, 10], D=0.5, maximum=[1, 2, 1], half_saturation=[1, 3, 5]
        ),
        "strictly the smallest",
    ),
    (lambda: T.web_equilibria(delta=0.1, lambda1=0.5, lambda2=0.4), "lambda1 < lambda2"),
    (
        lambda: T.prey_time_bound(
            0.5, delta=0.1, q=R.Haldane.break_even_form(half_saturation=0.3, inhibition=0.3)
        ),
        "q increases",
    ),
    (lambda: T.prey_time_bound(0.5, delta=0.1, q=lambda u, b: u), "q is 1 at its break-even level"),
    (
        lambda: T.wolkowicz_equilibrium(lambdas=[0.3, 0.2, 0.5], deltas=[0.1, 0.1]),
        "lambdas increase",
    ),
    (lambda: T.m_matrix_tests(-np.ones((2, 3, 3))), "no entry off the diagonal of A is negative"),
    (lambda: T.clark_hallam(np.eye(3)), "each species limits itself"),
    (lambda: T.quasi_weak_dominance(CHAIN), "the diagonal of A has no zero"),
    (lambda: T.schreiber_thresholds([2, 2], 0.9), "a > 1 (founder control)"),
    (lambda: T.schreiber_thresholds([2, 2.5], 2), "n is a whole number"),
    (
        lambda: T.schreiber_ratio(a=1.5, handling=2, m=0.1),
        "do not cycle, unless mean_prey is given",
    ),
    (lambda: T.schreiber_ratio(a=9, handling=2, m=0.1, mean_prey=0.2), "a mean_prey < 1"),
    (
        lambda: T.founder_control(M.schreiber(a=[[0, 1], [1, 1]]), ["x1", "x2"]),
        "each prey has a carrying capacity",
    ),
    (lambda: T.founder_control(M.schreiber(a=[[1, 0], [1, 1]]), ["x1", "x2"]), "the prey compete"),
    (
        lambda: T.harrison_conditions([3, 2], GRID, GRID, **M.harrison().params),
        "the rates vanish at equilibrium",
    ),
    (
        lambda: T.waltman_hopf(M.kolmogorov_cycle(K=2), [1.0710678, 0.9950494]),
        "the rates vanish at equilibrium",
    ),
    (lambda: T.waltman_hopf(M.competition(), [5 / 6, 1 / 3]), "J11 and J22 have opposite signs"),
    (lambda: T.kolmogorov_conditions(M.goh(), GRID, GRID), "two species without inflow"),
    (lambda: T.hastings_conditions(M.hastings(), GRID - 1, GRID), "x1 > 0"),
    (lambda: T.hastings_conditions(seasonal, GRID, GRID), "do not depend on time"),
]


@pytest.mark.parametrize(("call", "hypothesis"), CASES, ids=[text for _, text in CASES])
def test_the_error_names_the_hypothesis(call, hypothesis):
    with pytest.raises(je.InputError, match=f"hypothesis.*{re.escape(hypothesis)}"):
        call()


def test_a_hypothesis_is_enforced_under_jit_too():
    with pytest.raises(Exception, match="a > 1"):
        jax.block_until_ready(jax.jit(T.schreiber_thresholds)(2, 0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: T.clark_hallam(-np.eye(4)), "A must have shape (..., 3, 3)"),
        (lambda: T.m_matrix_tests([[1, 2, 3]]), "A must have shape"),
        (lambda: T.levin_invariant([1, 1], -np.eye(3)), "must have shape"),
        (lambda: T.two_competitors(a12=[1, 2], a21=[1, 2, 3]), "do not broadcast"),
        (lambda: T.two_competitors(a12=np.nan, a21=1), "a12 holds NaN"),
        (lambda: T.two_competitors(a12=None, a21=1), "a12 must be a number"),
        (lambda: T.per_capita_jacobian(M.goh(), [1, 1]), "a density for each of x1, x2, x3"),
        (lambda: T.per_capita_jacobian(M.goh, [1, 1, 1]), "must be a jaxeco Model"),
        (lambda: T.founder_control(M.schreiber(), ["x1", "x22"]), "Did you mean 'x2'"),
        (lambda: T.wolkowicz_equilibrium(lambdas=[0.1, 0.2], deltas=[1, 1]), "one entry fewer"),
    ],
)
def test_malformed_input(call, message):
    with pytest.raises(je.InputError, match=re.escape(message)):
        call()
