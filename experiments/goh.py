"""A stable equilibrium of three competitors need not attract every start.

Goh (1977), as given by Hallam (1994).
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    model, ts = je.models.goh(), np.append(np.linspace(0, 300, 2001), 1500)
    near, far = (je.solve(model, x0, ts, rtol=1e-9) for x0 in [(1.1, 1.0, 1.0), None])
    figure, axes = panels(1, 2)
    je.plot.time_series(near, ax=axes[0]).set(
        xlim=(0, 300), ylim=(0.6, 1.4), title="From (1.1, 1, 1)"
    )
    je.plot.time_series(far, ax=axes[1]).set(xlim=(0, 15), title="From (0.5, 2, 1)")

    # At (1, 1, 1) the Jacobian is the matrix itself.
    slow = np.sort_complex(np.linalg.eigvals(je.theory.per_capita_jacobian(model, [1, 1, 1])))[-1]
    checks = [
        Check("leading eigenvalue", [slow.real, slow.imag], [-0.00984806, 0.287869], 1e-6),
        Check("limit from (1.1, 1, 1)", near.x[-1], [1, 1, 1], 1e-5),
        Check("limit from (0.5, 2, 1)", far.x[-1], [0, 7.5, 0], 1e-6),
        Check(
            "verdict", je.theory.three_competitors(**model.params).verdict, je.Verdict.NOT_PERMANENT
        ),
    ]
    return Outcome(with_one_legend(figure), checks)
