"""With three competitors, the community matrix alone does not decide stability.

Strobeck (1973), as given by Hallam (1994): faster x1 and x3 turn the same equilibrium into a cycle.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome

EIGENVALUES = {1: [-0.0508926, 0.189071], 3: [0.0795956, 0.365165]}


def run(quick: bool) -> Outcome:
    figure, axes = panels(1, 2, sharey=True)
    x, checks = np.array([3.0, 6.0, 1.0]), []
    for ax, (speed, reference) in zip(axes, EIGENVALUES.items(), strict=True):
        model = je.models.strobeck(speed=speed)
        je.plot.time_series(je.solve(model, None, np.linspace(0, 150, 1001)), ax=ax)
        ax.set(title=f"speed {speed}", ylim=(0, 12))
        leading = np.sort_complex(
            np.linalg.eigvals(x[:, None] * je.theory.per_capita_jacobian(model, x))
        )[-1]
        checks.append(
            Check(
                f"leading eigenvalue at speed {speed}",
                [leading.real, leading.imag],
                reference,
                1e-6,
            )
        )

    result = je.sweep(model, None, 2000, over={"speed": [1, 3]}, rtol=1e-9)
    r, A = model.params["r"], model.params["A"]
    three = je.theory.three_competitors(r, A)
    checks += [
        Check("limit at speed 1", result.x_final[0], x, 1e-6),
        Check("period at speed 3", result.period[1], 22.509055, 1e-4),
        Check("arrangement", three.arrangement, je.theory.Arrangement.A3),
        Check("d1 and d3", three.d[[0, 2]], 1 / 3, 1e-9),
        Check(
            "stable, by Clark and Hallam",
            je.theory.clark_hallam(A).stability,
            je.theory.MatrixStability.SOMETIMES,
        ),
    ]
    return Outcome(with_one_legend(figure), checks)
