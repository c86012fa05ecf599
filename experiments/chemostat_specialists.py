"""Specialist predators let three prey share one nutrient, and each protects all weaker prey.

Wolkowicz (1989), reconstructed from the description of Schreiber (1998).
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome

CASES = {
    # the starts of y1 and y2, and the limit
    "both predators": ([0.05, 0.05], [0.5, 0.05, 0.1, 0.208333, 0.075, 0.066667]),
    "without y2": ([0.05, 0], [0.3, 0.05, 0.625, 0, 0.025, 0]),
    "without y1": ([0, 0.05], [0.2, 0.8, 0, 0, 0, 0]),
}


def run(quick: bool) -> Outcome:
    model = je.models.wolkowicz()
    figure, axes = panels(1, 3, sharey=True)
    checks = [
        Check(
            "equilibrium, by theory",
            je.theory.wolkowicz_equilibrium(**model.params).x,
            CASES["both predators"][1],
            1e-6,
        )
    ]
    for ax, (title, (predators, limit)) in zip(axes, CASES.items(), strict=True):
        orbit = je.solve(
            model,
            [0.4, 0.1, 0.1, 0.1, *predators],
            np.append(np.linspace(0, 50, 501), 1000),
            rtol=1e-9,
        )
        je.plot.time_series(orbit, ax=ax).set(title=title, xlim=(0, 50), ylim=(0, 0.85))
        ax.label_outer()
        checks.append(Check(f"limit {title}", np.round(orbit.x[-1], 9), limit, 1e-6))
    return Outcome(with_one_legend(figure), checks)
