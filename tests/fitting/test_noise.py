"""Every kind of noise in one fit, against SciPy's distributions and optimiser."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxeco as je

pytestmark = pytest.mark.slow

NOISE = {"n": "normal", "l": "lognormal", "p": "poisson", "b": "negative binomial"}
LIMIT = 4.0
RATES, START = np.array([0.2, -0.3, 0.25, 0.15]), np.array([5.0, 30, 0.8, 6])


@je.model(*NOISE, per_capita=True)
def exponential(t, x, *, r=(1.0, -1.0, 1.0, 1.0)):
    return jnp.asarray(r)


def log_likelihood(data, values):
    r, x0, (normal, lognormal, dispersion) = np.split(values, [4, 8])
    mean = x0 * np.exp(np.outer(data.index, r))
    logs, size = stats.lognorm(lognormal, scale=mean[:, 1]), dispersion**-2
    terms = [
        stats.norm.logpdf(data["n"], mean[:, 0], normal),
        np.where(data["l"] < LIMIT, logs.logcdf(LIMIT), logs.logpdf(data["l"])),
        stats.poisson.logpmf(data["p"], mean[:, 2]),
        stats.nbinom.logpmf(data["b"], size, size / (size + mean[:, 3])),
    ]
    return np.nansum(terms)


@pytest.fixture(scope="module")
def data():
    """Irregular times, three replicates, gaps, and zeros."""
    rng = np.random.default_rng(3)
    ts = np.tile(np.r_[0, np.sort(rng.uniform(0, 10, 14))], 3)
    mean = START * np.exp(np.outer(ts, RATES))
    hidden = mean[:, 1] * rng.lognormal(0, 0.5, ts.size)
    columns = {
        "n": rng.normal(mean[:, 0], 4),
        "l": np.where(hidden < LIMIT, 0, hidden),
        "p": rng.poisson(mean[:, 2]),
        "b": rng.negative_binomial(4, 4 / (4 + mean[:, 3])),
    }
    return pd.DataFrame(columns, ts).mask(rng.random(mean.shape) < 0.1)


@pytest.fixture(scope="module")
def fit(data):
    return je.fit(exponential, data, free="r", noise=NOISE, detection_limit={"L": LIMIT})


def test_the_estimates_are_scipys(data, fit):
    truth = np.r_[RATES, START, 4, 0.5, 0.5]
    found = optimize.minimize(lambda v: -log_likelihood(data, truth * np.exp(v)), np.zeros(11))
    estimates = fit.table()["estimate"].to_numpy()
    np.testing.assert_allclose(estimates, truth * np.exp(found.x), rtol=2e-4)
    assert fit.loglik == pytest.approx(log_likelihood(data, estimates), abs=1e-7)
    assert fit.aic == pytest.approx(22 - 2 * fit.loglik)
    assert set(fit.sigma) == {"n", "l", "b"} and np.isnan(fit.residual_stderr)
    assert len(fit.residuals) == data.count().sum()


def test_errors_are_those_of_the_numerical_hessian(data, fit):
    table = fit.table()
    centre, steps = table["estimate"].to_numpy(), np.diag(0.01 * table["stderr"])

    def second(a, b):
        corners = [(1, a + b), (1, -a - b), (-1, a - b), (-1, b - a)]
        return -sum(sign * log_likelihood(data, centre + by) for sign, by in corners) / 4

    hessian = np.array([[second(a, b) for a in steps] for b in steps]) / 0.01**2
    # In units of the reported errors. Gauss-Newton leaves out a small term for the normal series.
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(hessian))), 1, atol=0.03)


def test_the_bootstrap_simulates_each_kind_of_noise(fit):
    draws, table = fit.bootstrap(400), fit.table()
    assert draws.failed == 0
    np.testing.assert_allclose(draws.intervals()["stderr"], table["stderr"], rtol=0.2)
    assert (abs(draws.table.median() - table["estimate"]) < 0.5 * table["stderr"]).all()


def test_residuals_are_in_standard_deviations(fit):
    residuals = fit.residuals
    censored = residuals["observed"] < residuals["limit"]
    assert censored.any() and (residuals["residual"].isna() == censored).all()
    size = fit.sigma["b"] ** -2
    deviation = {
        "n": lambda mean: fit.sigma["n"],
        "p": stats.poisson.std,
        "b": lambda mean: stats.nbinom.std(size, size / (size + mean)),
    }
    for series, rows in residuals[~censored].groupby("series"):
        y, mean = rows["observed"], rows["fitted"]
        wanted = (
            np.log(y / mean) / fit.sigma["l"]
            if series == "l"
            else (y - mean) / deviation[series](mean)
        )
        np.testing.assert_allclose(rows["residual"], wanted)


def test_zeros_under_lognormal_noise_are_offered_a_limit(data):
    smallest = f"{data['l'][data['l'] > 0].min():g}"
    with pytest.raises(je.InputError, match=f"detection_limit={{'l': {smallest}}}"):
        je.fit(exponential, data, free="r", noise=NOISE)
