"""The probability of stability, and samples of matrices and of Lotka-Volterra models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, readable_bytes
from .._model import as_densities
from ._draws import Draws, Sampler

_LARGEST_SAMPLE = 1 << 30


def standard_error(p: Any, count: int) -> Any:
    """Of a share `p` of `count` independent draws."""
    return np.sqrt(p * (1 - p) / count)


@dataclass(frozen=True)
class StabilityProbability:
    """The share of draws that are stable, and the shares that meet Levins's criteria.

    Example:
        >>> chain = je.loops.Web("plant -* plant; plant *-> hare; hare *-> lynx")
        >>> chain.stability_probability(1000).p
        1.0
    """

    p: float
    """By the full Routh-Hurwitz test."""
    stderr: float
    draws: int
    first: float
    """Feedback is negative at every level."""
    second: float
    levins: float
    """Both criteria hold. From four nodes on, this can exceed `p`."""

    def __repr__(self) -> str:
        return (
            f"P(stable) = {self.p:.4g} ± {self.stderr:.2g} in {self.draws:,} draws\n"
            f"Levins's criteria: first {self.first:.4g}, second {self.second:.4g}, "
            f"both {self.levins:.4g}"
        )


def _count_stable(sampler: Sampler, draws: Draws) -> dict[str, np.ndarray]:
    passed = (draws.stable, draws.first, draws.second, draws.first & draws.second)
    return {"passed": np.stack([each.sum(axis=1, dtype=np.int16) for each in passed], axis=1)}


def stability_probability(sampler: Sampler, progress: bool | None) -> StabilityProbability:
    counts = sampler.totals(_count_stable, matrices=False, progress=progress)["passed"]
    p, first, second, both = (counts / sampler.draws).tolist()
    error = float(standard_error(p, sampler.draws))
    return StabilityProbability(p, error, sampler.draws, first, second, both)


@dataclass(frozen=True, eq=False)
class Sample:
    """Matrices with a web's signs: those that its other analyses draw from the same seed.

    Example:
        >>> chain = je.loops.Web("plant -* plant; plant *-> hare; hare *-> lynx")
        >>> chain.sample(100).matrices.shape
        (100, 3, 3)
    """

    matrices: np.ndarray
    """By draw, then ``[i, j]`` for the effect of j on i."""
    stable: np.ndarray

    def __repr__(self) -> str:
        count, size, _ = self.matrices.shape
        return f"Sample of {count:,} matrices of {size} nodes, {self.stable.sum():,} of them stable"


def _keep_all(sampler: Sampler, draws: Draws) -> dict[str, np.ndarray]:
    return {"matrices": draws.matrices, "stable": draws.stable}


def sample(sampler: Sampler) -> Sample:
    size, batch = len(sampler.digraph), sampler.links.batch
    if (needed := 8 * size * size * sampler.draws) > _LARGEST_SAMPLE:
        raise InputError(
            f"{sampler.draws:,} matrices would take {readable_bytes(needed)}, and a sample is "
            f"limited to {readable_bytes(_LARGEST_SAMPLE)}. Take fewer draws, with several seeds."
        )
    members = math.ceil(sampler.draws / batch)
    matrices, stable = np.empty((members, batch, size, size)), np.empty((members, batch), bool)
    for span, found in sampler.run(_keep_all, matrices=True, progress=False):
        matrices[span.start : span.stop] = found["matrices"]
        stable[span.start : span.stop] = found["stable"]
    return Sample(
        matrices.reshape(-1, size, size)[: sampler.draws], stable.ravel()[: sampler.draws]
    )


def as_equilibrium(equilibrium: Any, names: Sequence[str]) -> np.ndarray:
    """A positive density for each node."""
    given = [equilibrium] * len(names) if np.isscalar(equilibrium) else equilibrium
    x: np.ndarray = as_densities(given, names, (), "equilibrium")
    if not x.all():
        raise InputError("equilibrium must give every node a density above 0.")
    return x


def lotka_volterra_rows(jacobians: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
    """The r and A for which x' = x (r + A x) has these Jacobians at the equilibrium `x`."""
    interactions = jacobians / x[:, None]
    return {"r": -interactions @ x, "A": interactions}
