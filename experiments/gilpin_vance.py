"""Two prey and a predator are enough for chaos.

Gilpin and Vance's model, described by Hallam (1994), at its customary values.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    model = je.models.gilpin_vance()
    orbit = je.solve(model, None, np.append(0, np.linspace(1000, 4000, 9000)))
    figure, (plane, series) = panels(1, 2, width_ratios=[2, 3])
    plane.plot(*np.asarray(orbit.x)[1:, :2].T, linewidth=0.4, color="0.2")
    plane.set(xlabel="prey1", ylabel="prey2")
    je.plot.time_series(orbit, ax=series).set_xlim(3000, 4000)

    x = np.linalg.solve(model.params["A"], -model.params["r"])
    leading = np.sort_complex(np.linalg.eigvals(x[:, None] * model.params["A"]))[-1]
    checks = [
        Check("equilibrium", x, [118.421053, 815.789474, 6.578947], 1e-6),
        Check("leading eigenvalue", [leading.real, leading.imag], [0.0163625, 0.157194], 1e-6),
        Check(
            "Lyapunov exponent",
            je.lyapunov_exponent(model, None, 2e5 if quick else 1e6),
            0.0064,
            0.001,
        ),
    ]
    return Outcome(with_one_legend(figure), checks)
