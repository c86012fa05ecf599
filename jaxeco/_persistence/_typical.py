"""The states of the boundary that typical orbits visit, and what their depths do there."""

import numpy as np
from jaxtyping import Bool

from .._codes import Verdict
from .._states import nudged
from ._depths import drift
from ._groups import SignGroup
from ._known import KnownStates

_INVADING = 1e-4  # of the invader's greatest density at any state


def typical_rows(known: KnownStates, group: SignGroup) -> np.ndarray:
    """The states of the boundary by which typical orbits may stay.

    An unstable equilibrium of a Lotka-Volterra model has the rates of any attractor about it, so
    there only saddles are left out.
    """
    signs = group.signs
    rows = signs.boundary(group.everyone)
    return rows[~((signs.repels[rows] == 1) & ((signs.root_index[rows] < 0) | (not known.exact)))]


def _are_visited(
    known: KnownStates, group: SignGroup, which: np.ndarray, rows: np.ndarray
) -> Bool[np.ndarray, "member row"]:
    """Whether an invasion may lead to each state. Where it could also end elsewhere, runs decide.

    A state that nobody invades is a trap, and so is kept if runs from beside it stay.
    """
    signs, visited = group.signs, np.ones((len(which), len(rows)), bool)
    states, columns = known.states, np.flatnonzero(known.species)
    x, members = states.x[group.rows[which]], group.members[which]
    rare = _INVADING * states.highest[group.rows[which]].max(axis=1)
    for position, row in enumerate(rows):
        community = int(signs.residents[row])
        ends = signs.uninvadable(community)
        if not (signs.stable[ends] & (signs.residents[ends] != community)).any():
            continue
        is_trap = row in signs.uninvadable(group.everyone)
        starts = [nudged(x[:, row], 0.05)] if is_trap else []
        for origin in rows:
            for bit, column in enumerate(columns):
                face = int(signs.residents[origin]) | 1 << bit
                invades = signs.may_grow[origin] & ~signs.residents[origin] & 1 << bit
                if invades and face != group.everyone and community & ~face == 0:
                    starts.append(x[:, origin] + rare * (np.arange(x.shape[2]) == column))
        after = [known.communities_after(members, start) for start in starts]
        visited[:, position] = np.isin(after, (community, -1)).any(axis=0) if after else False
    return visited


def by_typical_drift(known: KnownStates, group: SignGroup, which: np.ndarray) -> np.ndarray:
    """The verdicts for typical starts of the members at positions `which`, from their depths."""
    rows, verdicts = typical_rows(known, group), np.zeros(len(which), np.int8)
    visited = _are_visited(known, group, which, rows) if which.size else ()
    for position, (k, kept) in enumerate(zip(which, visited, strict=True)):
        own = rows[kept]
        rates, spread = group.rates[k, own], group.spread[k, own]
        rate, repels = drift(group.signs.residents[own], rates, spread, typical=True)
        if rate > 0:
            verdicts[position] = Verdict.PERMANENT if repels else Verdict.NOT_PERMANENT
    return verdicts
