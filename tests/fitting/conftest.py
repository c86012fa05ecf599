"""Fits compile one program for each shape of problem, so the tests share a few shapes."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxeco as je


@pytest.fixture(autouse=True)
def _unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", je.JaxecoWarning)
        yield


@pytest.fixture(scope="session")
def cycle():
    """Predator and prey, from (a, b, c, d). The zeros of A are held."""
    return lambda a, b, c, d: je.models.lotka_volterra([a, -c], [[0, -b], [d, 0]])


@pytest.fixture(scope="session")
def exact_cycle():
    """21 yearly values by SciPy, for (a, b, c, d) = (0.55, 0.028, 0.8, 0.024) from (30, 5)."""
    from scipy.integrate import solve_ivp

    def rates(t, u):
        return 0.55 - 0.028 * np.exp(u[1]), 0.024 * np.exp(u[0]) - 0.8

    ts = np.arange(21.0)
    logs = solve_ivp(rates, (0, 20), np.log([30, 5]), t_eval=ts, rtol=1e-11, atol=1e-12).y
    return pd.DataFrame(np.exp(logs.T), pd.Index(ts, name="time"), ["x1", "x2"])


@pytest.fixture(scope="session")
def noisy_cycle(exact_cycle):
    return exact_cycle * np.random.default_rng(1).lognormal(0, 0.15, exact_cycle.shape)


@pytest.fixture(scope="session")
def cycle_fit(cycle, noisy_cycle):
    return je.fit(cycle(1, 0.1, 1, 0.1), noisy_cycle, free=["r", "A"])
