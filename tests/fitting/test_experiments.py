"""Several experiments, pulses and an observation function, against the logistic formula."""

import numpy as np
import pandas as pd
import pytest

import jaxeco as je

pytestmark = pytest.mark.slow


@je.model("x", "rival")
def logistic(t, state, *, r=2.0, K=30.0, loss=0.0):
    x, rival = state
    return x * (r * (1 - (x + rival) / K) - loss), -rival


def observe(t, state, *, q=1.0, K):
    return {"signal": q * state[0] / K}


def formula(ts, x0, r, K=10.0):
    return K / (1 + (K / x0 - 1) * np.exp(-r * ts))


def table(ts, x, t0=0):
    return pd.DataFrame({"time": ts + t0, "X": x, "signal": 0.03 * x})


@pytest.fixture(scope="module")
def fit():
    short, long = np.linspace(0, 8, 6), np.linspace(1, 12, 12)
    thinned = formula(long - 6, 0.2 * formula(6, 0.1, 0.9), 0.9)
    thinned = np.where(long < 6, formula(long, 0.1, 0.9), thinned)
    experiments = {
        "cold": table(short, formula(short, 0.1, 0.5), t0=100).assign(rival=0),
        "lossy": je.Experiment(
            table(long, formula(long, 2, 0.6, 7.5)), params={"loss": 0.2}, x0=[2, 0], t0=0
        ),
        "thinned": je.Experiment(
            table(long, thinned),
            pulses=je.Pulse(at=[6], multiply="kept"),
            params={"kept": 0.2},
            t0=0,
        ),
    }
    options = {"observe": observe, "separate": "r", "shared_x0": ["x"], "x0": {"rival": 0}}
    return je.fit(logistic, experiments, free=["r", "K", "q"], starts=8, **options)


def test_shared_and_separate_values_are_recovered(fit):
    assert fit.params["r"] == pytest.approx({"cold": 0.5, "lossy": 0.8, "thinned": 0.9}, rel=1e-5)
    assert (fit.params["K"], fit.params["q"]) == pytest.approx((10, 0.3), rel=1e-5)
    starts = {name: start["x"] for name, start in fit.x0.items()}
    assert starts == pytest.approx({"cold": 0.1, "lossy": 2, "thinned": 0.1}, rel=1e-5)
    assert list(fit.table().index[:6]) == ["r@cold", "r@lossy", "r@thinned", "K", "q", "x0.x"]
    assert "rival is absent in experiment 'cold'; its 6 zeros are not counted" in fit.summary()


def test_each_experiment_has_its_own_model(fit):
    with pytest.raises(je.InputError, match="model_for"):
        fit.model  # noqa: B018
    assert fit.model_for("lossy").params["loss"] == 0.2 and fit.model_for("thinned").pulses
    predicted = fit.predict([104.5], experiment="cold")
    x = formula(4.5, 0.1, 0.5)
    assert predicted.iloc[0].to_dict() == pytest.approx(
        {"x": x, "rival": 0, "signal": 0.03 * x}, rel=1e-4
    )
    with pytest.raises(je.InputError, match="from 100 on"):
        fit.predict([4.5], experiment="cold")
    with pytest.raises(je.InputError, match="which experiment"):
        fit.predict([1])


def test_draws_are_a_design_for_one_experiment(fit):
    draws = fit.bootstrap(4)
    with pytest.raises(je.InputError, match=r"fit\.design"):
        je.sweep(logistic, [1, 0], 1, over=draws)
    rows = fit.design(draws, experiment="lossy", x0=True).rows(np.arange(4))
    np.testing.assert_array_equal(rows["r"], draws.table["r@lossy"])
    np.testing.assert_array_equal(rows["x0"], [[2, 0]] * 4)


def test_a_change_in_what_observe_reads_is_noticed():
    now, ts = {}, np.arange(1.0, 11)

    def caught(t, state):
        return {"x": now["share"] * state[0]}

    data = pd.DataFrame({"time": ts, "x": formula(ts, 1.0, 0.5)})
    for now["share"] in (1.0, 0.5):
        start = [1 / now["share"], 0]
        found = je.fit(logistic, data, free=["r", "K"], x0=start, t0=0, observe=caught, starts=4)
        assert found.params["K"] == pytest.approx(10 / now["share"], rel=1e-4)
