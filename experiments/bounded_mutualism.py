"""Mutualists settle when crowding outweighs their benefits.

May's pair, and three species whose matrix is an M-matrix: Hallam (1994), section 4.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    figure, (left, right) = panels(1, 2)
    ts, three = np.append(np.linspace(0, 25, 251), 300), je.models.mutualists()
    pair, trio = (je.solve(model, None, ts) for model in (je.models.may_mutualism(), three))
    je.plot.time_series(pair, ax=left).set(xlim=(0, 25), title="May's model")
    je.plot.time_series(trio, ax=right).set(xlim=(0, 25), title="three mutualists")
    minors = je.theory.m_matrix_tests(three.params["A"]).minors
    checks = [
        Check("limit of May's model", pair.x[-1], [3.333333, 4.666667], 1e-4),
        Check("leading minors", minors, [1, 0.88, 0.744], 1e-9),
        Check("limit of three", trio.x[-1], [2.123656, 2.096774, 2.473118], 1e-4),
    ]
    return Outcome(with_one_legend(figure), checks)
