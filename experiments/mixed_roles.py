"""Species whose roles are mixed: Hastings's pair, and a cooperator that excludes.

Hallam (1994), section 5. Helping one competitor too much costs the other its place.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    helped = je.models.competitors_with_cooperator
    cases = {
        "Hastings's model": (je.models.hastings(), [0.841576, 0.866674]),
        "a little help for x1": (helped(benefit=(0.1, 0.1)), [0.753425, 0.753425, 1.301370]),
        "much help for x1": (helped(benefit=(1.2, 0.1)), [3.4375, 0, 2.03125]),
    }
    figure, axes = panels(1, 3)
    checks, ts = [], np.append(np.linspace(0, 20, 201), 300)
    for ax, (title, (model, limit)) in zip(axes, cases.items(), strict=True):
        solution = je.solve(model, None, ts)
        je.plot.time_series(solution, ax=ax).set(xlim=(0, 20), title=title)
        checks.append(Check(f"limit, {title}", solution.x[-1], limit, 1e-4))
    return Outcome(with_one_legend(figure), checks)
