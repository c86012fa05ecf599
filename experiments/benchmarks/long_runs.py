"""Stopping settled members, a million members, and the time to a first result."""

import time
from collections.abc import Callable

import numpy as np

from . import integrators, problems
from .harness import Contender, measure, print_table, python, race

_FIRST_CALLS = {
    "`solve`": "je.solve(web, None, range(201)).x.block_until_ready()",
    "`sweep`, `x_final`": "je.sweep(web, None, 200, over={'delta': [0.1, 0.2]}, keep=['x_final'])",
    "`sweep`, all summaries with regimes": "je.sweep(web, None, 200, over={'delta': [0.1, 0.2]})",
    "`persistence_map`": "je.persistence_map(web, over={'delta': [0.1, 0.2]})",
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
        return np.column_stack([result.regime, je.survivors(result.drop_vars("regime"))])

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
    contenders = {
        "heyoka, final state": Contender(integrators.heyoka, {"problem": problem, "tol": 1e-5}),
        "**jaxeco**, full runs": Contender(outcomes, {"problem": problem, "until_settled": False}),
        "**jaxeco**, `until_settled`": Contender(
            outcomes, {"problem": problem, "until_settled": True}
        ),
    }
    if not (timings := race(list(contenders.values()), 1 if quick else 15)):
        return
    peer, full, _ = timings
    rows = [
        [
            label,
            f"{len(timing.value) / timing.seconds:,.0f}",
            "1" if timing is peer else timing.speed_over(peer),
            "" if timing is peer else f"{(timing.value == full.value).all(axis=1).mean():.3%}",
        ]
        for label, timing in zip(contenders, timings, strict=True)
    ]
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
    opening = "import jaxeco as je; web = je.models.chemostat_web(); "
    scripts = {"`import jax, diffrax, xarray` alone": "import jax, diffrax, xarray"}
    scripts |= {label: opening + call for label, call in _FIRST_CALLS.items()}
    contenders = [Contender(python, {"arguments": ["-c", script]}) for script in scripts.values()]
    timings = race(contenders, 1 if quick else 5)
    assert timings
    rows = [
        [label, f"{np.median(timing.times[1:]):.1f}", timings[0].speed_over(timing)]
        for label, timing in zip(scripts, timings, strict=True)
    ]
    header = ["Call", "Seconds", "Times the imports"]
    print_table("From starting Python to a first small result, with no cache", header, rows)


def readme_sweep(side: int) -> Callable[[], np.ndarray]:
    import jaxeco as je

    web = je.models.chemostat_web()
    grid = {"delta": np.geomspace(0.014, 0.8, side), "lambda2": np.linspace(0.3, 0.95, side)}
    return lambda: je.sweep(web, None, 1000, over=grid).status.values


def _readme_command(quick: bool) -> None:
    side = 16 if quick else 128
    command = (
        f"-m jaxeco sweep chemostat_web --over delta=0.014:0.8:{side}:log "
        f"--over lambda2=0.3:0.95:{side} --t1 1000 --out map.nc --plot map.png"
    )
    contenders = (
        Contender(readme_sweep, {"side": side}),
        Contender(python, {"arguments": command.split()}),
    )
    timings = race(contenders, 1 if quick else 5)
    assert timings
    sweep, whole = (np.median(timing.times[1:]) for timing in timings)
    header = ["Members/s", "The sweep, s", "The whole command with no cache, s"]
    print_table(
        "The README's command",
        header,
        [[f"{side**2 / sweep:,.0f}", f"{sweep:.2f}", f"{whole:.1f}"]],
    )


def main(quick: bool) -> None:
    _settling(quick)
    _many_members(quick)
    _first_results(quick)
    _readme_command(quick)
