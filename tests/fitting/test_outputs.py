"""What comes of a fit: designs, the probability of permanence, the plot and the command."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco._cli import main

GUESS = ["--set", "r=[1,-1]", "--set", "A=[[0,-0.1],[0.1,0]]"]


@pytest.mark.slow
def test_draws_are_a_design_for_sweep(cycle_fit):
    draws = cycle_fit.bootstrap(200)
    over = cycle_fit.design(draws, x0=True)
    final = je.sweep(cycle_fit.model, [1, 1], 20, over=over, keep=["x_final"])["x_final"]
    band = cycle_fit.band(np.linspace(0, 20, 400), level=0.6827).iloc[-1]
    reach = np.log(band["high"] / band["mean"])
    np.testing.assert_allclose(np.log(final).std("member"), reach, rtol=0.2)
    np.testing.assert_array_equal(draws.rows(np.arange(200))["A"], over.rows(np.arange(200))["A"])


@pytest.mark.slow
def test_the_probability_of_permanence_is_the_share_with_mutual_invasion():
    truth = je.models.lotka_volterra([1.2, 0.7], [[-0.006, -0.008], [-0.002, -0.0047]])
    ts = np.arange(23.0)
    x = np.random.default_rng(0).normal(je.solve(truth, [5, 5], ts).x, 4)
    data = pd.DataFrame(x, ts, ["x1", "x2"])
    fit = je.fit(truth, data, free=["r", "A"], noise="normal", sigma="shared", starts=8)
    chance = fit.permanence_probability(200, seed=5)
    r, A = fit.bootstrap(200, seed=5).rows(np.arange(200)).values()
    first = r[:, 0] - A[:, 0, 1] * r[:, 1] / A[:, 1, 1]
    second = r[:, 1] - A[:, 1, 0] * r[:, 0] / A[:, 0, 0]
    assert 0.05 < chance.p == np.mean((first > 0) & (second > 0)) < 0.95
    assert chance.undecided == 0 and "200 draws" in repr(chance)


def test_the_plot_holds_data_fit_band_and_residuals(cycle_fit, noisy_cycle):
    top, bottom = je.plot.fit(cycle_fit, ax=plt.subplots()[1])
    band, dots = top.collections[:2]
    np.testing.assert_allclose(dots.get_offsets()[:, 1], noisy_cycle["x1"])
    times, line = top.lines[0].get_data()
    fitted = cycle_fit.residuals.query("series == 'x1'")
    np.testing.assert_allclose(np.interp(fitted["time"], times, line), fitted["fitted"], rtol=1e-3)
    assert band.get_paths()[0].contains_point((times[200], line[200]))
    np.testing.assert_allclose(bottom.collections[0].get_offsets()[:, 1], fitted["residual"])
    assert top.get_yscale() == "log"


def test_the_command_maps_columns_and_selects_rows(cycle_fit, noisy_cycle, tmp_path, capsys):
    table = noisy_cycle.set_axis(["Prey (per ha)", "Predator"], axis=1)
    both = pd.concat([table.assign(Site="north"), (2 * table).assign(Site="south")])
    both.to_csv(file := tmp_path / "counts.csv", sep=";", decimal=",", encoding="utf-16")
    out, figure = tmp_path / "estimates.csv", tmp_path / "fit.png"
    flags = ["--column", "x2=predator", "--column", "x1=prey", "--where", "Site=north", "--profile"]
    flags += ["--bootstrap", "20", "--out", str(out), "--plot", str(figure)]
    assert main(["fit", "lotka_volterra", str(file), *GUESS, *flags]) == 0
    saved, wanted = pd.read_csv(out, index_col="name"), cycle_fit.table()
    np.testing.assert_allclose(saved.loc[wanted.index, wanted.columns], wanted, rtol=1e-3)
    assert saved.loc["r[0]", "profile_low"] < saved.loc["r[0]", "bootstrap_high"]
    assert f"AIC {cycle_fit.aic:.3f}" in capsys.readouterr().out
    assert plt.imread(figure).std() > 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--column VARIABLE=COLUMN"),
        (["--column", "x3=a"], "unknown variable 'x3'"),
        (["--column", "x1=c"], "'c'"),
        (["--column", "x1=a", "--column", "x2=A"], "two variables"),
        (["--column", "x1=a", "--free", "r=1"], "NAME=LOW:HIGH"),
        (["--column", "x1=a", "--free", "r=2:1"], "low < high"),
        (["--column", "x1=b"], "detection_limit"),
        (["--out", "estimates.txt"], ".csv"),
    ],
)
def test_the_command_refuses(flags, message, tmp_path, capsys):
    (file := tmp_path / "counts.csv").write_text("time,a,b\n0,1,0\n1,2,3\n2,3,4\n")
    assert main(["fit", "lotka_volterra", str(file), *flags]) == 2
    assert message in capsys.readouterr().err
