"""As the predator grows more efficient, stability passes to ever larger communities.

Butler and Wolkowicz (1986), Theorems 6.4 and 6.5: the chemostat web with a linear predator.
"""

import numpy as np

import jaxeco as je

from ._figures import GUIDE, panels, with_one_legend
from .report import Check, Outcome

LIMITS = {0.8: [0.25, 0.75, 0, 0], 0.4: [0.384615, 0.4, 0, 0.215385], 0.1: [0.5, 0.1, 0.3, 0.1]}


def run(quick: bool) -> Outcome:
    model = je.models.chemostat_web(lambda2=0.5, q=je.responses.Linear.break_even_form())
    # No δ falls on a transfer, at 0.25 or 0.75, where convergence is not exponential.
    deltas = np.arange(2, 97, 2) / 100
    ends = je.sweep(model, None, 5000, over={"delta": deltas}, keep=["x_final"], rtol=1e-9).x_final
    theory = je.theory.web_equilibria(**model.params | {"delta": deltas})

    figure, (ax,) = panels(1, 1, height=3.8)
    ax.plot(deltas, ends, "o", markersize=4, label=model.variables)
    ax.plot(
        deltas,
        theory.x[theory.stable],
        color="0.3",
        linewidth=0.7,
        label=["stable equilibrium", *"___"],
    )
    for edge in (0.25, 0.75):
        ax.axvline(edge, **GUIDE)
    for middle, community in {0.125: "x1, x2 and y", 0.5: "x1 and y", 0.875: "x1 alone"}.items():
        ax.text(middle, 0.85, community, ha="center")
    ax.set(
        xlabel="δ, the predator's break-even density",
        ylabel="final density",
        xlim=(0, 1),
        ylim=(-0.03, 0.92),
    )

    checks = [
        Check(f"limit at δ = {d}", ends.sel(delta=d).round(9), x, 1e-6) for d, x in LIMITS.items()
    ]
    checks.append(
        Check("greatest gap from theory", abs(ends - theory.x[theory.stable]).max(), 0, 1e-6)
    )
    return Outcome(with_one_legend(figure), checks)
