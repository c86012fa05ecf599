"""Volterra's principle: harvesting predator and prey alike raises the mean of the prey.

Hallam (1994), equations 2.1 and 2.2.
"""

import numpy as np

import jaxeco as je

from ._figures import COLOURS, GUIDE, panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    model = je.models.volterra()
    harvests = np.linspace(0, 0.8, 9 if quick else 17)
    result = je.sweep(model, None, 4000, over={"harvest": harvests}, transient=0, rtol=1e-9)
    theory = je.theory.volterra_averages(**model.params | {"harvest": harvests})

    figure, (orbits, means) = panels(1, 2)
    paths = {
        h: je.solve(model.replace(harvest=h), None, np.linspace(0, 14, 400), rtol=1e-9).x
        for h in (0.0, 0.6)
    }
    for (harvest, x), colour in zip(paths.items(), COLOURS[2:], strict=True):
        orbits.plot(*x.T, color=colour, label=f"harvest {harvest:g}")
        orbits.plot(*result.x_mean.sel(harvest=harvest, method="nearest"), "+", color=colour)
    orbits.set(xlabel="prey", ylabel="predator", title="Orbits and their means")
    means.plot(harvests, result.x_mean, "o", label=model.variables)
    means.plot(harvests, theory, **GUIDE, label=["theory", "_"])
    means.set(xlabel="harvest", ylabel="mean density", title="Harvest favours the prey")

    invariant = je.theory.volterra_invariant(paths[0.0], **model.params)
    checks = [
        Check("least and greatest H", [invariant.min(), invariant.max()], -0.349774, 1e-6),
        Check("period", result.period[0], 7.421006, 1e-4),
        Check("means without harvest", result.x_mean[0], [3, 2], 0.01),
        Check("means at harvest 0.8", result.x_mean[-1], [6.2, 0.4], 0.01),
        Check("greatest gap from theory", abs(result.x_mean - theory).max(), 0, 0.01),
    ]
    return Outcome(with_one_legend(figure), checks)
