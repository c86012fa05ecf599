import math
from itertools import combinations, pairwise, permutations, product

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.loops import Web, criteria

FIG5 = Web("-+-/00+/+--")


def random_signs(rng, size):
    return rng.choice([-1, 0, 1], (size, size), p=[0.35, 0.4, 0.25])


def terms(matrix):
    """The non-zero terms of a determinant, by Leibniz's formula."""
    found = []
    for order in permutations(range(len(matrix))):
        swaps = sum(a > b for a, b in combinations(order, 2))
        found.append((-1) ** swaps * math.prod(matrix[i, j] for i, j in enumerate(order)))
    return [term for term in found if term]


def as_printed(web):
    return "/".join(map("".join, web.predictions().T.to_numpy()))


def test_fig5():
    assert [FIG5.feedback_formula(level) for level in range(4)] == [
        "-1",
        "-a11 - a33",
        "-a11*a33 - a13*a31 - a23*a32",
        "a12*a23*a31 - a11*a23*a32",
    ]
    assert FIG5.feedback()[["positive", "negative"]].to_numpy().tolist() == [[0, 2], [0, 3], [1, 1]]
    assert as_printed(FIG5) == "++0/++?/++0"
    assert FIG5.loops().iloc[-1].tolist() == [("x1", "x3", "x2"), 3, "+"]
    found = criteria([[-0.5, 0.2, -0.4], [0, 0, 0.6], [0.3, -0.7, -0.1]])
    assert found.feedback == pytest.approx((-0.6, -0.59, -0.174))
    assert found.stable


@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
@pytest.mark.parametrize("seed", range(12))
def test_counts_equal_brute_force(seed):
    size = 1 + seed % 6
    signs = random_signs(np.random.default_rng(seed), size)
    web = Web(signs)
    for level, row in web.feedback().iterrows():
        subsets = combinations(range(size), level)
        found = [-term for nodes in subsets for term in terms(-signs[np.ix_(nodes, nodes)])]
        assert (row["positive"], row["negative"]) == (found.count(1), found.count(-1))
    tables = [web.adjoint(), web.absolute_feedback(), web.predictions(), web.weighted_predictions()]
    for i, j in product(range(size), repeat=2):
        minor = np.delete(np.delete(-signs, j, axis=0), i, axis=1)
        found = [(-1) ** (i + j) * term for term in terms(minor)]
        symbol = {(): "0", (1,): "+", (-1,): "-"}.get(tuple(set(found)), "?")
        weight = pytest.approx(np.mean(found) if found else np.nan, nan_ok=True)
        assert [table.iloc[i, j] for table in tables] == [sum(found), len(found), symbol, weight]


@pytest.mark.parametrize("seed", range(6))
def test_paths_and_formulas_give_the_inverse(seed):
    rng = np.random.default_rng(seed)
    signs = random_signs(rng, 5)
    np.fill_diagonal(signs, -1)
    web, matrix = Web(signs, list("01234")), signs * rng.uniform(0.1, 1, (5, 5))
    magnitudes = {f"a{i + 1}{j + 1}": abs(value) for (i, j), value in np.ndenumerate(matrix)}
    feedback = [eval(web.feedback_formula(level), magnitudes) for level in range(6)]
    np.testing.assert_allclose(feedback, -np.poly(matrix), atol=1e-12)
    adjoint, counts = web.adjoint(), web.absolute_feedback()
    for source, target in product(range(5), repeat=2):
        paths, total = web.paths(str(source), str(target)), 0
        for names in paths["nodes"]:
            nodes = list(map(int, names))
            rest = [node for node in range(5) if node not in nodes]
            complement = -np.linalg.det(-matrix[np.ix_(rest, rest)])
            total += math.prod(matrix[i, j] for j, i in pairwise(nodes)) * complement
        assert total / feedback[5] == pytest.approx(-np.linalg.inv(matrix)[target, source])
        assert paths["contribution"].sum() == adjoint.iloc[target, source]
        listed = paths["complement_positive"] + paths["complement_negative"]
        assert listed.sum() == counts.iloc[target, source]


def test_large_integers_are_exact():
    assert Web(-np.ones((20, 20))).absolute_feedback().iloc[3, 7] == math.factorial(19)
    hadamard = np.ones((1, 1), int)
    for _ in range(5):
        hadamard = np.kron(hadamard, [[1, 1], [1, -1]])
    # Its determinant is 32**16 = 2**80, and its inverse is itself over 32.
    assert Web(hadamard).adjoint().iloc[0, 0] == -(2**75)


def test_limits_point_to_monte_carlo():
    large, dense = Web(-np.ones((21, 21))), Web(-np.ones((10, 10)))
    for refused in (
        large.feedback,
        large.predictions,
        large.weighted_predictions,
        Web(-np.eye(61)).adjoint,
        dense.loops,
        lambda: dense.paths("x1", "x2"),
        lambda: dense.feedback_formula(9),
    ):
        with pytest.raises(je.InputError, match="Monte Carlo"):
            refused()
    assert len(large.loops(longest=2)) == 21 + 210


def test_doubtful_links_make_predictions_ambiguous():
    web = Web("A -* A; B -* B; C -* C; A -<> B; A --> C")
    assert web.predictions()["A"].tolist() == ["+", "?", "?"]
    assert web.with_groups(1).predictions()["A"].tolist() == ["+", "?", "+"]
    assert web.with_groups().predictions()["A"].tolist() == ["+", "?", "0"]
    looped = web.with_links("B -> A")
    assert looped.feedback().loc[2, ["negative", "unknown", "total"]].tolist() == [3, 1, 4]
    assert looped.feedback_formula(3) == "±a12*a21*a33 - a11*a22*a33"


def test_predictions_of_a_web_that_is_never_stable_warn():
    with pytest.warns(je.JaxecoWarning, match="never stable"):
        Web("---/+0-/+-0").predictions()


@pytest.mark.parametrize("polynomial", [(1, 1, 2, 1, 2), (1, 1, 3, 2, 1, 1), (1, 1, 4, 2, 3, 1, 1)])
def test_the_printed_criteria_do_not_decide(polynomial):
    found = criteria(polynomial)
    assert (found.first, found.second, found.stable) == (True, True, False)


def test_criteria_agree_with_eigenvalues():
    rng = np.random.default_rng(0)
    matrices = [rng.normal(size=(n, n)) - 1.5 * np.eye(n) for n in range(1, 8) for _ in range(8)]
    stable = [np.linalg.eigvals(matrix).real.max() < 0 for matrix in matrices]
    assert [criteria(matrix).stable for matrix in matrices] == stable
    assert 10 < sum(stable) < 46
    assert not criteria([1, 1, 1, 1]).stable  # roots at ±i


def test_sign_stability_of_all_two_and_some_three_node_webs():
    rng = np.random.default_rng(0)
    webs = [np.reshape(signs, (2, 2)) for signs in product((-1, 0, 1), repeat=4)]
    webs += [random_signs(rng, 3) - np.eye(3, dtype=int) for _ in range(150)]
    verdicts = []
    for signs in map(np.sign, webs):
        drawn = signs * rng.lognormal(0, 1.2, (300, *signs.shape))
        verdicts.append(bool(Web(signs).sign_stability()))
        assert verdicts[-1] == (np.linalg.eigvals(drawn).real.max() < -1e-13), signs
    assert 20 < sum(verdicts) < 200


def test_the_colour_test():
    chain = np.eye(5, k=-1) - np.eye(5, k=1)
    middle = chain - np.diag([0, 0, 1, 0, 0])
    assert np.linalg.eigvals(middle).real.max() == pytest.approx(0, abs=1e-12)
    assert "oscillate" in Web(middle).sign_stability().failures[0]
    assert Web(chain - np.diag([1, 0, 0, 0, 0])).sign_stability()
    assert Web(middle).with_links("x1 -* x1").sign_stability()
    assert not Web(middle).with_links("x1 --* x1").sign_stability()


def test_all_sources_make_one_web():
    names = ["V", "H"]
    web = Web([[-0.3, -2], [1e-9, 0]], names)
    graph = nx.DiGraph(
        [("V", "V", {"sign": -1}), ("V", "H", {"weight": 3}), ("H", "V", {"sign": "-"})]
    )
    shuffled = pd.DataFrame({"H": ["-", "0"], "V": ["-", "+"]}, names)
    assert web == Web("--/+0", names) == Web("V -* V\nV *-> H") == Web(graph) == Web(shuffled)
    doubtful = web.with_links("V *--<> H", probability=0.3)
    assert Web(doubtful.to_networkx()) == doubtful != web
    assert web.without_links(("H", "V")).self_limited() == Web("-0/+-", names)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Web([[1, 2, 3]]), "square"),
        (lambda: Web([[np.nan]]), r"entry \[0, 0\]"),
        (lambda: Web("--/+0", ["a", "a"]), "two nodes"),
        (lambda: Web("--/+0", ["a"]), "1 names"),
        (lambda: Web("web.csv"), "loops.read"),
        (lambda: Web("A -> B; A -* B"), "twice"),
        (lambda: Web(nx.DiGraph([(1, 2)])), "no 'sign'"),
        (lambda: Web(pd.DataFrame([[1]], ["a"], ["b"])), "same nodes"),
        (lambda: FIG5.with_links("x1 -> y"), "unknown node 'y'"),
        (lambda: FIG5.without_links("x1 -> x2"), "no link"),
        (lambda: FIG5.feedback_formula(4), "from 0 to 3"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(je.InputError, match=message):
        make()


def test_macquarie(reference_data):
    web = je.loops.read(reference_data("macquarie_signs.csv"))
    drawn = je.loops.read(reference_data("macq1.dot"), self_limited=True)
    assert drawn.signs.loc[list(web.names), list(web.names)].equals(web.signs)
    assert web.feedback().loc[15, "net"] == -78
    for name in ("adjoint", "absolute_feedback"):
        published = pd.read_csv(reference_data(f"macquarie_{name}.csv"), index_col=0)
        np.testing.assert_array_equal(getattr(web, name)(), published)
