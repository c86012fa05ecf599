"""Self-limitation turns Volterra's cycles into a stable equilibrium.

Harrison's theorem, for logistic prey and for Leslie's model: Hallam (1994), Theorem 2.1.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    cases = {
        "logistic prey": (je.models.logistic_prey(), [3, 1.4]),
        "Leslie's model": (je.models.leslie(), [2.857143, 1.428571]),
    }
    figure, axes = panels(1, 2)
    checks, ts = [], np.append(np.linspace(0, 40, 401), 500)
    for ax, (title, (model, limit)) in zip(axes, cases.items(), strict=True):
        solution = je.solve(model, None, ts)
        je.plot.time_series(solution, ax=ax).set(xlim=(0, 40), title=title)
        checks.append(Check(f"limit, {title}", solution.x[-1], limit, 1e-4))
    return Outcome(with_one_legend(figure), checks)
