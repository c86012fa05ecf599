"""Three competitors in a ring either coexist or take turns at ever lower densities.

May and Leonard (1975); arrangement A.1 of Hallam (1994).
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    figure, axes = panels(1, 2)
    orbits, verdicts = [], []
    for ax, beta in zip(axes, (1.1, 1.3), strict=True):
        model = je.models.may_leonard(beta=beta)
        orbits.append(je.solve(model, None, np.linspace(0, 3000, 3001), rtol=1e-9))
        verdicts.append(
            je.theory.three_competitors(1, je.theory.per_capita_jacobian(model, [1, 1, 1])).verdict
        )
        je.plot.time_series(orbits[-1], log=beta > 1.2, ax=ax).set_title(f"α = 0.8, β = {beta}")
    axes[0].set_xlim(0, 300)
    checks = [
        Check("verdicts", verdicts, [je.Verdict.PERMANENT, je.Verdict.NOT_PERMANENT]),
        Check("limit at β = 1.1", orbits[0].x[-1], 0.344828, 1e-6),
        Check("below 1e-120 at β = 1.3", bool(orbits[1].log10_x.min() < -120), True),
    ]
    return Outcome(with_one_legend(figure), checks)
