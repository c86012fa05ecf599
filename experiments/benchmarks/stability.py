"""Stability maps and equilibria against loops in SciPy and NumPy.

Stein's gut community is read from stein_parameters.csv (Stein et al. 2013, as distributed in
erijones/ssr_module) in the folder JAXECO_REFERENCE_DATA. Without it, 11 random species stand in.
"""

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .harness import ROOT, Contender, measure, print_table, race

HALF_SATURATION = (13**0.5 - 2) / 6


def grid(size: int) -> dict[str, np.ndarray]:
    return {"delta": np.geomspace(0.014, 0.8, size), "lambda2": np.linspace(0.3, 0.95, size)}


def web_rates(x: Any, delta: Any, lambda2: Any) -> tuple[Any, ...]:
    """dS/dt, and the per-capita rates of the three species."""
    S, x1, x2, y = x
    p1, p2 = 4 * S, 3 * S / (2 * lambda2 + S)
    attack = (HALF_SATURATION + delta) / (delta * (HALF_SATURATION + x1))
    return 1 - S - x1 * p1 - x2 * p2, p1 - 1 - y * attack, p2 - 1, x1 * attack - 1


def web(t: Any, x: Any, *, delta: Any = 0.1, lambda2: Any = 0.67) -> tuple[Any, ...]:
    S, x1, x2, y = x
    p1, p2 = 4 * S, 3 * S / (2 * lambda2 + S)
    q = x1 * (HALF_SATURATION + delta) / (delta * (HALF_SATURATION + x1))
    return 1 - S - x1 * p1 - x2 * p2, x1 * (p1 - 1) - y * q, x2 * (p2 - 1), y * (q - 1)


def communities(count: int) -> list[list[int]]:
    sizes = range(count + 1)
    return [list(chosen) for k in sizes for chosen in itertools.combinations(range(count), k)]


def jaxeco_map(size: int) -> Callable[[], np.ndarray]:
    import jaxeco as je

    model = je.model("S", "x1", "x2", "y", inflow=["S"])(web)
    return lambda: je.stability_map(model, over=grid(size), progress=False)["leading_real"].values


def scipy_map(size: int, stride: int) -> Callable[[], np.ndarray]:
    """One start a face, on per-capita rates, which is the least work that finds them all."""
    from scipy.optimize import fsolve

    faces = [np.array([0, *(i + 1 for i in species)]) for species in communities(3)]
    steps = 1e-30j * np.eye(4)

    def leading(face: np.ndarray, delta: float, lambda2: float) -> float:
        x = np.zeros(4)

        def residual(values: np.ndarray) -> np.ndarray:
            x[face] = values
            return np.array(web_rates(x.tolist(), delta, lambda2))[face]

        start = np.array([0.5, 0.01, 0.1, 0.1])[face]
        x[face], found, _, _ = fsolve(residual, start, full_output=True)
        if np.abs(found["fvec"]).max() > 1e-7 or x[face].min() < 1e-7:
            return np.nan
        jacobian = np.imag(web(0, x[:, None] + steps, delta=delta, lambda2=lambda2)) * 1e30
        return np.linalg.eigvals(jacobian).real.max()

    deltas, lambdas = (values[::stride].tolist() for values in grid(size).values())
    return lambda: np.array([[[leading(f, d, k) for f in faces] for k in lambdas] for d in deltas])


def gut() -> tuple[str, np.ndarray, np.ndarray]:
    folder = Path(os.environ.get("JAXECO_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if (file := folder / "stein_parameters.csv").exists():
        table = np.loadtxt(file, delimiter=",", skiprows=1, max_rows=11, usecols=range(1, 13))
        return "Stein's gut community", table[:, 11], table[:, :11]
    rng = np.random.default_rng(0)
    return "11 random species", np.ones(11), rng.normal(-0.2, 0.3, (11, 11)) - np.eye(11)


def jaxeco_faces() -> Callable[[], list[float]]:
    import jaxeco as je

    model = je.models.lotka_volterra(*gut()[1:])
    return lambda: [found.eigenvalues[0].real for found in je.equilibria(model)]


def numpy_faces() -> Callable[[], list[float]]:
    _, r, A = gut()

    def run() -> list[float]:
        leading = []
        for face in communities(len(r)):
            densities = np.linalg.solve(A[np.ix_(face, face)], -r[face])
            if (densities > 0).all():
                x = np.zeros(len(r))
                x[face] = densities
                leading.append(np.linalg.eigvals(np.diag(r + A @ x) + x[:, None] * A).real.max())
        return leading

    return run


def main(quick: bool) -> None:
    size, stride = (32, 4) if quick else (256, 4)
    ours, loop = measure(jaxeco_map, size=size), measure(scipy_map, 1, size=size, stride=stride)
    assert ours and loop
    same = np.isclose(ours.value[::stride, ::stride], loop.value, 1e-5, 1e-6, equal_nan=True)
    whole_loop = loop.seconds * stride**2
    print_table(
        f"Stability map of the chemostat web, {size} × {size}",
        ["Contender", "Seconds", "Compile seconds", "Speed over the loop", "Cells that agree"],
        [
            [f"fsolve and eigvals, from 1 cell in {stride**2}", f"{whole_loop:.3g}", "", 1, ""],
            [
                "jaxeco.stability_map",
                f"{ours.seconds:.3g}",
                f"{ours.compile_seconds:.2g}",
                f"{whole_loop / ours.seconds:.3g}",
                f"{same.all(axis=2).sum()} of {same[..., 0].size}",
            ],
        ],
    )
    timings = race([Contender(jaxeco_faces), Contender(numpy_faces)], 3 if quick else 25)
    assert timings
    ours, loop = timings
    np.testing.assert_allclose(ours.value, loop.value, rtol=1e-7, atol=1e-9)
    print_table(
        f"All 2,048 faces of {gut()[0]}",
        ["Contender", "Seconds", "Compile seconds", "Speed over the loop", "Feasible", "Stable"],
        [
            [
                name,
                f"{timing.seconds:.3g}",
                f"{timing.compile_seconds:.2g}",
                timing.speed_over(loop),
                timing.value.size,
                (timing.value < 0).sum(),
            ]
            for name, timing in (("NumPy loop", loop), ("jaxeco.equilibria", ours))
        ],
    )
