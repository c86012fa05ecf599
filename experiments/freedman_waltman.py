"""A top predator survives if it can invade the two levels below it.

Freedman and Waltman's chain: Hallam (1994), equation 7.1.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    figure, axes = panels(1, 2)
    checks, ts = [], np.linspace(0, 400, 2001)
    for ax, death in zip(axes, (0.1, 0.3), strict=True):
        model = je.models.freedman_waltman(death3=death)
        solution = je.solve(model, None, ts)
        je.plot.time_series(solution, ax=ax).set(title=f"mortality of x3: {death}")
        rate = model.rates(0, [1 / 3, 8 / 9, 0])[2]
        checks += [
            Check(f"invasion rate at {death}", rate, 0.235294 - death, 1e-6),
            Check(f"x3 survives at {death}", bool(solution["x3"][-1] > 1e-3), death == 0.1),
        ]
    return Outcome(with_one_legend(figure), checks)
