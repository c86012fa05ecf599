"""Real sweeps through a store, among them the one kept from version 1 of the format."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxeco as je
from jaxeco._cli import main

VERSION_1 = Path(__file__).with_name("version_1.zarr")
RATES, CAPACITIES = [0.5, 1.5], [2.0]


@je.model("n", x0=[0.1])
def logistic(t, x, *, r=1.0, K=2.0):
    return r * x * (1 - x / K)


def sweep(over, **options):
    return je.sweep(logistic, None, 3.0, over=over, keep=["x_final"], max_steps=1000, **options)


def exact(result):
    return result["K"] / (1 + (result["K"] / 0.1 - 1) * np.exp(-3 * result["r"]))


def test_the_store_of_version_1_opens_whole():
    """It was left unfinished. Never write it again: users have stores like it."""
    for opened in (je.open_store(VERSION_1), xr.open_zarr(VERSION_1, chunks=None)):
        assert set(opened) == {"x_final", "t_end", "status", "solver", "computed"}
        assert opened["x_final"].dims == ("r", "K", "state")
        assert opened["r"].values.tolist() == RATES
        assert opened["state"].values.tolist() == ["n"]
        assert opened["computed"].values.tolist() == [[True], [False]]
        assert opened["status"].values.tolist() == [[je.Status.OK], [je.Status.NOT_COMPUTED]]
        assert opened["status"].attrs["flag_meanings"].startswith("ok unbounded")
        assert (opened.attrs["model"], opened.attrs["t1"]) == ("logistic", 3.0)
        final = opened["x_final"].values.ravel()
        np.testing.assert_allclose(final, [exact(opened).sel(r=0.5).item(), np.nan], rtol=1e-5)


def test_the_store_of_version_1_resumes(tmp_path):
    copy = shutil.copytree(VERSION_1, tmp_path / "run.zarr")
    result = sweep({"r": RATES, "K": CAPACITIES}, store=copy)
    np.testing.assert_allclose(result["x_final"].values.ravel(), exact(result)[0], rtol=1e-5)
    assert result["x_final"][0] == je.open_store(VERSION_1)["x_final"][0]


def test_a_sweep_is_identical_however_it_is_resumed(tmp_path):
    over = {"r": np.linspace(0.1, 9, 37), "K": np.geomspace(0.01, 100, 29)}
    whole, rng = sweep(over), np.random.default_rng(0)
    sweep(over, store=tmp_path)
    for _ in range(3):
        for marker in rng.choice(sorted(tmp_path.glob("computed/c.*")), 15, replace=False):
            marker.unlink()
        xr.testing.assert_identical(sweep(over, store=tmp_path), whole)


@pytest.mark.parametrize("analysis", ["stability_map", "persistence_map"])
def test_maps_resume_as_sweeps_do(tmp_path, analysis):
    model = je.models.lotka_volterra([1, 1], [[-1, -0.5], [-0.5, -1]])
    over = {"A[0,1]": np.linspace(-2, -0.1, 9), "A[1,0]": np.linspace(-2, -0.1, 7)}
    whole, store = getattr(je, analysis)(model, over=over), tmp_path / "run.zarr"
    getattr(je, analysis)(model, over=over, store=store)
    (store / "computed" / "c.0.0").unlink()
    resumed = getattr(je, analysis)(model, over=over, store=store)
    xr.testing.assert_identical(resumed[dict.fromkeys(over, 1)], whole[dict.fromkeys(over, 1)])
    je.save(resumed, tmp_path / "out.nc")
    xr.testing.assert_identical(resumed, whole)
    assert resumed.dtypes == whole.dtypes
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), whole)


def test_the_command_resumes_a_store_into_a_file(tmp_path, capsys):
    store, out = shutil.copytree(VERSION_1, tmp_path / "run.zarr"), tmp_path / "out.csv"
    command = ["sweep", f"{__file__}:logistic", "--over", "r=0.5,1.5", "--over", "K=2"]
    command += ["--keep", "x_final", "--max-steps", "1000", "--store", str(store)]
    assert main([*command, "--t1", "4"]) == 2
    assert "t1 was 3.0 and is now 4.0" in capsys.readouterr().err
    assert main([*command, "--t1", "3", "--out", str(out)]) == 0
    table = pd.read_csv(out, comment="#")
    assert table["x_final[n]"].to_numpy() == pytest.approx(exact(table).to_numpy(), rel=1e-5)
