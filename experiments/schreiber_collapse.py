"""Removing one specialist predator collapses the community to that predator's prey.

Schreiber (1998), Theorem 1. With linear responses every start collapses when m < 1/(1 + (n - 1) a).
"""

import numpy as np

import jaxeco as je

from ._figures import GUIDE, panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    model = je.models.schreiber(3, m=0.15)
    before = je.solve(model, None, np.linspace(0, 200, 1001))
    after = je.solve(
        model, np.asarray(before.x[-1]) * [1, 1, 1, 0, 1, 1], np.linspace(200, 400, 1001)
    )
    figure, axes = panels(2, 1, height=2.1, sharex=True)
    t, x = np.concatenate([before.t, after.t]), np.concatenate([before.x, after.x])
    for ax, part, name in zip(axes, np.hsplit(x, 2), ["prey", "predators"], strict=True):
        ax.plot(t, part, label=["pair 1", "pair 2", "pair 3"])
        ax.axvline(200, **GUIDE, label="predator 1 is removed")
        ax.set(ylabel=name, xlim=(0, 400))
    axes[1].set_xlabel("time")

    checks = [Check("limit after the removal", np.round(after.x[-1], 6), np.eye(6)[0], 1e-6)]
    for n, m, threshold in [(2, 0.33, 1 / 3), (3, 0.195, 1 / 5)]:
        starts = np.random.default_rng(0).uniform(0.01, 1, (30 if quick else 1000, 2 * n))
        starts[:, n] = 0
        ends = je.sweep(
            je.models.schreiber(n, m=m),
            None,
            10_000,
            over=je.members({"x0": starts}),
            keep=["x_final"],
        )
        collapsed = (abs(ends.x_final - np.eye(2 * n)[0]) < 1e-6).all("state")
        checks += [
            Check(
                f"n = {n}: threshold",
                je.theory.schreiber_thresholds(n, 2).collapse,
                threshold,
                1e-12,
            ),
            Check(f"  starts that collapse at m = {m}", int(collapsed.sum()), len(starts)),
        ]
    above = je.solve(je.models.schreiber(m=0.48), [0.041, 0.48, 0, 0.44], [0, 20_000], rtol=1e-9)
    checks.append(Check("n = 2: a limit at m = 0.48", above.x[-1], [0.04, 0.48, 0, 0.44], 1e-6))
    return Outcome(with_one_legend(figure), checks)
