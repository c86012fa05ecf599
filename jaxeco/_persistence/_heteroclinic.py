"""Whether a heteroclinic cycle of the boundary attracts orbits from the interior.

Close to the boundary, each absent species has a depth, minus the logarithm of its density, which
falls at its invasion rate. When one reaches the surface the community changes, in a time that
is negligible beside the wait. One lap of a cycle is then a linear map of the depths. If its
dominant eigenvalue exceeds 1, and depths along the eigenvector bring the species back in the same
order, the cycle attracts an open set of starts (Hofbauer 1994; Krupa and Melbourne 2004).
"""

from typing import NamedTuple

import numpy as np

from .._model import subset, unpacked
from ._signs import InvasionSigns

_STARTS = 24
_LONGEST_LAP = 48
_PASSAGES = 4 * _LONGEST_LAP
_MEMBERS_AT_ONCE = 512
_ROUNDING = 1e-9


class Lap(NamedTuple):
    """An attracting cycle."""

    rows: tuple[int, ...]
    """Its states, in order."""
    ratio: float
    """The factor by which depths, and so waiting times, grow in one lap."""


def attracting_laps(
    signs: InvasionSigns, rows: np.ndarray, rates: np.ndarray, spread: np.ndarray
) -> list[Lap | None]:
    """For each member with these signs, an attracting cycle among `rows` if one is found.

    `rates` and `spread` are member × state × species, over all states.
    """
    size = rates.shape[2]
    successors = np.full(rates.shape[1:], -1)
    for row in rows:
        for species in np.flatnonzero(~unpacked(signs.may_fall[row], size)):
            successors[row, species] = signs.successor(row, 1 << int(species), (1 << size) - 1)
    origins = rows[np.isin(rows, successors)]
    if not origins.size or subset((1 << size) - 1, signs.may_fall[origins]).all():
        return [None] * len(rates)
    absent = ~unpacked(signs.residents, size)
    laps: list[Lap | None] = []
    for first in range(0, len(rates), _MEMBERS_AT_ONCE):
        some = slice(first, first + _MEMBERS_AT_ONCE)
        passages = _follow(successors, absent, origins, rates[some])
        laps += _certified(passages, absent, rates[some], spread[some])
    return laps


def _follow(
    successors: np.ndarray, absent: np.ndarray, origins: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """Last passages of runs in depths, member × run × time, as state × size + invader or -1."""
    count, _, size = rates.shape
    rng = np.random.default_rng(0)
    row = np.tile(rng.choice(origins, _STARTS), (count, 1))
    depth = np.exp(rng.uniform(-2, 2, (_STARTS, size))) * absent[row]
    member, alive = np.arange(count)[:, None], np.ones(row.shape, bool)
    passages = np.empty((*row.shape, _PASSAGES), np.int64)
    for passage in range(_PASSAGES):
        rate = rates[member, row]
        waits = np.where(rate > 0, depth / np.where(rate > 0, rate, 1), np.inf)
        invader, wait = waits.argmin(axis=2), waits.min(axis=2)
        alive &= (successors[row, invader] >= 0) & (wait < np.inf)
        passages[..., passage] = np.where(alive, row * size + invader, -1)
        row = np.where(alive, successors[row, invader], row)
        depth = np.maximum(depth - rate * np.where(alive, wait, 0)[..., None], 0) * absent[row]
        depth /= depth.max(axis=2, keepdims=True) + 1e-300
    return passages[..., -2 * _LONGEST_LAP :]


def _certified(
    passages: np.ndarray, absent: np.ndarray, rates: np.ndarray, spread: np.ndarray
) -> list[Lap | None]:
    """Test each order of passages that repeats, for the members in which it did."""
    lengths = np.zeros(passages.shape[:2], np.int64)
    for length in range(_LONGEST_LAP, 1, -1):
        lengths[(passages[..., length:] == passages[..., :-length]).all(axis=2)] = length
    members: dict[tuple[int, ...], set[int]] = {}
    for member, run in zip(*np.nonzero((lengths > 0) & (passages[..., -1] >= 0)), strict=True):
        order = passages[member, run, : lengths[member, run]].tolist()
        turns = (order[k:] + order[:k] for k, first in enumerate(order) if first == min(order))
        members.setdefault(tuple(min(turns)), set()).add(member)
    laps: list[Lap | None] = [None] * len(rates)
    for lap in sorted(members, key=lambda lap: (len(lap), lap)):
        if which := [member for member in members[lap] if laps[member] is None]:
            rows, invaders = np.divmod(lap, rates.shape[2])
            own = np.ix_(np.array(which), rows)
            ratios = _sure_ratio(rates[own], spread[own], absent[rows], invaders)
            for member, ratio in zip(which, ratios, strict=True):
                laps[member] = Lap(tuple(rows.tolist()), float(ratio)) if ratio > 1 else None
    return laps


def _sure_ratio(
    rates: np.ndarray, spread: np.ndarray, absent: np.ndarray, invaders: np.ndarray
) -> np.ndarray:
    """The ratio of a lap where it attracts whatever the errors of the rates, and elsewhere 0."""
    ratio, slack = _lap(rates, absent, invaders)
    hopeful = slack.min(axis=1) > _ROUNDING
    rates, spread, slack = rates[hopeful], spread[hopeful], slack[hopeful]
    doubt = np.full(slack.shape, _ROUNDING)
    for state, species in zip(*np.nonzero(absent & hopeful.any()), strict=True):
        moved = rates.copy()
        moved[:, state, species] += spread[:, state, species]
        doubt += 2 * np.abs(_lap(moved, absent, invaders)[1] - slack)
    hopeful[hopeful] = (slack > doubt).all(axis=1)
    return np.where(hopeful, ratio, 0)


def _lap(
    rates: np.ndarray, absent: np.ndarray, invaders: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A lap's leading eigenvalue, and quantities that must all be positive for it to attract."""
    count, length, size = rates.shape
    partial, product = [], np.tile(np.eye(size) * absent[0], (count, 1, 1))
    with np.errstate(all="ignore"):
        for k, invader in enumerate(invaders):
            per_depth = rates[:, k] / rates[:, k, invader, None]
            product = product - per_depth[:, :, None] * product[:, None, invader]
            partial.append(product)
        values, vectors = np.linalg.eig(np.where(np.isfinite(product), product, 0))
        order = np.argsort(-np.abs(values), axis=1)
        member = np.arange(count)
        ratio, second = values[member, order[:, 0]].real, np.abs(values[member, order[:, 1]])
        depth = vectors[member, :, order[:, 0]].real
        depth *= np.sign(depth.sum(axis=1, keepdims=True))
        slack = [1 - 1 / np.maximum(ratio, 0.5), 1 - second / np.maximum(ratio, 0.5)]
        for k in range(length):
            later = (partial[k] @ depth[:, :, None])[:, :, 0]
            waiting = absent[k] & (np.arange(size) != invaders[k])
            slack += list((later[:, waiting] / np.abs(later).max(axis=1, keepdims=True)).T)
    return ratio, np.nan_to_num(np.column_stack(slack), nan=-1)
