"""Speed against error on five problems. The figure goes to figures/work_precision.png."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import integrators, problems
from .engine import errors, reference
from .harness import measure, print_table

_TOLERANCES = (1e-5, 1e-6, 1e-8)
_STYLES = {"jaxeco": ("#0072B2", "o"), "heyoka": ("#E69F00", "s"), "diffrax": ("#009E73", "^")}


def curve(contender: str, problem: list[Any], **options: Any) -> Callable[[], np.ndarray]:
    """For each tolerance, the seconds that a compiled run takes, followed by its result."""
    runs = [getattr(integrators, contender)(problem, tol, **options) for tol in _TOLERANCES]

    def seconds(run: integrators.Run) -> float:
        started = time.perf_counter()
        run()
        return time.perf_counter() - started

    def timed() -> np.ndarray:
        finals = [run().flatten() for run in runs]
        rounds: list[list[float]] = []
        while np.sum(rounds) < 5:  # in turn, so that a slow spell does not bend the curve
            rounds.append(list(map(seconds, runs)))
        return np.column_stack([np.min(rounds, axis=0), finals])

    return timed


def _points(contender: str, problem: list[Any], truth: np.ndarray) -> np.ndarray | None:
    """Rows of median error and members a second."""
    stiff = problem[0] == "stiff_uptake"
    if stiff and contender == "heyoka":  # it has no stiff method
        return None
    options = {"solver": "Kvaerno5", "atol": 1e-8} if stiff and contender == "diffrax" else {}
    timing = measure(curve, 0, contender=contender, problem=problem, **options)
    if timing is None:
        return None
    return np.array(
        [
            (errors(row[1:].reshape(truth.shape), truth)[0], len(truth) / row[0])
            for row in timing.value
        ]
    )


def main(quick: bool) -> None:
    import matplotlib.pyplot as plt

    side = 8 if quick else 128
    cases = {
        "Chemostat web": ["web", side],
        "May-Leonard": ["may_leonard", side],
        "Schreiber, n = 3": ["schreiber", side],
        "Lotka-Volterra, 10 species": ["lotka_volterra", side, 10],
        "Stiff uptake": ["stiff_uptake", side // 2],
    }
    figure, panels = plt.subplots(2, 3, figsize=(10, 6), sharey=True, layout="constrained")
    rows = []
    for ax, (title, problem) in zip(panels.flat, cases.items(), strict=False):
        truth = reference(problem)
        for contender, (colour, marker) in _STYLES.items():
            points = _points(contender, problem, truth)
            if points is not None:
                ax.loglog(*points.T, color=colour, marker=marker, label=contender)
                rows.append(
                    [title, contender, *(f"{speed:,.0f} at {error:.0e}" for error, speed in points)]
                )
        ax.set(
            title=f"{title} ({problems.load(*problem).size:,} members)",
            xlabel="median error",
            ylabel="members a second",
        )
        ax.title.set_fontsize(10)
        ax.yaxis.set_minor_formatter(plt.NullFormatter())
        ax.grid(alpha=0.3)
    panels[1, 2].axis("off")
    heading = "Tolerances 1e-8, 1e-6 and 1e-5.\nUp and to the left is better."
    panels[1, 2].legend(
        *panels[0, 0].get_legend_handles_labels(), loc="center", frameon=False, title=heading
    )
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/work_precision.png", dpi=110)
    header = ["Problem", "Integrator", *(f"Tolerance {tol:g}" for tol in _TOLERANCES)]
    print_table("Members a second at median error", header, rows)
