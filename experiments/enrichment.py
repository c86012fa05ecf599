"""The paradox of enrichment: a richer prey turns equilibrium into ever deeper cycles.

The Rosenzweig-MacArthur model. Its Hopf point is at K = 2 prey* + 1/(attack handling) = 3, where
the frequency is 1/√6.
"""

import numpy as np

import jaxeco as je

from ._figures import COLOURS, GUIDE, panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    model = je.models.rosenzweig_macarthur()
    capacities = np.linspace(1.25, 10.05, 45 if quick else 221)
    result = je.sweep(model, None, 8000, over={"K": capacities}, transient=7000, rtol=1e-8)
    (hopf,) = [p for p in je.bifurcations(model, "K", (1.25, 10)).points if p.kind == "hopf"]

    figure, (ranges, floors) = panels(1, 2, sharex=True)
    for name, colour in zip(model.variables, COLOURS, strict=False):
        one = result.sel(state=name)
        ranges.fill_between(
            capacities, 10**one.log10_min, one.x_max, color=colour, alpha=0.25, lw=0
        )
        ranges.plot(capacities, one.x_mean, color=colour, label=name)
        floors.plot(capacities, 10**one.log10_min, color=colour)
    for ax in (ranges, floors):
        ax.axvline(hopf.value, **GUIDE, label="Hopf point")
    ranges.set(xlabel="carrying capacity K", ylabel="density", title="Mean and range")
    floors.set(xlabel="carrying capacity K", ylabel="density", yscale="log", title="Least density")

    settled, cycling = result.sel(K=slice(0, 2.9)), result.sel(K=slice(3.1, None))
    onset = np.polyfit(cycling.K[:4] - 3, cycling.period[:4], 2)[-1]
    checks = [
        Check("Hopf point", hopf.value, 3, 1e-6),
        Check("period, extrapolated to K = 3", onset, 2 * np.pi * 6**0.5, 0.05),
        Check(
            "regimes below it",
            {je.Regime(r) for r in settled.regime.values},
            {je.Regime.EQUILIBRIUM},
        ),
        Check("regimes above it", {je.Regime(r) for r in cycling.regime.values}, {je.Regime.CYCLE}),
        Check(
            "prey's gap from 1 below it", abs(settled.x_mean.sel(state="prey") - 1).max(), 0, 1e-6
        ),
        Check("minima fall as K rises", bool((cycling.log10_min.diff("K") < 0).all()), True),
    ]
    return Outcome(with_one_legend(figure), checks)
