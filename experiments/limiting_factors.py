"""Three species on two limiting factors have no asymptotically stable equilibrium.

Levin's theorem: Hallam (1994), Theorem 3.4. Each start ends at its own point of a line.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    model, ts = je.models.limiting_factors(), np.linspace(0, 60, 301)
    A = -model.params["sensitivity"] @ model.params["impact"]
    exponents, _ = je.theory.levin_invariant(model.params["r"], A)
    figure, axes = panels(1, 2, sharey=True)
    eigenvalues = np.sort(np.linalg.eigvals(np.diag([0.2, 0.3, 0.5]) @ A).real)
    checks = [Check("eigenvalues", eigenvalues, [-0.605913, -0.194087, 0], 1e-6)]
    for ax, x0 in zip(axes, [(0.1, 0.1, 0.3), (0.1, 0.1, 0.05)], strict=True):
        solution = je.solve(model, x0, ts)
        je.plot.time_series(solution, ax=ax).set(ylim=(0, 0.7), title=f"From {x0}")
        drift = np.ptp(solution.log10_x @ exponents)
        checks.append(Check(f"change in the invariant from {x0}", drift, 0, 1e-6))
    return Outcome(with_one_legend(figure), checks)
