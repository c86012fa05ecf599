"""Loop analysis beside qmm and batched NumPy eigenvalues. Each contender draws its own matrices."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .harness import CORES, Timing, measure, print_table

# Draws for jaxeco, NumPy and qmm, and the least ratio to NumPy that is aimed for.
RUNS = {4: (10_000_000, 200_000, 3000, 10), 15: (100_000, 20_000, 1500, 1.5)}
NUMPY_BATCH = 10_000


def food_web(size: int) -> np.ndarray:
    """Self-limited species, of which each but the first two eats two earlier ones."""
    rng, signs = np.random.default_rng(0), -np.eye(size, dtype=int)
    for predator in range(2, size):
        prey = rng.choice(predator, 2, replace=False)
        signs[predator, prey], signs[prey, predator] = 1, -1
    return signs


def with_jaxeco(size: int, draws: int) -> Callable[[], Any]:
    import jaxeco as je

    web = je.loops.Web(food_web(size))
    return lambda: web.stability_probability(draws, progress=False).p


def with_numpy(size: int, draws: int, threads: int) -> Callable[[], Any]:
    signs, batch = food_web(size), min(NUMPY_BATCH, draws // CORES)

    def share(seed: int) -> float:
        matrices = signs * np.random.default_rng(seed).random((batch, size, size))
        return float((np.linalg.eigvals(matrices).real.max(axis=1) < 0).mean())

    pool = ThreadPoolExecutor(threads)
    return lambda: np.mean(list(pool.map(share, range(draws // batch))))


def with_qmm(size: int, draws: int) -> Callable[[], Any]:
    import qmm

    signs = food_web(size)
    # qmm caches by graph, so each run makes a new one.
    return lambda: (
        float(qmm.simulation_stability(qmm.list_to_digraph(signs), draws)["Result"][0][:-1]) / 100
    )


def disagreements(draws: int) -> Callable[[], Any]:
    import jaxeco as je

    def count(size: int) -> int:
        drawn = je.loops.Web(food_web(size)).sample(draws)
        return int((drawn.stable != (np.linalg.eigvals(drawn.matrices).real.max(axis=1) < 0)).sum())

    return lambda: [count(size) for size in RUNS]


def exact_tables(size: int) -> Callable[[], Any]:
    import time

    import jaxeco as je

    web = je.loops.Web(food_web(size))

    def seconds() -> float:
        started = time.perf_counter()
        web.feedback(), web.adjoint(), web.absolute_feedback()
        web.weighted_predictions(), web.predictions()
        return time.perf_counter() - started

    return seconds


def _required(timing: Timing | None) -> Timing:
    if timing is None:
        raise ImportError("This benchmark needs jaxeco and NumPy.")
    return timing


def main(quick: bool) -> None:
    fewer, repeats = (10, 1) if quick else (1, 2)
    rows, memory = [], []
    for size, (*counts, target) in RUNS.items():
        ours, numpy, qmm = (count // fewer for count in counts)
        jaxeco = _required(measure(with_jaxeco, repeats, size=size, draws=ours))
        baseline = _required(measure(with_numpy, repeats, size=size, draws=numpy, threads=1))
        threaded = measure(with_numpy, repeats, size=size, draws=numpy, threads=CORES)
        for name, draws, timing in (
            ("jaxeco", ours, jaxeco),
            ("NumPy eigvals", numpy, baseline),
            (f"NumPy eigvals, {CORES} threads", numpy, threaded),
            ("qmm", qmm, measure(with_qmm, 1, size=size, draws=qmm)),
        ):
            if timing is None:
                continue
            rate = draws / timing.seconds
            ratio = f"{rate * baseline.seconds / numpy:.3g}"
            aim = f" (target {target})" if timing is jaxeco else ""
            compiling = f"{timing.compile_seconds:.1f}" if timing is jaxeco else ""
            rows.append([size, name, f"{rate:,.0f}", ratio + aim, f"{timing.value:.3f}", compiling])
        if size == min(RUNS):
            more = _required(measure(with_jaxeco, 0, size=size, draws=10 * ours))
            memory = [
                [f"{n:,}", f"{t.peak_bytes / 1e6:.0f}"]
                for n, t in ((ours, jaxeco), (10 * ours, more))
            ]
    header = ["Nodes", "Tool", "Draws/s", "Times NumPy", "P(stable)", "Import and compile, s"]
    print_table("Probability of stability", header, rows)
    print_table("Memory at 4 nodes", ["Draws", "Peak, MB"], memory)
    checked = 50_000 // fewer
    wrong = _required(measure(disagreements, 0, draws=checked)).value
    rows = [[size, f"{checked:,}", count] for size, count in zip(RUNS, wrong, strict=True)]
    print_table("Agreement with eigenvalues", ["Nodes", "Draws", "Disagreements"], rows)
    rows = [
        [size, f"{_required(measure(exact_tables, 0, size=size)).value:.2f}"] for size in (15, 20)
    ]
    print_table("All exact tables", ["Nodes", "Seconds"], rows)
