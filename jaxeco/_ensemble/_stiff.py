"""Running members again where they turn out to be stiff."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from .._integrate import Settings, needs_stiff_solver
from ._chunk import Chunk
from ._tables import Table, overwrite, take


def with_stiff_rerun(
    solved: Callable[[np.ndarray, Settings], Table], count: int, settings: Settings
) -> Table:
    """``solved(positions, settings)`` for `count` members, and again for those that are stiff."""
    results = solved(np.arange(count), settings)
    if settings.solver is None and (stiff := needs_stiff_solver(results["status"])).any():
        overwrite(results, stiff, solved(np.flatnonzero(stiff), settings.for_stiff()))
    return results


def map_runs(
    function: Callable[..., dict[str, Array]],
    chunk: Chunk,
    settings: Settings,
    *shared: Any,
    **extra: np.ndarray,
) -> Table:
    """Map ``function(member, settings, *shared)``, and again by the stiff solver where needed."""

    def solved(some: np.ndarray, chosen: Settings) -> Table:
        return chunk[some].map(function, chosen, *shared, per_member=take(extra, some))

    return with_stiff_rerun(solved, len(chunk), settings)
