"""The benchmark problems, each written once for every contender.

`rates` gives per-capita rates (dx/dt for an inflow variable) in plain arithmetic, so that it runs
on JAX tracers, NumPy floats and heyoka expressions alike. The peers integrate logarithms derived
from it by hand, as their careful users would. jaxeco is given plain dx/dt.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

K = (13**0.5 - 2) / 6


@dataclass(frozen=True)
class Problem:
    rates: Callable[..., Any]
    x0: np.ndarray
    t1: float
    rows: dict[str, np.ndarray]
    """Each parameter's value in every member."""
    inflow: int = 0
    """How many of the first variables have inflow."""
    vectorised: bool = False
    """Whether `rates` takes and returns one array."""
    change: Callable[..., Any] | None = None
    """dx/dt as the source prints it, where that is not simply x times the rate."""

    @property
    def size(self) -> int:
        return len(next(iter(self.rows.values())))

    @property
    def u0(self) -> np.ndarray:
        return np.concatenate([self.x0[: self.inflow], np.log(self.x0[self.inflow :])])

    def densities(self, u: np.ndarray) -> np.ndarray:
        return np.hstack([u[:, : self.inflow], np.exp(u[:, self.inflow :])])


def _grid(**axes: np.ndarray) -> dict[str, np.ndarray]:
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    return {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}


def web_rates(x: Any, delta: Any, lambda2: Any) -> Any:
    s, x1, x2, y = x
    p1, p2, attack = 4 * s, 3 * s / (2 * lambda2 + s), (delta + K) / (delta * (K + x1))
    return 1 - s - x1 * p1 - x2 * p2, p1 - 1 - y * attack, p2 - 1, x1 * attack - 1


def _web_change(x: Any, delta: Any, lambda2: Any) -> Any:
    s, x1, x2, y = x
    p1, p2, q = 4 * s, 3 * s / (2 * lambda2 + s), x1 * (K + delta) / (delta * (K + x1))
    return 1 - s - x1 * p1 - x2 * p2, x1 * (p1 - 1) - y * q, x2 * (p2 - 1), y * (q - 1)


def web(side: int, t1: float = 200) -> Problem:
    """Butler and Wolkowicz's Example 9.1."""
    rows = _grid(delta=np.geomspace(0.014, 0.8, side), lambda2=np.linspace(0.3, 0.95, side))
    return Problem(web_rates, np.array([0.4, 0.3, 0.2, 0.1]), t1, rows, 1, change=_web_change)


def may_leonard(side: int) -> Problem:
    def rates(x: Any, alpha: Any, beta: Any) -> Any:
        return [1 - x[i] - alpha * x[(i + 1) % 3] - beta * x[(i + 2) % 3] for i in range(3)]

    rows = _grid(alpha=np.linspace(0.5, 0.9, side), beta=np.linspace(1.05, 1.5, side))
    return Problem(rates, np.array([0.5, 0.3, 0.2]), 200, rows)


def schreiber(side: int) -> Problem:
    """Three prey, each with its specialist predator."""

    def rates(x: Any, a: Any, m: Any) -> Any:
        crowding = 1 - a * (x[0] + x[1] + x[2])
        return [crowding + (a - 1) * x[i] - x[3 + i] for i in range(3)] + [
            x[i] - m for i in range(3)
        ]

    rows = _grid(a=np.linspace(1.5, 2.5, side), m=np.linspace(0.05, 0.2, side))
    return Problem(rates, np.array([0.5, 0.3, 0.2, 0.1, 0.2, 0.3]), 200, rows)


def lotka_volterra(side: int, n: int) -> Problem:
    """Competitors, with a random matrix a member."""
    A = -np.abs(np.random.default_rng(0).normal(0, 1 / np.sqrt(n), (side * side, n, n)))
    A[:, range(n), range(n)] = -1
    return Problem(lambda x, A: 1 + A @ x, np.full(n, 0.1), 100, {"A": A}, vectorised=True)


def stiff_uptake(side: int, mixed: bool = False) -> Problem:
    """Two competitors whose half-saturation is far below the supply. `mixed`, some are mild."""
    fastest, highest, start = (1.2, 1e-2, 0.1) if mixed else (1.5, 1e-3, 0.01)

    def rates(x: Any, D: Any, k: Any) -> Any:
        s, x1, x2 = x
        p1, p2 = s / (k + s), fastest * s / (3 * k + s)
        return D * (1 - s) - x1 * p1 - x2 * p2, p1 - D, p2 - D

    rows = _grid(D=np.linspace(0.1, 0.9, side), k=np.geomspace(1e-6, highest, side // 2))
    return Problem(rates, np.array([1, start, start]), 100, rows, 1)


def load(name: str, *arguments: float) -> Problem:
    makers = (web, may_leonard, schreiber, lotka_volterra, stiff_uptake)
    return next(make for make in makers if make.__name__ == name)(*arguments)
