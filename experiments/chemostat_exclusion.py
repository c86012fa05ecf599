"""In a chemostat the lowest break-even level wins, and not the fastest growth.

Hsu, Hubbell and Waltman's theorem: Hallam (1994), Theorems 3.2 and 3.3.
"""

import numpy as np

import jaxeco as je

from ._figures import COLOURS, GUIDE, panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    model = je.models.hsu_hubbell_waltman()
    theory = je.theory.chemostat_winner(**model.params)
    orbit = je.solve(model, None, np.linspace(0, 300, 3001), rtol=1e-9)
    growth = je.responses.MichaelisMenten(model.params["maximum"], model.params["half_saturation"])

    figure, (curves, series) = panels(1, 2)
    S = np.linspace(0, 5, 300)
    curves.set_prop_cycle(color=COLOURS[1:])
    curves.plot(S, growth(S[:, None]))
    curves.axhline(model.params["D"], **GUIDE, label="dilution rate")
    curves.set(xlabel="S", ylabel="growth rate", xlim=(0, 5), ylim=(0, None))
    je.plot.time_series(orbit, ax=series).set_xlim(0, 60)

    checks = [
        Check("break-even levels", theory.break_evens, [1, 1.5, np.inf], 1e-12),
        Check("  found by search", je.responses.break_even(growth, 0.5), [1, 1.5, np.inf], 1e-12),
        Check("limit, by the theorem", theory.x, [1, 4.5, 0, 0], 1e-12),
        Check("limit, by simulation", np.round(orbit.x[-1], 9), [1, 4.5, 0, 0], 1e-6),
    ]
    return Outcome(with_one_legend(figure), checks)
