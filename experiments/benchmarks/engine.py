"""Sweeps beside plain diffrax, Numba, heyoka and SciPy, at matched error."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import integrators, problems
from .harness import measure, print_table

Entry = tuple[str, Callable[..., Any], dict[str, Any]]


def reference(problem: list[Any]) -> np.ndarray:
    """Final densities at a far tighter tolerance, from a peer where one can do it."""
    timing = None
    if problem[0] != "stiff_uptake" and problems.load(*problem).x0.size <= 10:
        timing = measure(integrators.heyoka, 0, problem=problem, tol=1e-14)
    solver = "Rodas5P" if problem[0] == "stiff_uptake" else "Tsit5"
    timing = timing or measure(integrators.jaxeco, 0, problem=problem, tol=1e-12, solver=solver)
    assert timing is not None
    return timing.value


def errors(final: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The median and 99th percentile, over members, of the largest error in a density."""
    error = np.nan_to_num(np.abs(final - truth).max(axis=1), nan=1.0, posinf=1.0)
    return float(np.median(error)), float(np.quantile(error, 0.99))


def compare(title: str, problem: list[Any], entries: list[Entry], repeats: int) -> None:
    """Print a table in which the first entry is the baseline."""
    truth, rows, baseline = reference(problem), [], None
    for label, contender, options in entries:
        timing = measure(contender, repeats, problem=problem, **options)
        if timing is None:
            continue
        speed = len(timing.value) / timing.seconds
        baseline = baseline or speed
        median, tail = errors(timing.value, truth[:: options.get("every", 1)])
        figures = f"{speed:,.0f}", f"{speed / baseline:.3g}", f"{median:.1e}", f"{tail:.1e}"
        rows.append([label, f"{options['tol']:g}", *figures, f"{timing.compile_seconds:.1f}"])
    header = ["Integrator", "Tolerance", "Members/s", "Ratio", "Median error", "99th percentile"]
    print_table(f"{title}, {len(truth):,} members", [*header, "Import and compile, s"], rows)


def main(quick: bool) -> None:
    shrink, repeats = (8, 1) if quick else (1, 5)
    ours, plain = integrators.jaxeco, integrators.diffrax
    web: list[Entry] = [
        ("diffrax Tsit5, one `jit(vmap)`", plain, {"tol": 1e-6}),
        ("SciPy `solve_ivp`, one core", integrators.scipy, {"tol": 1e-6, "every": 1021}),
        ("Numba Tsit5, `prange`", integrators.numba, {"tol": 1e-6}),
        ("heyoka, batch mode", integrators.heyoka, {"tol": 1e-5}),
        ("**jaxeco**, `x_final`", ours, {"tol": 5e-5}),
        ("**jaxeco**, `x_final`, default tolerance", ours, {"tol": 1e-6}),
        ("**jaxeco**, all summaries", ours, {"tol": 5e-5, "summaries": True}),
        ("**jaxeco**, all summaries, default tolerance", ours, {"tol": 1e-6, "summaries": True}),
    ]
    compare("Chemostat web to t = 200", ["web", 128 // shrink], web, repeats)
    for n, side in ((10, 128), (50, 48)):
        entries: list[Entry] = [
            ("diffrax Tsit5, one `jit(vmap)`", plain, {"tol": 1e-6}),
            ("**jaxeco**", ours, {"tol": 1e-5 if n == 10 else 3e-6}),
            ("**jaxeco**, default tolerance", ours, {"tol": 1e-6}),
        ]
        title = f"Lotka-Volterra with {n} species to t = 100"
        compare(title, ["lotka_volterra", side // shrink, n], entries, min(repeats, 3))
    stiff: list[Entry] = [
        (
            "diffrax Kvaerno5, one `jit(vmap)`",
            plain,
            {"tol": 1e-6, "solver": "Kvaerno5", "atol": 1e-8},
        ),
        ("**jaxeco**", ours, {"tol": 1e-7}),
        ("**jaxeco**, default settings", ours, {"tol": 1e-6}),
    ]
    compare("Stiff uptake to t = 100", ["stiff_uptake", 64 // shrink], stiff, min(repeats, 2))
