"""A predator and prey that meet Kolmogorov's conditions cycle once the prey is fast enough.

Hallam (1994), Theorems 2.2 and 2.3, with Waltman's Hopf point.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    model, sample = je.models.kolmogorov_cycle(), np.geomspace(0.01, 30, 40)
    conditions = je.theory.limit_cycle_conditions(model, sample, sample)
    figure, axes = panels(1, 2, sharex=True, sharey=True)
    for ax, speed in zip(axes, (0.05, 1.0), strict=True):
        orbit = je.solve(model.replace(speed=speed), None, np.linspace(0, 400, 4001), rtol=1e-9)
        ax.plot(*orbit.x.T, linewidth=1, label="orbit")
        ax.plot(*conditions.equilibrium, "o", markersize=4, label="equilibrium")
        ax.set(xlabel="prey", ylabel="predator", title=f"speed {speed:g}")

    t = np.append(0, np.linspace(340, 400, 4000))
    prey = np.asarray(je.solve(model, None, t, rtol=1e-9).x)[:, 0]
    rises = np.flatnonzero((prey[:-1] < 2) & (prey[1:] >= 2))[-2:]
    first, second = (np.interp(2, prey[i : i + 2], t[i : i + 2]) for i in rises)
    checks = [
        Check("conditions hold on the sample", bool(conditions.hold), True),
        Check("equilibrium", conditions.equilibrium, [1.213203, 2.132034], 1e-6),
        Check("Hopf speed", je.theory.waltman_hopf(model, conditions.equilibrium), 0.138149, 1e-6),
        Check("period at speed 1", second - first, 27.254853, 1e-4),
    ]
    return Outcome(with_one_legend(figure), checks)
