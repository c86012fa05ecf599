import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxeco as je

R = je.responses
U = np.array([0.0, 0.03, 0.4, 1.0, 7.0])
B = 0.4


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        (R.Linear(2), 2 * U),
        (R.MichaelisMenten(3, 0.5), 3 * U / (0.5 + U)),
        (R.MultipleSaturation(3, 0.5, 2), 3 * U**2 / (1 + 2.5 * U + U**2)),
        (R.HollingI(2, 1.5), [0, 0.06, 0.8, 1.5, 1.5]),
        (R.HollingII(6, 1 / 3), 3 * U / (0.5 + U)),
        (R.HollingIII(4, 0.5), 2 * U**2 / (0.5 + U**2)),
        (R.Haldane(3, 0.5, 2), 6 * U / (1 + 2 * U + U**2)),
        (R.Logistic(2, 4), 2 - U / 2),
    ],
)
def test_natural_forms(response, expected):
    assert np.asarray(response(U)) == approx(expected)


@pytest.mark.parametrize(
    ("form", "expected", "elasticity"),
    [
        (R.Linear.break_even_form(), U / B, 1),
        (R.MichaelisMenten.break_even_form(maximum=3), 3 * U / (2 * B + U), 2 / 3),
        (
            R.MichaelisMenten.break_even_form(half_saturation=2),
            U * (2 + B) / (B * (2 + U)),
            2 / (2 + B),
        ),
        (
            R.MultipleSaturation.break_even_form(k1=1, k2=2),
            (U / B) ** 2 * (1 + B) * (2 + B) / ((1 + U) * (2 + U)),
            1 / (1 + B) + 2 / (2 + B),
        ),
        (R.HollingI.break_even_form(maximum=2), np.minimum(U / B, 2), 1),
        (R.HollingII.break_even_form(handling=0.25), U / (0.75 * B + 0.25 * U), 0.75),
        (R.HollingIII.break_even_form(handling=0.25), U**2 / (0.75 * B**2 + 0.25 * U**2), 1.5),
        (
            R.Haldane.break_even_form(half_saturation=1, inhibition=2),
            3.7 * U / (1 + U + U**2 / 2),
            0.92 / 1.48,
        ),
    ],
)
def test_break_even_forms(form, expected, elasticity):
    assert np.asarray(pickle.loads(pickle.dumps(form))(U, B)) == approx(expected)
    assert form(B, B) == approx(1)
    assert B * (form(B + 1e-6, B) - form(B - 1e-6, B)) / 2e-6 == approx(elasticity)


def test_break_even_in_any_units():
    rng = np.random.default_rng(0)
    maximum, K = rng.uniform(0.1, 3, 500), 10 ** rng.uniform(-20, 20, 500)
    maximum[:100] = 0.7
    with np.errstate(divide="ignore"):
        expected = np.where(maximum > 0.7, 0.7 * K / (maximum - 0.7), np.inf)
    found = R.break_even(R.MichaelisMenten(maximum, K), 0.7)
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_both_levels_of_an_inhibited_response_however_narrow_its_window():
    rate = np.array([2.0, 2.9999, 3.0001, 6.0])
    response, half_sum = R.Haldane(rate, 1.3, 1.3), (rate[2:] - 1) / 2
    spread = np.sqrt(half_sum**2 - 1)
    for upper, roots in [(False, half_sum - spread), (True, half_sum + spread)]:
        assert np.asarray(R.break_even(response, upper=upper)) == approx(
            [np.inf, np.inf, *1.3 * roots]
        )


def test_levels_beyond_the_ends():
    assert R.break_even(R.HollingIII(1, 0.5, exponent=20), upper=True) == np.inf  # it overflows
    assert R.break_even(lambda u: 2 + u) == 0


def test_break_even_derivatives_of_any_function():
    def level(m):
        return R.break_even(lambda u: m * -jnp.expm1(-u))  # ln(m / (m - 1))

    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(level))))(np.array([3.0, 0.5]))
    assert np.asarray(first) == approx([1 / 3 - 1 / 2, 0])
    assert np.asarray(second) == approx([1 / 4 - 1 / 9, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: R.MichaelisMenten(1, -2), "half_saturation must be above 0"),
        (lambda: R.Linear("steep"), "slope must be a number"),
        (lambda: R.HollingII(1, np.nan), "NaN"),
        (lambda: R.MichaelisMenten.break_even_form(), "either maximum or half_saturation"),
        (lambda: R.MichaelisMenten.break_even_form(maximum=1), "maximum > 1"),
        (lambda: R.HollingII.break_even_form(handling=1), "handling < 1"),
        (lambda: R.MultipleSaturation.break_even_form(k1=-1, k2=1), "must be above 0"),
        (lambda: R.Linear.break_even_form().at(0), "break-even level must be above 0"),
        (lambda: R.break_even(R.Linear.break_even_form()), "function of one density"),
        (lambda: R.break_even(R.Linear(), loss=0), "loss must be above 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
