"""Communities of hundreds of species, in turn with a SciPy loop in logarithms on one core."""

import time
from bisect import bisect
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .engine import errors
from .harness import CORES, Contender, measure, print_table, python, race

_PEERS_TOLERANCE, _PEERS_MEMBERS = 1e-6, 8
_TOLERANCES = [float(f"{m}e-{k}") for k in range(4, 8) for m in (7, 5, 3, 2, 1.5, 1)]
_SECONDS_TO_OPTIMISE = 4  # by when a kernel's draft has given way, which counts as compiling
_ONE_CORE = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_DAY, _DAYS, _DILUTION = 24.0, 10, 0.01


class _Case(NamedTuple):
    model: Any
    rows: dict[str, np.ndarray]
    t1: float
    rates: Callable[[int], Callable[[float, np.ndarray], np.ndarray]]
    """For a member, the rates of the logarithms in NumPy. Inflow variables stay as they are."""


def competitors(n: int, count: int, shared: bool = False) -> _Case:
    import jaxeco as je

    rng = np.random.default_rng(0)
    A = -np.eye(n) - (1 - np.eye(n)) * rng.uniform(0, 3 / n, (1 if shared else count, n, n))
    r = rng.uniform(0.8, 1.2, (count, n)) if shared else np.ones((count, n))
    make = je.model(*(f"x{i}" for i in range(n)), x0=[0.1] * n, params={"r": r[0], "A": A[0]})
    model = make(lambda t, x, *, r, A: x * (r + A @ x))

    def rates(k: int) -> Any:
        own, matrix = r[k], A[0 if shared else k]
        return lambda t, u: own + matrix @ np.exp(u)

    return _Case(model, {"r": r} if shared else {"A": A}, 100, rates)


def microbes(n: int, count: int) -> _Case:
    import jaxeco as je

    rng = np.random.default_rng(0)
    uptake = (rng.random((count, n, n)) < 0.2) * rng.uniform(0, 2, (count, n, n))
    secretion = rng.dirichlet(np.full(n, 0.3), n).T
    model = je.models.consumer_resource(uptake[0], secretion, maintenance=0, supply=0, dilution=0)
    model = model.with_pulses(je.Pulse(every=_DAY, multiply=_DILUTION, add={"R1": 1.0}))

    def rates(k: int) -> Any:
        def of(t: float, u: np.ndarray) -> np.ndarray:
            taken = u[n:] * (np.exp(u[:n]) @ uptake[k])
            return np.concatenate([0.5 * (uptake[k] @ u[n:]), 0.5 * (secretion @ taken) - taken])

        return of

    return _Case(model, {"uptake": uptake}, _DAY * (_DAYS - 0.5), rates)


def food_webs(n: int, count: int) -> _Case:
    import jaxeco as je

    rows = je.models.niche_webs(n, count).rows(np.arange(count))

    def rates(k: int) -> Any:
        diet, prey = rows["diet"][k], rows["diet"][k].sum(axis=1)
        losses = np.where(prey > 0, 0.314 * 10 ** (-(rows["level"][k] - 1) / 4), 0)
        basal, half = 1.0 * (prey == 0), 0.25 * np.maximum(prey, 1)

        def of(t: float, u: np.ndarray) -> np.ndarray:
            food = diet @ ((x := np.exp(u)) * x)
            appetite = 8 * losses / (half + food)
            return basal * (1 - x) + appetite * food - losses - x * ((appetite * x) @ diet) / 0.65

        return of

    return _Case(je.models.bioenergetic_web(rows["diet"][0]), rows, 200, rates)


def _load(name: str, *arguments: Any) -> _Case:
    return {"competitors": competitors, "microbes": microbes, "food_webs": food_webs}[name](
        *arguments
    )


def jaxeco(problem: list[Any], tol: float, summaries: bool = False) -> Callable[[], np.ndarray]:
    import jaxeco as je

    case, keep = _load(*problem), None if summaries else ["x_final"]
    options = {"over": je.members(case.rows), "rtol": tol, "keep": keep}
    return lambda: je.sweep(case.model, None, case.t1, **options).x_final.values


def optimised(**options: Any) -> Callable[[], np.ndarray]:
    run = jaxeco(**options)
    run()
    deadline = time.perf_counter() + _SECONDS_TO_OPTIMISE
    while time.perf_counter() < deadline:
        run()
    return run


def scipy(problem: list[Any], tol: float, method: str = "RK45") -> Callable[[], np.ndarray]:
    """Its run gives the final densities of the first members, and last their evaluations."""
    from scipy.integrate import solve_ivp

    case = _load(*problem)
    logs, x0 = np.asarray(case.model.is_species), np.asarray(case.model.x0)
    ends = np.append(np.arange(0, case.t1, _DAY) if case.model.pulses else 0, case.t1)

    def member(k: int) -> np.ndarray:
        u, evaluations, rates = np.where(logs, np.log(x0), x0), 0, case.rates(k)
        for span in pairwise(ends):
            if span[0]:
                u = np.where(logs, u + np.log(_DILUTION), u * _DILUTION)
                u[logs.sum()] += 1
            run = solve_ivp(rates, span, u, method, rtol=tol, atol=tol)
            u, evaluations = run.y[:, -1], evaluations + run.nfev
        return np.append(np.where(logs, np.exp(u), u), evaluations)

    return lambda: np.array([member(k) for k in range(_PEERS_MEMBERS)])


def matching_tolerance(problem: list[Any]) -> Callable[[], list[float]]:
    """The loosest at which neither the median nor the largest errors exceed SciPy's, and both."""
    truth = scipy(problem, 1e-12, "DOP853")()[:, :-1]
    allowed = np.array(errors(scipy(problem, _PEERS_TOLERANCE)()[:, :-1], truth))

    def ours(tol: float) -> np.ndarray:
        return np.array(errors(jaxeco(problem, tol)()[: len(truth)], truth))

    place = bisect(_TOLERANCES, False, key=lambda tol: (ours(tol) <= allowed).all())
    if place == len(_TOLERANCES):
        raise RuntimeError(f"{problem} misses SciPy's error even at rtol={_TOLERANCES[-1]:g}.")
    tol = _TOLERANCES[place]
    return lambda: [tol, ours(tol)[0], allowed[0]]


def product_seconds(n: int) -> Callable[[], float]:
    """The time of one product of a matrix in the cache, by BLAS and without Python's share."""
    A, x = np.random.default_rng(0).random((n, n)), np.ones((2 * 10**8 // n**2, n, 1))

    def run() -> float:
        started = time.perf_counter()
        np.matmul(A, x)
        return (time.perf_counter() - started) / len(x)

    return run


def _cases(shrink: int) -> dict[str, list[Any]]:
    cases = {
        f"{n} competitors, a matrix each": ["competitors", n, max(8, count // shrink)]
        for n, count in ((50, 4096), (100, 1024), (200, 512), (500, 96), (1000, 32))
    }
    cases["200 competitors, one matrix"] = ["competitors", 200, 4096 // shrink, True]
    cases["100 microbes on 100 resources, diluted daily"] = ["microbes", 100, 1024 // shrink]
    cases["Bioenergetic webs of 50"] = ["food_webs", 50, 512 // shrink]
    return cases


def _speeds(quick: bool) -> None:
    rows = []
    for title, problem in _cases(16 if quick else 1).items():
        matched = measure(matching_tolerance, 0, problem=problem)
        assert matched
        options, share = {"problem": problem, "tol": matched.value[0]}, problem[2] / _PEERS_MEMBERS
        contenders = [
            Contender(scipy, {"problem": problem, "tol": _PEERS_TOLERANCE}, _ONE_CORE),
            Contender(optimised, options),
            Contender(optimised, options | {"summaries": True}),
            Contender(product_seconds, {"n": problem[1]}, _ONE_CORE),
        ]
        timings = race(contenders, 1 if quick else 11)
        assert timings
        peer, ours, whole, product = timings
        least = product.value * peer.value[:, -1].sum() / CORES
        rows.append(
            [
                title,
                f"{options['tol']:g}",
                f"{problem[2] / ours.seconds:,.0f}",
                ours.speed_over(peer, share),
                f"{peer.seconds / least:.2g}" if "each" in title else "",
                ours.speed_over(whole),
                "{:.0e}, {:.0e}".format(*matched.value[1:]),
                f"{whole.peak_bytes / 1e9:.1f}",
            ]
        )
    header = ["Problem", "`rtol`", "Members/s", "Times SciPy", "Limit", "Cost of all summaries"]
    print_table("Large communities", [*header, "Median error, and SciPy's", "Memory, GB"], rows)


def _growth(quick: bool) -> None:
    sizes, count = (125, 250, 500, 1000), 8 if quick else 32
    jobs = [{"problem": ["competitors", n, count], "tol": 3e-7} for n in sizes]
    contenders = [Contender(optimised, job) for job in jobs]
    contenders += [Contender(product_seconds, {"n": n}, _ONE_CORE) for n in sizes]
    timings = race(contenders, 1 if quick else 7)
    assert timings
    ours, products = timings[: len(sizes)], [one.value for one in timings[len(sizes) :]]
    rows = [
        [
            f"{sizes[i]} to {sizes[j]}",
            ours[i].speed_over(ours[j]),
            (sizes[j] // sizes[i]) ** 2,
            f"{products[j] / products[i]:.2g}",
        ]
        for i, j in (*pairwise(range(len(sizes))), (0, -1))
    ]
    header = ["Species", "Times as long", "n²", "The same for one product by BLAS"]
    print_table(f"More species in each of {count} members", header, rows)


def _first_results(quick: bool) -> None:
    script = (
        "import numpy as np, jaxeco as je; n = {}; "
        "design = je.models.random_communities(n, 2, mean=-1 / n, sigma=0.3 / n**0.5); "
        "je.sweep(je.models.lotka_volterra(1, -np.eye(n)), None, 100, over=design)"
    )
    sizes = (4, 50, 200, 1000)
    contenders = [Contender(python, {"arguments": ["-c", script.format(n)]}) for n in sizes]
    timings = race(contenders, 1 if quick else 3)
    assert timings
    rows = [
        [n, f"{np.median(one.times[1:]):.1f}", timings[0].speed_over(one)]
        for n, one in zip(sizes, timings, strict=True)
    ]
    header = ["Species", "Seconds", "Times the smallest"]
    print_table("From starting Python to all summaries of two members", header, rows)


def main(quick: bool) -> None:
    _speeds(quick)
    _growth(quick)
    _first_results(quick)
