"""Three competitors whose coefficients come from overlapping niches are stable if feasible.

Hallam (1994), equation 5.5 and Theorems 5.3 and 5.4.
"""

import numpy as np

import jaxeco as je

from ._figures import panels
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    means, widths = [0, 1, 2], [1, 0.5, 1]
    C = np.asarray(je.theory.niche_overlap(means=means, widths=widths))
    figure, (left, right) = panels(1, 2)
    resource = np.linspace(-3, 5, 400)
    for i, (mean, width) in enumerate(zip(means, widths, strict=True), 1):
        use = np.exp(-(((resource - mean) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        left.plot(resource, use, label=f"x{i}")
    left.set(xlabel="resource", ylabel="utilisation")
    model = je.models.lotka_volterra(C.sum(axis=1), -C)  # with the equilibrium (1, 1, 1)
    solution = je.solve(model, [0.1, 0.5, 0.05], np.append(np.linspace(0, 25, 251), 200))
    je.plot.time_series(solution, ax=right).set(xlim=(0, 25))
    checks = [
        Check("c12, c21, c13", C[[0, 1, 0], [1, 0, 2]], [0.847895, 0.423948, 0.367879], 1e-6),
        Check("determinant", np.linalg.det(C), 0.410217, 1e-6),
        Check("quasi weak dominance", bool(je.theory.quasi_weak_dominance(C)), True),
        Check("limit", solution.x[-1], [1, 1, 1], 1e-4),
    ]
    return Outcome(figure, checks)
