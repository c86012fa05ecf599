"""One use of each library that jaxeco depends on, checked against a known answer."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

import jaxeco as je

warnings.filterwarnings("error", "jaxeco's kernels cannot compile")
LINE, LINKS = np.array([1.0, -1.0]), np.eye(2) / 2 + 0.5


@je.model("cells/ml", x0=[0.1])
def logistic(t, x, *, r=0.7, K=2.0):
    return r * x * (1 - x / K)


def exact(r, t):
    return 2 / (1 + 19 * np.exp(-r * t))


with Client(processes=False, n_workers=1, dashboard_address=None) as client:
    design = je.sobol({"r": (0.1, 2)}, 64)
    result = je.sweep(logistic, None, 3, over=design, store="run.zarr", client=client)
je.save(result, "run.nc")
assert Path("run.nc").read_bytes().startswith(b"\x89HDF"), "not netCDF 4"
saved = xr.load_dataset("run.nc")
np.testing.assert_allclose(saved.x_final[:, 0], exact(saved.r, 3), rtol=1e-5)

je.plot.regime_map(je.sweep(logistic, None, 3, over={"r": [1, 2], "K": [1, 2]})).figure.savefig("a")
assert je.permanence(logistic).verdict == je.Verdict.PERMANENT

days = np.arange(12.0)
counts = exact(0.7, days) * np.random.default_rng(0).lognormal(0, 0.02, days.size)
pd.DataFrame({"day": days, "cells/ml": counts}).to_excel("counts.xlsx", index=False)
fit = je.fit(logistic.replace(r=2), je.read_series("counts.xlsx"), free=["r"], starts=4)
draws = fit.design(fit.posterior(200, warmup=200, chains=2), x0=True).rows(np.arange(400))
np.testing.assert_allclose([draws["r"].mean(), draws["x0"].mean()], [0.7, 0.1], rtol=0.05)


# Newer JAX has primitives of its own for these functions.
@je.model("a", "b", x0=[0.1, 0.2])
def rivals(t, x, *, A=LINKS):
    return x * (1 - jnp.einsum("ij,j->i", A, x))


@je.model("n", x0=[1.0], breaks=[1.0])
def forced(t, x, *, r=1.0):
    return x * (r * jnp.interp(t, jnp.arange(3.0), jnp.array([0, 1, 0.0])) + jnp.polyval(LINE, t))


assert je.permanence(rivals).proof
slope = jax.grad(lambda r: jnp.log(je.solve(forced.replace(r=r), None, [0, 2]).x[-1, 0]))(1.0)
np.testing.assert_allclose([je.solve(forced, None, [0, 2]).x[-1, 0], slope], [np.e, 1], rtol=1e-5)

Path("web.dot").write_text("digraph { a -> b; b -> a [arrowhead=dot] }")
assert je.loops.read("web.dot", self_limited=True).stability_probability(1000).p == 1
print("The smoke test passed.")
