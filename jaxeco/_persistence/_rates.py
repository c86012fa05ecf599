"""`invasion_rates`: how fast each absent species would grow among some residents."""

from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._codes import Status
from .._config import double_precision
from .._ensemble import Table, take
from .._errors import InputError, warn
from .._model import Model, as_count
from .._stability import as_communities, community_label
from ._scope import check_scope, chunk_of, ensemble_of
from ._states import Kind
from ._survey import DEFAULT_STARTS, Explorer, all_faces, thorough

if TYPE_CHECKING:
    import pandas as pd


@double_precision
def invasion_rates(model: Model, residents: Any, *, starts: int = DEFAULT_STARTS) -> "pd.DataFrame":
    """The growth rate of each absent species when it is rare, on each state of the residents.

    The rate is the long-run mean of (dx/dt)/x, with the logarithms of multiplying pulses. The
    states are the residents' equilibria, unstable ones too, and the attractors that runs from
    several starts reach. Under periodic forcing, orbits of its period take the place of equilibria.

    Args:
        model: Any model. It may be forced or periodically pulsed. A population that has several
            stages is refused.
        residents: The names of the species present, or a list of such lists. ``[]`` is the empty
            community.
        starts: The number of runs. More miss less.

    Returns:
        A row for each state and invader. ``state`` numbers the states, ``kind`` is "equilibrium",
        "cycle", "irregular" or "unsettled", and ``stable`` says whether it attracts while the
        invaders are absent. A cycle is averaged over its whole ``period``. On an irregular
        attractor, ``error`` is four standard errors of batch means. Columns such as ``x.hare``
        hold mean densities.

    Example:
        >>> invasion_rates(jaxeco.models.chemostat_web(delta=0.12), ["x1", "y"]).rate.round(4)
        0    0.0056
        1   -0.0070
    """
    effort, ensemble = thorough(as_count(starts, "starts")), ensemble_of(model)
    asked, species = as_communities(model, residents), model.is_species
    if (asked == species).all(axis=1).any():
        raise InputError(
            f"residents lists every species of model {model.name!r}, so none is left to invade. "
            "Leave out the invader."
        )
    check_scope(ensemble)
    chunk = chunk_of(ensemble)
    explorer = Explorer(
        chunk, all_faces(chunk, [list(compress(model.variables, m)) for m in asked]), effort
    )
    ends = explorer.explore()
    states = explorer.states(ends)
    matches = (states["residents"][:, None] == asked).all(axis=2)
    for mask, found in zip(asked, matches.any(axis=0), strict=True):
        runs = take(ends, ((ends["origin"] & species) == mask).all(axis=1))
        _warn_of_gaps(model, mask, bool(found), runs)
    states = take(states, matches.any(axis=1))
    return as_frame(states, model.variables, species)


def _warn_of_gaps(model: Model, mask: np.ndarray, found: bool, runs: Table) -> None:
    def label(present: np.ndarray) -> str:
        return community_label(compress(model.variables, present))

    ended = runs["status"] == Status.OK
    if not ended.all():
        problem = (
            f"{(~ended).sum()} of {len(ended)} runs of {label(mask)} stopped early "
            f"({Status(runs['status'][~ended][0]).explanation}), so an attractor may be missing."
        )
    elif not found:
        others = " or ".join(dict.fromkeys(map(label, runs["residents"])))
        problem = (
            f"No equilibrium or attractor of {label(mask)} was found: its runs were left with "
            f"{others}. Ask for those residents instead."
        )
    else:
        return
    warn(problem)


def as_frame(states: Table, variables: Sequence[str], species: np.ndarray) -> "pd.DataFrame":
    """A row for each state and each species that is absent from it."""
    import pandas as pd

    state, invader = np.nonzero(species & ~states["residents"])
    labels = [community_label(compress(variables, mask)) for mask in states["residents"]]
    columns = {
        "residents": np.array(labels, dtype=object)[state],
        "state": state,
        "kind": np.array([kind.name.lower() for kind in Kind], dtype=object)[states["kind"][state]],
        "stable": states["stable"][state],
        "period": states["period"][state],
        "invader": np.array(variables, dtype=object)[invader],
        "rate": states["rates"][state, invader],
        "error": states["error"][state, invader],
    }
    means = {f"x.{name}": x for name, x in zip(variables, states["mean"][state].T, strict=True)}
    return pd.DataFrame(columns | means)
