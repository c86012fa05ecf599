"""Time series of models that approach a known limit."""

from collections.abc import Mapping, Sequence

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def approach(
    cases: Mapping[str, tuple[je.Model, Sequence[float]]], shown: int, end: int
) -> Outcome:
    """A panel for each case up to time `shown`, and a check of its state at `end`."""
    figure, axes = panels(1, len(cases))
    checks, ts = [], np.append(np.linspace(0, shown, 10 * shown + 1), end)
    for ax, (title, (model, limit)) in zip(axes, cases.items(), strict=True):
        solution = je.solve(model, None, ts)
        je.plot.time_series(solution, ax=ax).set(xlim=(0, shown), title=title)
        checks.append(Check(f"limit, {title}", solution.x[-1], limit, 1e-4))
    return Outcome(with_one_legend(figure), checks)
