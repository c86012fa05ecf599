import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxeco as je
from jaxeco.loops import Web


@je.model("hare", "lynx", "fox")
def cycle(t, x, *, a=0.55, b=0.028, c=0.8, d=0.024):
    hare, lynx, fox = x
    return a * hare - b * hare * lynx - hare * fox, d * hare * lynx - c * lynx, fox * (hare - 99)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_rounding_adds_no_self_effect_and_absent_species_are_left_out(unit):
    model = cycle.replace(b=0.028 / unit, d=0.024 / unit)
    web = Web.from_model(model, [33.3 * unit, 19.6 * unit, 0])
    assert web == Web("0-/+0", ["hare", "lynx"])


def test_a_state_far_from_equilibrium_is_refused():
    with pytest.raises(je.InputError, match="not an equilibrium"):
        Web.from_model(cycle, [20, 20, 0])


def test_a_model_gives_its_interior_equilibrium():
    model = je.models.lotka_volterra([1, -0.75], [[-0.1, -0.5], [0.25, 0]])
    assert Web(model) == Web("--/+0") == Web.from_model(model, je.equilibria(model)[-1])
    with pytest.raises(je.InputError, match="0 equilibria"):
        Web(model.replace(r=[1, -5]))


def test_a_saturating_predator_makes_its_prey_enhance_itself():
    @je.model("S", "x", "y", inflow=["S"])
    def chain(t, state):
        s, x, y = state
        eaten = 2 * x * y / (0.2 + x)
        return 1 - s - 4 * s * x, x * (4 * s - 1) - eaten, eaten - y

    assert Web.from_model(chain, [1 / 1.8, 0.2, 0.8 - 1 / 1.8]) == Web("--0/++-/0+0", list("Sxy"))


def test_a_web_gives_feasible_communities_to_sweep():
    web, x = Web("-+-/00+/+--"), np.array([1.0, 2.0, 0.5])
    model, design = web.lotka_volterra(16, equilibrium=x, stable=True)
    drawn = web.sample(16)
    jacobians = drawn.matrices[drawn.stable]
    np.testing.assert_allclose(jax.jacfwd(model, 1)(0.0, x), jacobians[0], atol=1e-14)
    assert Web.from_model(model, x) == web
    result = je.sweep(model, 1.001 * x, 5, over=design, keep=["x_final"])
    np.testing.assert_allclose(result["x_final"], x + expm(5 * jacobians) @ (0.001 * x), rtol=5e-5)


def test_a_negative_equilibrium_is_refused_whatever_the_names():
    with pytest.raises(je.InputError, match="equilibrium gives e the density -1"):
        Web("--/+-", ["e", "q"]).lotka_volterra(4, equilibrium=[-1.0, 1.0])
