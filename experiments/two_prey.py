"""Two prey and a predator persist together in four ways, though some pair of them cannot.

The arrangements of Hallam (1994). In the first two the predator saves the weaker prey, and in the
others the predator lives beside a prey that could not support it.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome

CASES = {
    # a12, a21, attack, gain, and the limit
    "1 excludes 2; either feeds the predator": (
        0.5,
        1.2,
        (2, 0.5),
        (1, 0.55),
        [0.070922, 0.780142, 0.269504],
    ),
    "1 excludes 2; only 1 feeds it": (0.5, 1.2, (2, 0.5), (1, 0.2), [0.419708, 0.401460, 0.189781]),
    "prey coexist; only 1 feeds it": (0.5, 0.5, (1, 1), (1, 0.4), [0.357143, 0.357143, 0.464286]),
    "prey coexist; neither feeds it alone": (0.2, 0.2, (1, 1), (0.4, 0.4), [0.625, 0.625, 0.25]),
}


def run(quick: bool) -> Outcome:
    figure, axes = panels(2, 2, height=2.3, sharex=True, sharey=True)
    checks = []
    for ax, (title, (a12, a21, attack, gain, limit)) in zip(axes, CASES.items(), strict=True):
        model = je.models.two_prey_one_predator(a12=a12, a21=a21, attack=attack, gain=gain)
        orbit = je.solve(model, None, np.append(np.linspace(0, 100, 501), 2000), rtol=1e-9)
        je.plot.time_series(orbit, ax=ax).set(title=title, xlim=(0, 100), ylim=(0, 1))
        ax.label_outer()
        checks += [
            Check(title, orbit.x[-1], limit, 1e-6),
            Check("  verdict", je.permanence(model).verdict, je.Verdict.PERMANENT),
        ]
    return Outcome(with_one_legend(figure), checks)
