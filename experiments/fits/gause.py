"""Gause's two species of Paramecium in mixture, by unweighted least squares.

The data are Gause's (1934), as digitised by Mühlbauer, Schulze and Clark for the R package gauseR.
Save them as CSV, with the columns Day, Treatment, Volume_Species1 and Volume_Species2.
"""

import numpy as np

import jaxeco as je

from ..report import Check, Outcome


def run(path: str) -> Outcome:
    names, columns = ["P. caudatum", "P. aurelia"], ["Volume_Species1", "Volume_Species2"]
    data = je.read_series(path, time="Day", where={"Treatment": "Mixture"}, columns=columns)
    guess = je.models.lotka_volterra([1, 1], np.full((2, 2), -0.01), names)
    fit = je.fit(
        guess, data.set_axis(names, axis=1), free=["r", "A"], noise="normal", sigma="shared"
    )
    print(fit.permanence_probability())
    interactions = [-0.007675, -0.010787, -0.001688, -0.005377]
    checks = [
        Check("residual standard error", fit.residual_stderr, 10.097, 0.001),
        Check("degrees of freedom", fit.dof, 38),
        Check("r", fit.params["r"], [1.7349, 0.8104], 2e-4),
        Check("standard errors of r", fit.stderr["r"], [0.400, 0.218], 1e-3),
        Check("A", fit.params["A"].ravel(), interactions, 2e-6),
    ]
    return Outcome(je.plot.fit(fit)[0].figure, checks)
