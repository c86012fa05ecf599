"""Specialist predators keep prey together that would exclude one another.

Schreiber (1998), Theorem 1. With linear responses they do so exactly when m < 1/(n a).
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome

# For n prey: a mortality on each side of the threshold, then the log10 floor at the first with its
# tolerance, and the log10 depth that the second must pass.
CASES = {2: (0.2, 0.26, -3.204367, 1e-3, -130), 3: (0.15, 0.175, -5.56, 0.02, -105)}
EARLY, LATE = np.linspace(0, 400, 3001), np.append(0, np.linspace(8500, 10_000, 3000))


def run(quick: bool) -> Outcome:
    figure, axes = panels(2, 2, height=2.6)
    checks = []
    for row, (n, (low, high, floor, tolerance, depth)) in zip(
        axes.reshape(2, 2), CASES.items(), strict=True
    ):
        early, late, lost = (
            je.solve(je.models.schreiber(n, m=m), None, ts, rtol=1e-9)
            for m, ts in [(low, EARLY), (low, LATE), (high, 25 * EARLY)]
        )
        prey = [f"x{i + 1}" for i in range(n)]
        je.plot.time_series(early, log=True, variables=prey, ax=row[0])
        je.plot.time_series(lost, log=True, variables=prey, ax=row[1])
        row[0].set_title(f"{n} prey, m = {low}: permanent")
        row[1].set_title(f"{n} prey, m = {high}: a heteroclinic cycle")
        checks += [
            Check(
                f"n = {n}: threshold",
                je.theory.schreiber_thresholds(n, 2).permanence,
                {2: 1 / 4, 3: 1 / 6}[n],
                1e-12,
            ),
            Check(
                f"  log10 floor at m = {low}",
                np.asarray(late.log10_x)[1:, :n].min(),
                floor,
                tolerance,
            ),
            Check(f"  below 1e{depth} at m = {high}", bool(np.min(lost.log10_x) < depth), True),
        ]
    return Outcome(with_one_legend(figure), checks)
