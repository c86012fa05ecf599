"""From simulated counts of two competitors to the probability that they coexist.

Two Lotka-Volterra competitors are permanent exactly if each invades the other's equilibrium, so
each bootstrap draw's verdict has a closed form to check it against.
"""

import numpy as np
import pandas as pd

import jaxeco as je

from ._figures import GUIDE, PINK, panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    truth = je.models.lotka_volterra([1.2, 0.7], [[-0.006, -0.0075], [-0.002, -0.0047]])
    ts = np.arange(0.0, 25)
    counts = np.random.default_rng(0).poisson(je.solve(truth, [5, 5], ts).x)
    guess = truth.replace(r=1, A=-0.01)
    fit = je.fit(guess, pd.DataFrame(counts, ts, ["x1", "x2"]), free=["r", "A"], noise="poisson")
    draws = fit.bootstrap(100 if quick else 2000)
    chance = fit.permanence_probability(draws)

    table = draws.table
    first = table["r[0]"] - table["A[0,1]"] * table["r[1]"] / table["A[1,1]"]
    second = table["r[1]"] - table["A[1,0]"] * table["r[0]"] / table["A[0,0]"]
    permanent = chance.map["verdict"].to_numpy() == je.Verdict.PERMANENT
    by_formula = (first > 0) & (second > 0)

    figure, (left, right) = panels(1, 2, height=3.8)
    je.plot.fit(fit, ax=left)
    for chosen, colour, label in (
        (permanent, "0.3", "permanent"),
        (~permanent, PINK, "not permanent"),
    ):
        right.scatter(first[chosen], second[chosen], s=6, c=colour, linewidths=0, label=label)
    right.locator_params(nbins=6)
    right.axvline(0, **GUIDE)
    right.set(xlabel="invasion rate of x1", ylabel="invasion rate of x2")
    right.set_title(f"bootstrap draws: {chance.p:.0%} permanent")
    left.set_title("simulated counts, fit and 95% band")
    errors = (fit.params["A"] - truth.params["A"]) / fit.stderr["A"]
    checks = [
        Check("errors of A, in standard errors", errors.ravel().round(2), 0, 3),
        Check("probability of permanence", chance.p, by_formula.mean(), 1e-12),
        Check("draws whose verdict differs", int((permanent != by_formula).sum()), 0),
    ]
    return Outcome(with_one_legend(figure), checks)
