"""Profile-likelihood intervals, with both ends of every interval sought in one batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import warn
from ._estimate import Estimate
from ._problem import listed
from ._search import SAME_OPTIMUM, minimise

_MOST_ROUNDS = 80
_TOLERANCE = 1e-3  # in the root of the deviance, which is about the distance in standard errors


@dataclass
class _Walk:
    """One end of one interval: steps outwards, and then a bracket that closes."""

    position: int
    bound: float
    step: float
    inside: np.ndarray
    """The farthest optimum that is within the interval."""
    direction: np.ndarray
    """How the other coordinates follow this one."""
    inside_root: float = 0.0
    outside: float = np.nan
    outside_root: float = np.inf
    end: float = np.nan
    stalled: bool = False

    def proposal(self, goal: float) -> np.ndarray:
        here = self.inside[self.position]
        if np.isnan(self.outside):
            there = np.clip(here + self.step, *sorted((here, self.bound)))
        else:
            share = (goal - self.inside_root) / (self.outside_root - self.inside_root)
            there = here + np.clip(share or 0.5, 0.05, 0.95) * (self.outside - here)
        point = self.inside + (there - here) * self.direction
        point[self.position] = there
        return point

    def record(self, point: np.ndarray, root: float, converged: bool, goal: float) -> None:
        here, there = self.inside[self.position], point[self.position]
        if abs(root - goal) < _TOLERANCE:
            self.end, self.stalled = there, not converged
        elif root > goal:
            self.outside, self.outside_root = there, root
            self.stalled = not converged
        elif there == self.bound:
            self.end, self.stalled = there, False
        else:
            rise = root - self.inside_root
            growth = np.clip(1.05 * (goal - root) / rise, 0.02, 2) if rise > 0 else 2
            self.step = (there - here) * growth
            self.direction = np.clip((point - self.inside) / (there - here), -1e3, 1e3)
            self.inside, self.inside_root = point, root
        gap = abs(self.outside - self.inside[self.position])
        if np.isnan(self.end) and gap < abs(1e-3 * self.step):
            # The profile does not jump, so that optimum was a false one: try it from close by.
            if self.outside_root < np.inf and not self.stalled:
                self.outside, self.step = np.nan, 0.1 * self.step
            else:
                self.end, self.stalled = self.outside, True


def _walks(estimate: Estimate, positions: Sequence[int], goal: float) -> list[_Walk]:
    box, walks = estimate.problem.objective.coordinates, []
    for i in positions:
        variance = estimate.covariance[i, i]
        usable = variance > 0 and not estimate.undetermined[i]
        direction = estimate.covariance[i] / variance if usable else np.zeros_like(estimate.u)
        step = min(0.5 * goal * np.sqrt(variance), 0.5) if usable else 0.5
        for side, bound in ((-1, box.lower[i]), (1, box.upper[i])):
            walks.append(_Walk(i, bound, side * step, estimate.u, direction))
    return walks


def profile_intervals(estimate: Estimate, positions: Sequence[int], level: float) -> np.ndarray:
    """A row (low, high) for each position: where the best fit with that unknown held is rejected.

    With an estimated Gaussian sigma the cut-off is that of the F test, N log(1 + t²/dof), which is
    exact for a linear model. Otherwise it is the quantile of χ² with one degree of freedom.
    """
    problem, goal = estimate.problem, estimate.quantile(level)
    if estimate.is_studentised:
        goal = float(np.sqrt(len(problem.y) * np.log1p(goal**2 / estimate.dof)))
    box, floor = problem.objective.coordinates, estimate.best["value"]
    walks, lowest = _walks(estimate, positions, goal), floor
    for _ in range(_MOST_ROUNDS):
        if not (open_walks := [walk for walk in walks if np.isnan(walk.end)]):
            break
        points = np.clip([walk.proposal(goal) for walk in open_walks], box.lower, box.upper)
        held = np.arange(estimate.u.size) == [[walk.position] for walk in open_walks]
        starts = {"u": points, "held": held}
        optima = minimise(problem.objective, starts, y=problem.y, tolerance=1e-6)
        lowest = min(lowest, optima["value"].min())
        roots = np.sqrt(2 * np.maximum(optima["value"] - floor, 0))
        for walk, *result in zip(open_walks, optima["u"], roots, optima["converged"], strict=True):
            walk.record(result[0], result[1], result[2], goal)
    if lowest < floor - SAME_OPTIMUM:
        warn(
            f"Profiling found a fit whose log-likelihood is higher by {floor - lowest:.3g}, so the "
            "estimates are not the best. Fit again with more starts."
        )
    ends = np.array([_end(estimate, walk) for walk in walks]).reshape(-1, 2)
    if lost := [
        problem.labels[i] for i, row in zip(positions, ends, strict=True) if np.isnan(row).any()
    ]:
        warn(
            f"The profile of {listed(lost)} could not be followed to its end, since runs or fits "
            "failed on the way. Those ends are NaN. Give bounds in free."
        )
    return ends


def _end(estimate: Estimate, walk: _Walk) -> float:
    unknown = estimate.problem.unknowns[walk.position]
    if walk.stalled:
        return np.nan
    if walk.end == walk.bound:
        upper = walk.bound == estimate.problem.objective.coordinates.upper[walk.position]
        return unknown.high if upper else unknown.low
    return float(estimate.problem.objective.coordinates.scale[walk.position] * np.sinh(walk.end))
