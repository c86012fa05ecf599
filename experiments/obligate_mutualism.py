"""Obligate mutualists die below a threshold. Above it they blow up, unless benefits saturate.

Hallam (1994), equation 4.1, and an instance of Vandermeer and Boucher's model.
"""

import warnings

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    plain, saturating = je.models.obligate_mutualism(), je.models.vandermeer_boucher()
    figure, axes = panels(1, 2, height=3.8)
    for ax, model, title in zip(
        axes, (plain, saturating), ("Constant benefits", "Saturating benefits"), strict=True
    ):
        je.plot.phase_plane(model, limits=(3.5, 3.5), ax=ax).set_title(title)

    with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):  # of the blow-up
        blow_ups = [je.solve(plain, x0, [0, 50], rtol=1e-9).t_end for x0 in [(2, 2), (3, 1)]]
    rests = sorted(je.equilibria(saturating), key=lambda rest: float(rest.x[0]))
    checks = [
        Check("blow-up from (2, 2) and (3, 1)", blow_ups, [np.log(2), 0.796967], 1e-5),
        Check(
            "limit from (3, 0.1)",
            np.round(je.solve(plain, None, [0, 50], rtol=1e-9).x[-1], 9),
            [0, 0],
            1e-9,
        ),
        Check(
            "saturating: equilibria", [rest.x for rest in rests], [[0, 0], [0.5, 0.5], [2, 2]], 1e-6
        ),
        Check("saturating: stable", [bool(rest.stable) for rest in rests], [True, False, True]),
    ]
    return Outcome(with_one_legend(figure), checks)
