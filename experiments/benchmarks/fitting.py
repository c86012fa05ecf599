"""Lynx and hare from 32 starts, beside SciPy's least_squares over solve_ivp from the same starts.

It reads hudson-bay-lynx-hare.csv (from stan-dev/example-models) in the folder
JAXECO_REFERENCE_DATA. Without it, simulated data of the same size stand in.

SciPy gets the easier task: one sigma for both species, a looser tolerance, and at most 25
iterations from a start. Like jaxeco, it works in the logarithms of densities and parameters.
"""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .harness import ROOT, measure, print_table

LABELS = ["a", "b", "c", "d", "x0.hare", "x0.lynx"]
YEARS = np.arange(21.0)


def _log_path(point: np.ndarray) -> np.ndarray:
    """Log densities by SciPy, from the logarithms of `LABELS`. LSODA is its fastest method here."""
    from scipy.integrate import solve_ivp

    a, b, c, d = np.exp(np.minimum(point[:4], 50)).tolist()
    calls = 0

    def rates(t: float, u: np.ndarray) -> tuple[float, float]:
        nonlocal calls
        if (calls := calls + 1) > 25_000:  # about the limit that jaxeco sets on a run
            raise OverflowError
        return a - b * math.exp(u[1]), d * math.exp(u[0]) - c

    try:
        run = solve_ivp(rates, (0, 20), point[4:], "LSODA", YEARS, rtol=1e-6, atol=1e-6)
    except OverflowError:
        return np.full((YEARS.size, 2), 1e3)
    return run.y.T if run.success else np.full((YEARS.size, 2), 1e3)


def pelts() -> tuple[str, np.ndarray]:
    import pandas as pd

    folder = Path(os.environ.get("JAXECO_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if (file := folder / "hudson-bay-lynx-hare.csv").exists():
        table = pd.read_csv(file, comment="#", skipinitialspace=True)
        return "Lynx and hare", table[["Hare", "Lynx"]].to_numpy()
    logs = _log_path(np.log([0.54, 0.027, 0.8, 0.024, 34.6, 5.8]))
    return "Simulated lynx and hare", np.exp(np.random.default_rng(0).normal(logs, 0.22))


def jaxeco(pelts: list[Any], starts: int) -> Callable[[], Any]:
    """Its run gives a row a start: the guesses, and whether that start reached the optimum."""
    import pandas as pd

    import jaxeco as je

    from ..fits.lynx_hare import cycle

    data = pd.DataFrame(pelts, YEARS, ["hare", "lynx"])

    def run() -> np.ndarray:
        fit = je.fit(cycle, data, free=LABELS[:4], starts=starts)
        return np.column_stack([fit.starts[LABELS], fit.starts["loglik"] > fit.loglik - 0.01])

    return run


def scipy(pelts: list[Any], guesses: list[Any]) -> Callable[[], Any]:
    """Its run gives the sum of squares that each start reached."""
    from scipy.optimize import least_squares

    logs = np.log(pelts)

    def residuals(point: np.ndarray) -> np.ndarray:
        return (_log_path(point) - logs).ravel()

    return lambda: [2 * least_squares(residuals, g, max_nfev=25).cost for g in np.log(guesses)]


def main(quick: bool) -> None:
    (title, counts), starts = pelts(), 4 if quick else 32
    ours = measure(jaxeco, 1 if quick else 3, pelts=counts.tolist(), starts=starts)
    assert ours is not None
    theirs = measure(scipy, 0, pelts=counts.tolist(), guesses=ours.value[:, :-1].tolist())
    assert theirs is not None
    # Within 1% of the least sum of squares is the same optimum, or one of its aliases.
    found = int((theirs.value < 1.01 * theirs.value.min()).sum())
    print_table(
        f"{title}, from {starts} starts",
        [
            "",
            "Seconds",
            "Speed against SciPy",
            "With imports and compiling, s",
            "Starts at its best fit",
        ],
        [
            ["SciPy", f"{theirs.seconds:.2f}", "1", f"{theirs.first_seconds:.1f}", found],
            [
                "jaxeco",
                f"{ours.seconds:.2f}",
                f"{theirs.seconds / ours.seconds:.0f}",
                f"{ours.first_seconds:.1f}",
                int(ours.value[:, -1].sum()),
            ],
        ],
    )
