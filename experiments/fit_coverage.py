"""Fits to a chemostat whose nutrient is unobserved, and how often their intervals hold the truth.

Each simulated data set samples both competitors and the predator 41 times, with lognormal errors
of 10%. δ, λ2, the whole start and three sigmas are estimated, from guesses that are far off.
"""

import numpy as np
import pandas as pd

import jaxeco as je

from ._figures import BLUE, GUIDE, ORANGE, panels, with_one_legend
from .report import Check, Outcome

TRUTH = {"delta": 0.08, "lambda2": 0.5}
SYMBOLS = {"delta": "δ", "lambda2": "λ₂"}


def _intervals(exact: pd.DataFrame, seed: int) -> pd.DataFrame:
    data = exact * np.random.default_rng(seed).lognormal(0, 0.1, exact.shape)
    guess = je.models.chemostat_web(delta=0.3, lambda2=0.2)
    fit = je.fit(guess, data, free=list(TRUTH), starts=8, seed=seed)
    return pd.concat({"Wald": fit.table().loc[list(TRUTH)], "profile": fit.profile()})


def run(quick: bool) -> Outcome:
    count, ts = 20 if quick else 200, np.linspace(0, 20, 41)
    solution = je.solve(je.models.chemostat_web(**TRUTH), None, ts, rtol=1e-10)
    exact = pd.DataFrame({name: solution[name] for name in ("x1", "x2", "y")}, ts)
    found = pd.concat({seed: _intervals(exact, seed) for seed in range(count)})
    figure, axes = panels(1, 2)
    checks = []
    for ax, (name, truth) in zip(axes, TRUTH.items(), strict=True):
        for method in ("Wald", "profile"):
            rows = found.xs((method, name), level=(1, 2)).sort_values("estimate", ignore_index=True)
            covers = (rows["low"] <= truth) & (truth <= rows["high"])
            # Twenty data sets can show only that coverage is at least 80%.
            band = (0.95, 0.151) if quick else (0.945, 0.0451)
            checks.append(Check(f"share of {method} intervals with {name}", covers.mean(), *band))
        checks.append(
            Check(f"mean estimate of {name}", rows["estimate"].mean(), truth, truth / 100)
        )
        for chosen, colour, label in (
            (covers, BLUE, "holds the truth"),
            (~covers, ORANGE, "misses it"),
        ):
            part = rows[chosen]
            ax.vlines(part.index, part["low"], part["high"], colour, linewidth=1, label=label)
        ax.axhline(truth, **GUIDE | {"color": "black"})
        ax.set(xlabel="data set, in order of its estimate", ylabel=SYMBOLS[name])
        ax.set_title(f"95% profile intervals: {covers.sum()} of {count} cover")
    return Outcome(with_one_legend(figure), checks)
