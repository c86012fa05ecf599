"""A persistence map against a sweep of its grid, and invasion graphs by the number of species."""

import time
from collections.abc import Callable

import numpy as np

from .harness import measure, print_table


def web_grid(size: int) -> dict[str, np.ndarray]:
    return {"delta": np.geomspace(0.014, 0.8, size), "lambda2": np.linspace(0.3, 0.95, size)}


def web_sweep(size: int) -> Callable[[], np.ndarray]:
    import jaxeco as je

    web = je.models.chemostat_web()
    return lambda: je.sweep(web, None, 1000, over=web_grid(size), progress=False)["status"].values


def web_map(size: int) -> Callable[[], np.ndarray]:
    import jaxeco as je

    web = je.models.chemostat_web()
    return lambda: je.persistence_map(web, over=web_grid(size), progress=False)["verdict"].values


def graphs(sizes: list[int]) -> Callable[[], np.ndarray]:
    """Weak competitors, of which every subset coexists, have the largest graph of their number."""
    import networkx  # noqa: F401  (so that importing it is not timed)

    import jaxeco as je

    def timed(size: int) -> list[float]:
        A = -np.random.default_rng(size).uniform(0, 0.9 / size, (size, size))
        np.fill_diagonal(A, -1)
        model, marks = je.models.lotka_volterra(1, A), [time.perf_counter()]
        for _ in range(2):
            try:
                result = je.permanence(model)
            except je.InputError:
                return [0, 0, time.perf_counter() - marks[0], 0, 0]
            marks.append(time.perf_counter())
        edges = result.graph.number_of_edges()
        return [len(result.communities), edges, *np.diff([*marks, time.perf_counter()])]

    return lambda: np.array([timed(size) for size in sizes])


def main(quick: bool) -> None:
    size = 16 if quick else 128
    sweep, mapped = (measure(f, repeats=1, size=size) for f in (web_sweep, web_map))
    assert sweep is not None and mapped is not None
    print_table(
        f"Persistence map of the chemostat web, {size} × {size}",
        ["", "seconds", "in sweeps", "compiling, s", "undecided"],
        [
            [
                name,
                f"{t.seconds:.2f}",
                f"{t.seconds / sweep.seconds:.1f}",
                f"{t.compile_seconds:.1f}",
                note,
            ]
            for name, t, note in (
                ("sweep to t = 1000", sweep, ""),
                ("persistence_map", mapped, int((mapped.value == 0).sum())),
            )
        ],
    )

    sizes = [4, 8, 15] if quick else [4, 6, 8, 10, 12, 15]
    timing = measure(graphs, repeats=0, sizes=sizes)
    assert timing is not None
    print_table(
        "Invasion graphs of Lotka-Volterra competitors",
        ["species", "communities", "edges", "verdict, s", "networkx graph, s", "compiling, s"],
        [
            [
                n,
                f"{nodes:,.0f}",
                f"{edges:,.0f}",
                f"{warm:.3f}",
                f"{graph:.3f}",
                f"{cold - warm:.1f}",
            ]
            if nodes
            else [n, "refused", "", f"{cold:.3f}", "", ""]
            for n, (nodes, edges, cold, warm, graph) in zip(sizes, timing.value, strict=True)
        ],
    )
