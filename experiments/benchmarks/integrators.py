"""The contenders. Each prepares a run that returns every member's final densities."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from . import problems
from .harness import CORES

Run = Callable[[], np.ndarray]


def as_model(case: problems.Problem) -> Any:
    import jaxeco as je

    # Like a user's model, it reads only functions and numbers. An object would cost a trace a call.
    printed, rates_of, vectorised, inflow = case.change, case.rates, case.vectorised, case.inflow

    def change(t: Any, x: Any, **params: Any) -> Any:
        if printed:
            return printed(x, **params)
        rates = rates_of(x, **params)
        if vectorised:
            return x * rates
        return [rate if i < inflow else x[i] * rate for i, rate in enumerate(rates)]

    names = [f"x{i}" for i in range(case.x0.size)]
    params = {name: values[0] for name, values in case.rows.items()}
    return je.model(*names, inflow=names[: case.inflow], params=params, x0=case.x0)(change)


def jaxeco(
    problem: list[Any], tol: float, summaries: bool = False, solver: str | None = None
) -> Run:
    import jaxeco as je

    case = problems.load(*problem)
    model, design = as_model(case), je.members(case.rows)
    options: dict[str, Any] = {} if summaries else {"keep": ["x_final"]}
    options["solver"] = solver and getattr(je.solvers, solver)()
    return lambda: je.sweep(model, None, case.t1, over=design, rtol=tol, **options).x_final.values


def diffrax(
    problem: list[Any], tol: float, solver: str = "Tsit5", atol: float | None = None
) -> Run:
    """One jit(vmap) of diffeqsolve."""
    import diffrax as dx
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    case = problems.load(*problem)

    def field(t: Any, u: Any, params: Any) -> Any:
        if case.vectorised:
            return case.rates(jnp.exp(u), *params)
        return jnp.stack(case.rates([*u[: case.inflow], *jnp.exp(u[case.inflow :])], *params))

    @jax.jit
    @jax.vmap
    def solve(*params: Any) -> Any:
        control = dx.PIDController(rtol=tol, atol=atol or tol)
        return dx.diffeqsolve(
            dx.ODETerm(field), getattr(dx, solver)(), 0.0, case.t1, 0.01, jnp.asarray(case.u0),
            params, stepsize_controller=control, max_steps=100_000, throw=False,
        ).ys[0]  # fmt: skip

    return lambda: case.densities(np.asarray(solve(*case.rows.values())))


def scipy(problem: list[Any], tol: float, every: int, method: str = "RK45") -> Run:
    """A loop of solve_ivp on one core, over one member in `every`."""
    from scipy.integrate import solve_ivp

    case = problems.load(*problem)

    def field(t: float, u: np.ndarray, *params: Any) -> Any:
        return case.rates(case.densities(u[None])[0], *params)

    def final(params: Any) -> np.ndarray:
        return solve_ivp(field, (0, case.t1), case.u0, method, args=params, rtol=tol, atol=tol).y[
            :, -1
        ]

    members = list(zip(*case.rows.values(), strict=True))[::every]
    return lambda: case.densities(np.array([final(params) for params in members]))


def heyoka(problem: list[Any], tol: float, lanes: int = 8) -> Run:
    """The Taylor integrator's batch mode, with a thread a core."""
    import heyoka as hy

    case = problems.load(*problem)
    u = hy.make_vars(*(f"u{i}" for i in range(case.x0.size)))
    x = np.array([*u[: case.inflow], *map(hy.exp, u[case.inflow :])])
    table = np.hstack([values.reshape(case.size, -1) for values in case.rows.values()])
    symbols = iter(hy.par[i] for i in range(table.shape[1]))
    params = [
        np.reshape([next(symbols) for _ in range(values[0].size)], values.shape[1:])[()]
        for values in case.rows.values()
    ]
    template = hy.taylor_adaptive_batch(
        list(zip(u, case.rates(x, *params), strict=True)),
        np.tile(case.u0[:, None], lanes),
        tol=tol,
        pars=np.ones((table.shape[1], lanes)),
        fast_math=True,
    )
    steppers = [copy.deepcopy(template) for _ in range(CORES)]
    u0, final = case.u0[:, None], np.empty((case.size, case.x0.size))

    def work(core: int) -> None:
        stepper = steppers[core]
        for first in range(core * lanes, case.size, CORES * lanes):
            stepper.set_time(0.0)
            stepper.state[:], stepper.pars[:] = u0, table[first : first + lanes].T
            stepper.propagate_until(float(case.t1))
            final[first : first + lanes] = stepper.state.T

    def run() -> np.ndarray:
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(work, range(CORES)))
        return case.densities(final)

    return run


def numba(problem: list[Any], tol: float) -> Run:
    """Tsit5 for the chemostat web, compiled with prange over members."""
    import diffrax as dx
    import numba as nb

    case, tableau = problems.load(*problem), dx.Tsit5.tableau
    a, b_error, u0, t1 = np.zeros((6, 6)), np.asarray(tableau.b_error), case.u0, case.t1
    for i, row in enumerate(tableau.a_lower):
        a[i, : i + 1] = row
    rates = nb.njit(problems.web_rates, fastmath=True, inline="always")

    @nb.njit(fastmath=True, inline="always")
    def evaluate(u: Any, delta: float, lambda2: float, k: Any, stage: int) -> None:
        x = u[0], np.exp(u[1]), np.exp(u[2]), np.exp(u[3])
        k[stage, 0], k[stage, 1], k[stage, 2], k[stage, 3] = rates(x, delta, lambda2)

    @nb.njit(fastmath=True)
    def final(delta: float, lambda2: float) -> np.ndarray:
        u, trial, k, t, h = u0.copy(), np.empty(4), np.empty((7, 4)), 0.0, 0.01
        evaluate(u, delta, lambda2, k, 0)
        while t < t1:
            h = min(h, t1 - t)
            for stage in range(6):
                for i in range(4):
                    slope = 0.0
                    for j in range(stage + 1):
                        slope += a[stage, j] * k[j, i]
                    trial[i] = u[i] + h * slope
                evaluate(trial, delta, lambda2, k, stage + 1)
            squares = 1e-20
            for i in range(4):
                error = 0.0
                for j in range(7):
                    error += b_error[j] * k[j, i]
                squares += (h * error / (tol + tol * max(abs(u[i]), abs(trial[i])))) ** 2 / 4
            if squares <= 1:
                t += h
                for i in range(4):
                    u[i], k[0, i] = trial[i], k[6, i]
            h *= min(10.0, max(0.2, 0.9 * squares**-0.1))
        return u

    @nb.njit(parallel=True)
    def every_member(deltas: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
        u = np.empty((deltas.size, 4))
        for core in nb.prange(CORES):  # interleaved, since the cost varies along the grid
            for i in range(core, deltas.size, CORES):
                u[i] = final(deltas[i], lambdas[i])
        return u

    return lambda: case.densities(every_member(*case.rows.values()))
