"""What is known of a batch of communities: their long-run states, and what remains in doubt."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from .._ensemble import Table, take


class Kind(IntEnum):
    """What a state is. UNSETTLED stands for wherever a run that never settled is going."""

    EQUILIBRIUM = 0
    CYCLE = 1
    IRREGULAR = 2
    UNSETTLED = 3


class Reason(IntEnum):
    """What decided a verdict, or prevented one. Files store these values."""

    NOT_COMPUTED = 0
    ACYCLIC = 1
    WEIGHTS = 2
    UNINVADABLE = 3
    HETEROCLINIC = 4
    UNBOUNDED = 5
    NO_EQUILIBRIUM = 6
    NO_ATTRACTOR = 7
    ZERO_RATE = 8
    UNRESOLVED_CYCLE = 9
    MAY_BE_UNBOUNDED = 10
    INCOMPLETE = 11
    FAILED = 12


@dataclass(frozen=True)
class Survey:
    """The states of each member of a chunk, and facts that no single state shows."""

    states: Table
    """Rows as `new_states` makes them, ordered by member."""
    species: np.ndarray
    """For each variable, whether it is a species."""
    exact: bool
    """Whether the states were solved for, so that none can be missing."""
    indexed: np.ndarray
    """For each member, whether roots were sought, so that their indices should add up."""
    obstacle: np.ndarray
    """For each member, a `Reason` that rules permanence out, or 0."""
    doubt: np.ndarray
    """For each member, a `Reason` why its states cannot show permanence, or 0."""
    wandering: np.ndarray
    """Rows of (member, face as bits) for runs that lost a species which then could return."""


def new_states(member: Any, x: np.ndarray, **columns: Any) -> Table:
    """A table of states, with single values repeated down their columns.

    Args:
        member: The position of each state's community in its chunk.
        x: A point of the state. With periodic forcing it is at the start of a period.
        columns: ``residents`` masks the species present. ``rates`` are the invasion rates, 0 for
            residents, and ``error`` bounds them on a typical orbit; ``spread`` does so on every
            orbit of the state. ``stable`` is whether it attracts within its face. ``index`` is
            the sign of det(-J) in the face for an equilibrium or a harmonic orbit, which are
            the roots, and 0 for other states. ``singular`` marks a root that may not be
            isolated, and ``repels`` one that is surely unstable within its face.
    """
    table = {"member": np.asarray(member, np.int64), "x": x}
    columns = {"mean": x, "spread": columns.get("error", 0.0)} | columns
    by_variable = {"residents": False, "mean": 0.0, "rates": 0.0, "error": 0.0, "spread": 0.0}
    for name, default in by_variable.items():
        table[name] = np.full(x.shape, columns.pop(name, default), type(default))
    flags = {"stable": True, "repels": False, "singular": False}
    for name, default in (flags | {"kind": 0, "index": 0, "period": np.nan}).items():
        table[name] = np.full(len(x), columns.pop(name, default), type(default))
    return table | columns


def bits(mask: np.ndarray) -> np.ndarray:
    """Masks along the last axis as integers, with the first element in the lowest bit."""
    return mask @ (1 << np.arange(mask.shape[-1]))


def unpacked(number: Any, size: int) -> np.ndarray:
    """The inverse of `bits`."""
    return (np.asarray(number)[..., None] >> np.arange(size)) & 1 == 1


def ordered(states: Table) -> Table:
    """By member and then from small communities to large, so like members have like rows."""
    residents = states["residents"]
    keys = (*states["x"].T[::-1], states["kind"], *~residents.T[::-1], residents.sum(axis=1))
    return take(states, np.lexsort((*keys, states["member"])))


def pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions (i, j) of every pair with ``left[i] == right[j]``, in order of i."""
    order = np.argsort(right, kind="stable")
    first, last = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    i = np.repeat(np.arange(len(left)), last - first)
    within = np.arange(len(i)) - np.repeat(np.cumsum(last - first) - (last - first), last - first)
    return i, order[first[i] + within]


def first_copies(key: np.ndarray, values: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """For each row, the first with its key whose values are all within `tolerance` of its own."""
    later, earlier = pairs(key, key)
    later, earlier = later[earlier < later], earlier[earlier < later]
    apart = np.abs(values[later] - values[earlier])
    same = (apart <= tolerance[later] + tolerance[earlier]).all(axis=1)
    first = np.arange(len(key))
    np.minimum.at(first, later[same], earlier[same])
    while (first[first] != first).any():
        first = first[first]
    return first


def community_key(table: Table, present: np.ndarray) -> np.ndarray:
    """A number for each distinct pair of a member and a mask."""
    if present.shape[1] <= 32:
        return table["member"] << 32 | bits(present)
    return np.unique(np.column_stack([table["member"], present]), axis=0, return_inverse=True)[1]


def logarithms(x: np.ndarray) -> np.ndarray:
    """Natural logarithms, with 0 in place of that of 0."""
    return np.log(np.where(x > 0, x, 1))
