import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je


@je.model("hare", "lynx")
def cycle(t, x, *, a=0.55, b=0.028, c=0.8, d=0.024):
    hare, lynx = x
    return hare * (a - b * lynx), lynx * (d * hare - c)


@je.model("x")
def logistic(t, x, *, r=1.0, K=2.0):
    return r * x * (1 - x / K)


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point)) * np.maximum(np.abs(point), 0.01)
    slopes = [(function(point + h) - function(point - h)) / (2 * h.sum()) for h in steps]
    return np.stack(slopes, axis=-1)


def test_all_transformations_agree_with_finite_differences():
    def path(p):
        ts = jnp.array([0.5, 3, p[4]])
        return je.solve(cycle.replace(a=p[0], d=p[1]), p[2:4], ts, rtol=1e-9).x

    point = np.array([0.55, 0.024, 30, 4, 9])
    expected = differences(path, point)
    np.testing.assert_allclose(jax.jacfwd(path)(point), expected, rtol=1e-5, atol=1e-6)
    gradient = jax.grad(lambda p: path(p)[-1, 1])(point)
    np.testing.assert_allclose(gradient, expected[-1, 1], rtol=1e-5)


def test_jit_and_vmap_return_solutions():
    ts, rates = np.linspace(0, 5, 6), np.array([0.5, 1, 2])
    batch = jax.jit(jax.vmap(lambda r: je.solve(logistic.replace(r=r), [0.2], ts)))(rates)
    np.testing.assert_allclose(batch["x"], 2 / (1 + 9 * np.exp(-np.outer(rates, ts))), rtol=1e-5)
    assert batch.to_xarray().x.dims == ("member", "time", "state")
    assert "3 OK" in repr(batch)


def test_traced_bad_input_gets_a_status():
    run = jax.jit(lambda x0, ts: je.solve(logistic, x0, ts, solver=je.solvers.Tsit5()))
    for x0, ts in [(-1.0, [0.0, 1]), (np.nan, [0.0, 1]), (1.0, [1.0, 0])]:
        solution = run(jnp.array([x0]), jnp.array(ts))
        assert solution.status == je.Status.INVALID_INPUT
        assert np.isnan(solution.x).all()


def test_gradient_with_respect_to_the_model_with_an_absent_species():
    def hares(model):
        return je.solve(model, [30, 0], [0, 2]).x[-1].sum()

    gradient = jax.grad(hares)(cycle).params
    assert gradient["a"] == pytest.approx(60 * np.exp(1.1), rel=1e-6)
    assert all(abs(gradient[name]) < 1e-50 for name in "bcd")


@pytest.mark.slow
def test_derivative_with_respect_to_an_absent_start_is_the_one_sided_one():
    def final(lynx):
        return je.solve(cycle, [30, lynx], [0, 2], rtol=1e-9).x[-1]

    np.testing.assert_allclose(jax.jacfwd(final)(0.0), (final(1e-5) - final(0.0)) / 1e-5, rtol=2e-3)


def test_derivatives_are_right_when_the_state_never_moves():
    ts = np.array([0, 1, 3, 60.0])
    slopes = jax.jacfwd(lambda K: je.solve(logistic.replace(K=K), [2.0], ts)["x"])(2.0)
    np.testing.assert_allclose(slopes, 1 - np.exp(-ts), atol=1e-5)


def test_a_model_may_close_over_a_traced_value():
    def final(r):
        return je.solve(je.model("x")(lambda t, x: r * x), [1], [0, 2]).x[-1, 0]

    assert jax.grad(final)(0.3) == pytest.approx(2 * np.exp(0.6), rel=1e-6)


@pytest.mark.slow
def test_second_derivative():
    def final(r):
        return je.solve(logistic.replace(r=r), [0.2], [0, 2], solver=je.solvers.Tsit5()).x[-1, 0]

    exact = jax.grad(jax.grad(lambda r: 2 / (1 + 9 * jnp.exp(-2 * r))))(1.3)
    assert jax.hessian(final)(1.3) == pytest.approx(float(exact), rel=1e-4)


@pytest.mark.slow
def test_many_parameters_in_both_modes():
    rng = np.random.default_rng(1)
    matrix, direction = -np.eye(8) + 0.2 * rng.normal(size=(8, 8)), rng.normal(size=(8, 8))
    x0 = np.append(rng.uniform(0.1, 1, 7), 0)
    model = je.models.lotka_volterra(np.ones(8), matrix)

    def loss(A, solver=je.solvers.Tsit5()):  # noqa: B008
        return (je.solve(model.replace(A=A), x0, [0, 2, 5], rtol=1e-9, solver=solver).x ** 2).sum()

    expected = float(loss(matrix + 1e-5 * direction) - loss(matrix - 1e-5 * direction)) / 2e-5
    gradients = jax.vmap(jax.grad(loss))(np.stack([matrix, 0.9 * matrix]))
    assert (gradients[0] * direction).sum() == pytest.approx(expected, rel=1e-5)
    stiff = jax.grad(loss)(matrix, je.solvers.Rodas5P())
    assert (stiff * direction).sum() == pytest.approx(expected, rel=1e-5)
    assert jax.jvp(loss, (matrix,), (direction,))[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_pulse_amounts_and_intervals_have_derivatives():
    pulse = je.Pulse(every="interval", multiply="kept", add={"x": "dose"})
    pulsed = logistic.with_pulses(pulse, interval=1.7, kept=0.3, dose=0.1)

    def final(p):
        model = pulsed.replace(interval=p[0], kept=p[1], dose=p[2])
        return je.solve(model, [0.2], [0, 6], rtol=1e-9).x[-1, 0]

    point = np.array([1.7, 0.3, 0.1])
    np.testing.assert_allclose(jax.grad(final)(point), differences(final, point), rtol=1e-5)


def test_a_traced_amount_needs_no_name():
    def final(dose):
        decay = je.model("x")(lambda t, x: -x).with_pulses(je.Pulse(at=[1], add=dose))
        return je.solve(decay, [1], [0, 3]).x[-1, 0]

    assert jax.grad(final)(0.5) == pytest.approx(np.exp(-2), rel=1e-6)


def test_the_time_of_loss_has_a_derivative():
    decay = je.model("x")(lambda t, x, m=1.0: -m * x)

    def lost_at(m):
        return je.solve(decay.replace(m=m), [1], [0, 20], extinct_below=1e-3).t_lost[0]

    assert jax.grad(lost_at)(0.5) == pytest.approx(-np.log(1e3) / 0.25, rel=1e-6)
