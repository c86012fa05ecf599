"""Two facultative mutualists settle if a12 a21 < 1, and otherwise grow without bound.

Murray, Mathematical Biology, section 3.6, with the signs of its equation 3.39 corrected.
"""

import warnings

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    weak, strong = (
        je.models.facultative_mutualism(),
        je.models.facultative_mutualism(a12=1.2, a21=1.1),
    )
    figure, axes = panels(1, 2, height=3.8)
    starts = [(1.0, 0.1), (0.1, 1.0)]
    je.plot.phase_plane(weak, limits=(5, 5), x0=starts, t1=30, ax=axes[0])
    je.plot.phase_plane(strong, limits=(5, 5), x0=starts, t1=2.5, ax=axes[1])
    axes[0].set_title("$a_{12} a_{21}$ = 0.4: a stable node")
    axes[1].set_title("$a_{12} a_{21}$ = 1.32: unbounded growth")

    node = je.equilibria(weak)[-1]
    predicted = [bool(je.theory.facultative_outcome(**m.params).bounded) for m in (weak, strong)]
    with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):  # of the blow-up
        status = je.Status(int(je.solve(strong, None, [0, 100]).status))
    checks = [
        Check("bounded, by the criterion", predicted, [True, False]),
        Check("weak: limit", je.solve(weak, None, [0, 100]).x[-1], [2.5, 3], 1e-5),
        Check("weak: eigenvalues", np.sort(node.eigenvalues.real), [-5.845208, -1.154792], 1e-6),
        Check(
            "strong: status",
            status,
            je.Status.UNBOUNDED,
        ),
    ]
    return Outcome(with_one_legend(figure), checks)
