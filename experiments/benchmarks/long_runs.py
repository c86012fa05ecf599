"""Stopping settled members, a million members, and the time to a first result."""

import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np

from . import integrators, problems
from .harness import ROOT, clean_environment, measure, print_table

_FIRST_CALLS = {
    "`solve`": "je.solve(web, None, range(201)).x.block_until_ready()",
    "`sweep`, `x_final`": "je.sweep(web, None, 200, over={'delta': [0.1, 0.2]}, keep=['x_final'])",
    "`sweep`, means, extrema and growth": (
        "je.sweep(web, None, 200, over={'delta': [0.1, 0.2]}, "
        "keep=['x_final', 'x_mean', 'x_max', 'log10_min', 'growth'])"
    ),
    "`sweep`, all summaries with regimes": "je.sweep(web, None, 200, over={'delta': [0.1, 0.2]})",
}


def outcomes(problem: list[object], until_settled: bool) -> Callable[[], np.ndarray]:
    """Each member's regime and survivors."""
    import jaxeco as je

    case = problems.load(*problem)
    model, design = integrators.as_model(case), je.members(case.rows)

    keep = ["regime", "declining", "x_max"]
    options = {"until_settled": until_settled, "rtol": 1e-5, "keep": keep}

    def run() -> np.ndarray:
        result = je.sweep(model, None, case.t1, over=design, **options)
        return np.column_stack([result.regime, je.survivors(result)])

    return run


def sampled(members: int) -> Callable[[], np.ndarray]:
    """A sweep with all summaries, compiled beforehand."""
    import jaxeco as je

    def sweep(count: int) -> np.ndarray:
        design = je.sobol({"delta": (0.014, 0.8, "log"), "lambda2": (0.3, 0.95)}, count)
        return je.sweep(je.models.chemostat_web(), None, 200, over=design).status.values

    sweep(64)

    def run() -> np.ndarray:
        started = time.perf_counter()
        assert not sweep(members).any()
        return np.array(time.perf_counter() - started)

    return run


def _settling(quick: bool) -> None:
    problem = ["web", 16 if quick else 128, 5000]
    full = measure(outcomes, 1, problem=problem, until_settled=False)
    timings = {
        "heyoka, final state": measure(integrators.heyoka, 3, problem=problem, tol=1e-5),
        "**jaxeco**, full runs": full,
        "**jaxeco**, `until_settled`": measure(outcomes, 3, problem=problem, until_settled=True),
    }
    assert full is not None
    rows, baseline = [], None
    for label, timing in timings.items():
        if timing is not None:
            baseline = baseline or timing.seconds
            same = (
                ""
                if "heyoka" in label
                else f"{(timing.value == full.value).all(axis=1).mean():.3%}"
            )
            speed = len(timing.value) / timing.seconds
            rows.append([label, f"{speed:,.0f}", f"{baseline / timing.seconds:.2f}", same])
    header = ["Integrator", "Members/s", "Ratio", "Same regime and survivors as full runs"]
    print_table(
        f"Chemostat web to t = 5000 at tolerance 1e-5, {len(full.value):,} members", header, rows
    )


def _many_members(quick: bool) -> None:
    rows = []
    for members in (10**3, 10**4) if quick else (10**5, 10**6):
        timing = measure(sampled, 0, members=members)
        assert timing is not None
        seconds = float(timing.value)
        rows.append(
            [
                f"{members:,}",
                f"{seconds:.1f}",
                f"{members / seconds:,.0f}",
                f"{timing.peak_bytes / 1e9:.2f}",
            ]
        )
    header = ["Members", "Seconds", "Members/s", "Peak memory, GB"]
    print_table("Sobol sample of the chemostat web, all summaries", header, rows)


def _first_results(quick: bool) -> None:
    def seconds(call: str) -> float:
        script = f"import jaxeco as je; web = je.models.chemostat_web(); {call}"
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", script], cwd=ROOT, env=clean_environment(), check=True
        )
        return time.perf_counter() - started

    rows = [
        [label, f"{min(seconds(call) for _ in range(1 if quick else 3)):.1f}"]
        for label, call in _FIRST_CALLS.items()
    ]
    print_table(
        "From starting Python to a first small result, with no cache", ["Call", "Seconds"], rows
    )


def main(quick: bool) -> None:
    _settling(quick)
    _many_members(quick)
    _first_results(quick)
