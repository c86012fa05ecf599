"""The four outcomes of competition between two species.

Murray, Mathematical Biology, section 3.5.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome

CASES = [
    # a12, a21, the outcome, and the limits from a start rich in u1 and from one rich in u2
    (0.5, 0.8, "COEXISTENCE", [[0.833333, 0.333333]] * 2),
    (1.5, 1.8, "BISTABLE", [[1, 0], [0, 1]]),
    (0.7, 1.5, "FIRST_WINS", [[1, 0]] * 2),
    (1.5, 0.7, "SECOND_WINS", [[0, 1]] * 2),
]
STARTS = [(0.3, 0.02), (0.05, 0.3)]


def run(quick: bool) -> Outcome:
    figure, axes = panels(2, 2)
    checks = []
    for ax, (a12, a21, outcome, limits) in zip(axes, CASES, strict=True):
        model = je.models.competition(a12=a12, a21=a21)
        je.plot.phase_plane(model, limits=(1.5, 1.5), x0=STARTS, t1=60, ax=ax)
        predicted = je.theory.two_competitors(**model.params).outcome.name
        ax.set_title(
            f"$a_{{12}}$ = {a12}, $a_{{21}}$ = {a21}: {predicted.lower().replace('_', ' ')}"
        )
        ends = [je.solve(model, x0, [0, 300]).x[-1] for x0 in STARTS]
        checks += [
            Check(f"outcome at ({a12}, {a21})", predicted, outcome),
            Check("  limits from two starts", np.round(ends, 9), limits, 1e-5),
        ]
    inner = je.equilibria(je.models.competition())[-1]
    checks.append(
        Check(
            "eigenvalues of coexistence",
            np.sort(inner.eigenvalues.real),
            [-1.107625, -0.225708],
            1e-6,
        )
    )
    return Outcome(with_one_legend(figure), checks)
