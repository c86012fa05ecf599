"""A model that is linear in its logarithms, for which every answer has a closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je

TS = np.linspace(0, 2, 8)
MIXING = np.array([[1, 0.5, 0, 0.2], [0, 1, 0.5, 0], [0.3, 0, 1, 0], [0, 0.4, 0, 1]])
TRUTH = np.array([1.0, -0.5, 0.0, 0.02])
ANY_SIGN = {"r": (None, None)}


@je.model(*"wxyz", per_capita=True)
def mixed(t, x, *, r=(0.0,) * 4, M=MIXING, square=0.0):
    return M @ (r * (1 - square) + square * r**2)


def problem(M=MIXING, seed=0):
    """Data, and the design matrix and response of the equivalent regression."""
    X = np.kron(TS[:, None], M)
    y = X @ TRUTH + np.random.default_rng(seed).normal(0, 0.2, len(X))
    return pd.DataFrame(np.exp(y.reshape(-1, 4)), TS, list("wxyz")), X, y


def fitted(data, model=mixed, free=ANY_SIGN, **options):
    return je.fit(model, data, free=free, x0=[1] * 4, sigma="shared", **{"starts": 8} | options)


@pytest.mark.parametrize("seed", range(3))
def test_estimates_errors_and_intervals_are_those_of_regression(seed):
    data, X, y = problem(seed=seed)
    fit = fitted(data)
    best, (squares,), *_ = np.linalg.lstsq(X, y)
    covariance = np.linalg.inv(X.T @ X) * squares / 28
    np.testing.assert_allclose(fit.params["r"], best, atol=1e-5)
    np.testing.assert_allclose(fit.covariance.iloc[:4, :4], covariance, rtol=1e-3)
    assert fit.residual_stderr == pytest.approx(np.sqrt(squares / 28))
    ends = np.transpose(stats.t.interval(0.9, 28, best, np.sqrt(np.diag(covariance))))
    np.testing.assert_allclose(fit.table(0.9)[["low", "high"]][:4], ends, atol=1e-4)
    np.testing.assert_allclose(fit.profile(level=0.9)[["low", "high"]], ends, atol=2e-4)
    band = fit.band([1.5, 0], level=0.9)
    reach = 1.5 * stats.t.ppf(0.95, 28) * np.sqrt(np.diag(MIXING @ covariance @ MIXING.T))
    np.testing.assert_allclose(np.log(band["high"].iloc[0]), 1.5 * MIXING @ best + reach, atol=1e-4)
    np.testing.assert_allclose(band.iloc[1], 1)


def test_the_bootstrap_is_seeded_and_has_the_spread_of_regression():
    fit = fitted(problem()[0])
    draws = fit.bootstrap(2000, seed=1)
    np.testing.assert_allclose(draws.intervals()["stderr"][:4], fit.stderr["r"], rtol=0.05)
    pd.testing.assert_frame_equal(fit.bootstrap(9, seed=1).table, draws.table[:9])
    assert not np.allclose(fit.bootstrap(9, seed=2).table, draws.table[:9])
    np.testing.assert_array_equal(draws.rows(np.arange(9))["r"], draws.table.iloc[:9, :4])


def test_a_stored_bootstrap_belongs_to_its_fit(tmp_path):
    pytest.importorskip("zarr")
    fit, store = fitted(problem()[0]), tmp_path / "draws.zarr"
    pd.testing.assert_frame_equal(fit.bootstrap(9, store=store).table, fit.bootstrap(9).table)
    with pytest.raises(je.InputError):
        fitted(problem(seed=1)[0]).bootstrap(9, store=store)


def test_ridge():
    data, X, y = problem()
    weights = np.array([0, 200, 200, 50])
    fit = fitted(data, ridge={"r": weights})
    inverse = np.linalg.inv(X.T @ X + fit.sigma["w"] ** 2 * np.diag(weights))
    np.testing.assert_allclose(fit.params["r"], inverse @ X.T @ y, atol=1e-4)
    assert fit.dof == pytest.approx(32 - np.trace(X @ inverse @ X.T), abs=1e-3)


def test_the_lasso_meets_its_optimality_conditions_with_exact_zeros():
    data, X, y = problem()
    fit = fitted(data, lasso={"r": [10, 10, 80, 80]})
    r = fit.params["r"]
    pull = X.T @ (y - X @ r) / fit.sigma["w"] ** 2
    assert list(r == 0) == [False, False, True, True] and fit.dof == 30
    np.testing.assert_allclose(pull[:2], [10, -10], rtol=1e-3)
    assert (abs(pull[2:]) < 80).all() and np.isnan(fit.stderr["r"][2:]).all()


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    M = MIXING.copy()
    M[:, 2], M[:, 3] = 2 * M[:, 1], 0
    data, X, _ = problem(M)
    with pytest.warns(je.JaxecoWarning) as caught:
        fit = fitted(data, mixed.replace(M=M))
    assert [str(w.message)[:38] for w in caught] == [
        "The data cannot tell r[1], r[2] apart:",
        "The data say nothing about r[3]. Fix i",
    ]
    assert fit.converged and fit.confounded == [["r[1]", "r[2]"], ["r[3]"]]
    variance = np.linalg.inv(X[:, :2].T @ X[:, :2])[0, 0] * fit.residual_stderr**2
    np.testing.assert_allclose(fit.stderr["r"], [np.sqrt(variance), *[np.inf] * 3], rtol=1e-3)
    assert fit.profile(["r[3]"]).iloc[0, 1:].tolist() == [-np.inf, np.inf]
    with pytest.warns(je.JaxecoWarning, match="understates"):
        fit.bootstrap(4)


def test_nearly_confounded_parameters_are_named():
    M = MIXING.copy()
    M[:, 3] = M[:, 2] + 1e-4 * M[:, 3]
    with pytest.warns(je.JaxecoWarning, match=r"cannot tell r\[2\], r\[3\] apart"):
        fit = fitted(problem(M)[0], mixed.replace(M=M))
    assert np.isfinite(fit.stderr["r"]).all()


def test_a_second_optimum_that_is_just_as_good_is_reported():
    data = pd.DataFrame(np.outer(TS, MIXING.sum(axis=1)), TS, list("wxyz"))
    data = np.exp(data + np.random.default_rng(0).normal(0, 0.05, data.shape))
    free = {"r": ([-2, 0, 0, 0], [2, 2, 2, 2])}
    with pytest.warns(je.JaxecoWarning, match=r"just as good, with other values of r\[0\]\."):
        fitted(data, mixed.replace(square=1, r=0.3), free, starts=16)


@pytest.mark.slow
def test_the_posterior_is_that_of_bayesian_regression():
    dist = pytest.importorskip("numpyro.distributions")
    data, X, y = problem()
    fit = fitted(data, free={"r": ([0, -np.inf, -1, -np.inf], [np.inf, 0, 1, np.inf])}, starts=8)
    # One prior pins sigma, and the bounds, of each kind, lie far from the mass.
    priors = {"r": dist.Normal(0, 0.2), "sigma": dist.Uniform(0.1999, 0.2001)}
    draws = fit.posterior(500, warmup=200, priors=priors)
    covariance = np.linalg.inv(X.T @ X / 0.2**2 + np.eye(4) / 0.2**2)
    r, deviations = fit.design(draws).rows(np.arange(2000))["r"], np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(
        (r.mean(axis=0) - covariance @ X.T @ y / 0.2**2) / deviations, 0, atol=0.12
    )
    np.testing.assert_allclose(r.std(axis=0), deviations, rtol=0.1)
    assert dict(draws.posterior.sizes) == {"chain": 4, "draw": 500}
    with pytest.raises(je.InputError, match=r"allows no value of r\[1\]"):
        fit.posterior(priors={"r": dist.LogNormal(0, 1)})
