"""Of two strong competitors, the one that starts ahead wins."""

import numpy as np

import jaxeco as je

from ._figures import panels
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    rivals, starts = (
        je.models.competition(a12=1.5, a21=1.3, rho=1.0),
        np.linspace(0.01, 1.5, 20 if quick else 150),
    )
    result = je.basins(rivals, None, 1000, over={"x0.u1": starts, "x0.u2": starts})
    figure, (plane, basins) = panels(2, 1, 3.6)
    figure.set_size_inches(7, 7.6)
    je.plot.phase_plane(rivals, x0=[[0.1, 0.02], [1.2, 1.2]], t1=30, ax=plane)
    je.plot.basin_map(result, ax=basins)
    # With equal growth rates, the line through the saddle parts the basins.
    second_wins = starts > starts[:, None] * (1.3 - 1) / (1.5 - 1)
    near = np.abs(starts - 0.6 * starts[:, None]) < 1e-3
    wrong = (result.residents.values[result.basin.values] == "u2") != second_wins
    return Outcome(figure, [Check("starts in the wrong basin", (wrong & ~near).sum(), 0)])
