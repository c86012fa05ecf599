"""Telling a community's attractors apart, and finding what lies between them."""

import numpy as np

from .._ensemble import Chunk, Table, stacked, take
from ._roots import periodic_states
from ._states import Kind, community_key, first_copies, logarithms, pairs

_BLENDS = np.linspace(0.1, 0.9, 9)


def distinct_attractors(ends: Table, forced: bool) -> Table:
    """One row for each attractor. Independent runs on an irregular one share their samples."""
    cycle = (ends["kind"] == Kind.CYCLE)[:, None]
    levels = logarithms(ends["mean"])
    values = np.column_stack([ends["kind"], ends["rates"], levels])
    closeness = np.where(cycle, 2e-3, 0.2) + 0 * levels
    tolerance = np.column_stack([0 * ends["kind"], ends["error"], closeness])
    first = first_copies(community_key(ends, ends["residents"]), values, tolerance)
    kept, group, count = np.unique(first, return_inverse=True, return_counts=True)
    pooled = take(ends, kept)
    irregular = (pooled["kind"] == Kind.IRREGULAR)[:, None]

    def mean(values: np.ndarray) -> np.ndarray:
        total = np.zeros(pooled["x"].shape)
        np.add.at(total, group, values)
        return total / count[:, None]

    for name in ("rates", "mean"):
        pooled[name] = np.where(irregular, mean(ends[name]), pooled[name])
    # Runs under the same forcing may fall into step, and then agree more than their errors say.
    scatter = np.sqrt(mean((ends["rates"] - pooled["rates"][group]) ** 2))
    error = np.sqrt(mean(ends["error"] ** 2))
    independent = irregular & ((scatter > 0.1 * error) | (not forced))
    pooled["error"] = np.where(
        independent, np.maximum(error, 4 * scatter) / count[:, None] ** 0.5, pooled["error"]
    )
    reach = np.abs(ends["rates"] - pooled["rates"][group]) + ends["spread"]
    np.maximum.at(pooled["spread"], group, np.where(cycle, 0, reach))
    pooled["spread"] = np.maximum(pooled["spread"], pooled["error"])
    return pooled


def unseparated(states: Table, species: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of attractors of one community with different rates, and no known state between them.

    The edge of their basins holds a saddle or an unstable cycle, whose rates may be anything.
    """
    _, community = np.unique(community_key(states, states["residents"]), return_inverse=True)
    attracting = states["stable"] & (states["kind"] != Kind.UNSETTLED)
    attracting &= ~states["residents"][:, species].all(axis=1)
    edges = states["repels"] & (states["index"] <= 0)
    lacking = np.bincount(community, attracting) - 1 > np.bincount(community, edges)
    rows = np.flatnonzero(attracting & lacking[community])
    i, j = (rows[ends] for ends in pairs(community[rows], community[rows]))
    apart = np.abs(states["rates"][i] - states["rates"][j])
    differ = (i < j) & (apart > states["spread"][i] + states["spread"][j]).any(axis=1)
    return i[differ], j[differ]


def with_unstable_cycles(chunk: Chunk, states: Table, species: np.ndarray) -> Table:
    """`states`, and the unstable cycles that shooting finds between `unseparated` attractors."""
    i, j = unseparated(states, species)
    period = np.fmax(states["period"][i], states["period"][j])
    i, j, period = (values[period > 0] for values in (i, j, period))
    if not i.size:
        return states
    share = _BLENDS[:, None, None]
    x = (states["x"][i] ** share * states["x"][j] ** (1 - share)).reshape(-1, len(species))
    member, period = (np.tile(values, len(_BLENDS)) for values in (states["member"][i], period))
    cycles = periodic_states(chunk, member, x, period)
    cycles = take({name: cycles[name] for name in states}, cycles["repels"])
    cycles["index"][:] = 0
    # Under forcing, shooting may come upon a root that is already known.
    both = stacked([states, cycles])
    first = first_copies(
        community_key(both, both["residents"]),
        np.column_stack([both["repels"], both["rates"]]),
        np.column_stack([0 * both["index"], 10 * both["error"]]),
    )
    rows = np.arange(len(first))
    return take(both, (rows < len(states["x"])) | (first == rows))
