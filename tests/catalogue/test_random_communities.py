import pickle

import numpy as np
import pytest
from pytest import approx

import jaxeco as je
from jaxeco.models import random_communities


@pytest.mark.parametrize("species", [3, 100])
def test_a_member_depends_only_on_the_seed_and_its_position(species):
    small, huge = (random_communities(species, n, r=(0.5, 1), seed=4) for n in (1000, 10**12))
    index = np.array([999, 0, 3, 3, 950, 1])
    together = small.rows(index)
    for row, i in enumerate(index):
        alone = pickle.loads(pickle.dumps(huge)).rows([i])
        assert all(np.array_equal(alone[key][0], together[key][row]) for key in ("A", "r"))
    assert len(np.unique(together["A"][:, 0, 1])) == 5
    assert random_communities(species, 1, seed=5).rows([0])["A"][0, 0, 1] != together["A"][1, 0, 1]


def test_the_distribution():
    design = random_communities(
        20,
        500,
        mean=-0.2,
        sigma=0.3,
        connectance=0.4,
        correlation=-0.6,
        self_limitation=2,
        r=(1, 3),
    )
    rows = design.rows(np.arange(500))
    i, j = np.triu_indices(20, 1)
    upper, lower = rows["A"][:, i, j], rows["A"][:, j, i]
    linked = upper != 0
    assert np.array_equal(linked, lower != 0)
    assert linked.mean() == approx(0.4, abs=0.01)
    for links in (upper[linked], lower[linked]):
        assert (links.mean(), links.std()) == approx((-0.2, 0.3), abs=0.01)
    assert np.corrcoef(upper[linked], lower[linked])[0, 1] == approx(-0.6, abs=0.02)
    assert (np.diagonal(rows["A"], axis1=1, axis2=2) == -2).all()
    assert np.quantile(rows["r"], [0, 0.5, 1]) == approx([1, 2, 3], abs=0.05)


def test_a_sweep_ends_at_the_equilibria_of_the_matrices_that_the_design_gives():
    design = random_communities(3, 100, mean=-0.1, sigma=0.05, r=(0.9, 1.1))
    result = je.sweep(je.models.mutualists(), None, 100, over=design, keep=["x_final"])
    rows = design.rows(np.arange(100))
    assert "A" not in result.coords
    assert result.x_final.values == approx(
        np.linalg.solve(-rows["A"], rows["r"][..., None])[..., 0], rel=1e-4
    )


@pytest.mark.parametrize(
    "bad",
    [
        {"species": 0},
        {"species": 10**5},
        {"n": 2.5},
        {"sigma": -1},
        {"connectance": 2},
        {"correlation": -2},
        {"r": (2, 1)},
        {"seed": -1},
    ],
)
def test_bad_input(bad):
    with pytest.raises(je.InputError, match=f"^{next(iter(bad))} "):
        random_communities(**{"species": 3, "n": 10} | bad)
