"""From known states to verdicts. Members whose signs agree share all the work on their graph."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._codes import Reason, Verdict
from .._model import subset, unpacked
from ._heteroclinic import Lap, attracting_laps
from ._known import KnownStates
from ._signs import InvasionSigns
from ._weights import best_weights, least_growth

_VERDICTS = np.full(len(Reason), Verdict.UNDECIDED, np.int8)
_VERDICTS[[Reason.ACYCLIC, Reason.WEIGHTS]] = Verdict.PERMANENT
_VERDICTS[Reason.UNINVADABLE : Reason.NO_ATTRACTOR + 1] = Verdict.NOT_PERMANENT


class SignGroup(NamedTuple):
    """Members whose invasion rates have the same signs. Arrays are member × state × species."""

    members: np.ndarray
    signs: InvasionSigns
    rates: np.ndarray
    spread: np.ndarray

    @property
    def everyone(self) -> int:
        return (1 << self.rates.shape[2]) - 1


class Repulsion(NamedTuple):
    """How surely some states of the boundary repel, for each member of a group."""

    holds: np.ndarray
    margin: np.ndarray
    undecided: np.ndarray
    """Whether a failure is in one community, or could be mended by rates within their errors."""
    cycles: list[np.ndarray]
    """The groups of states that span several communities."""


@dataclass(frozen=True)
class Judgement:
    """One element a member."""

    reason: np.ndarray
    margin: np.ndarray
    end_states: list[tuple[int, ...]]
    laps: list[Lap | None]

    @property
    def verdict(self) -> np.ndarray:
        return _VERDICTS[self.reason]


def by_signs(known: KnownStates) -> Iterator[SignGroup]:
    """The members, gathered by their signs."""
    states, count = known.states, len(known.doubt)
    table = np.column_stack(InvasionSigns.of(states, known.species))
    edges = np.searchsorted(states.member, np.arange(count + 1))
    gathered: dict[bytes, list[int]] = {}
    for member, (first, last) in enumerate(pairwise(edges.tolist())):
        gathered.setdefault(table[first:last].tobytes(), []).append(member)
    rates, spread = states.rates[:, known.species], states.spread[:, known.species]
    for members in map(np.array, gathered.values()):
        rows = edges[members, None] + np.arange(edges[members[0] + 1] - edges[members[0]])
        yield SignGroup(members, InvasionSigns(*table[rows[0]].T), rates[rows], spread[rows])


def least_best_rate(group: SignGroup, rows: np.ndarray, face: int) -> np.ndarray:
    """The rate of the best invader from `face`, at the one of `rows` where that is least."""
    invaders = unpacked(face & ~group.signs.residents[rows], group.rates.shape[2])
    best = np.where(invaders, group.rates[:, rows], -np.inf).max(axis=2)
    return best.min(axis=1, initial=np.inf)


def repulsion(group: SignGroup, rows: np.ndarray, face: int) -> Repulsion:
    """Whether each Morse set among `rows`, which lie on the boundary of `face`, repels."""
    signs, size = group.signs, group.rates.shape[2]
    margin = least_best_rate(group, rows, face)
    undecided = np.full(len(margin), subset(face, signs.may_fall[rows]).any())
    holds, cycles = ~undecided, []
    for morse_set in [] if undecided.all() else signs.morse_sets(rows):
        rates, spread = group.rates[:, morse_set], group.spread[:, morse_set]
        one_community = not np.ptp(signs.residents[morse_set])
        cycles += [] if one_community else [morse_set]
        if always := face & ~np.bitwise_or.reduce(signs.may_fall[morse_set]):
            best = rates[:, :, unpacked(always, size)].min(axis=1).max(axis=1)
            margin = np.minimum(margin, best)
            continue
        usable = unpacked(face & ~np.bitwise_and.reduce(signs.residents[morse_set]), size)
        weights = best_weights(rates - spread, usable)
        repels = least_growth(rates - spread, weights) > 0
        undecided |= ~repels & (least_growth(rates + spread, weights) >= 0)
        holds, margin = holds & repels, np.minimum(margin, least_growth(rates, weights))
    return Repulsion(holds, margin, undecided, cycles)


def judge(known: KnownStates) -> Judgement:
    """Whether each member is permanent, and where its assembly can end."""
    count = len(known.doubt)
    result = Judgement(np.zeros(count, np.int8), np.zeros(count), [()] * count, [None] * count)
    for group in by_signs(known):
        members = group.members
        reason, margin, laps = _decide(known, group)
        result.reason[members], result.margin[members] = reason, margin
        permanent = _VERDICTS[reason] == Verdict.PERMANENT
        ends = end_states(known, group, group.everyone)
        for member, whole, some, lap in zip(members.tolist(), permanent, ends, laps, strict=True):
            result.end_states[member] = (group.everyone,) if whole else some
            result.laps[member] = lap
    return result


def _decide(
    known: KnownStates, group: SignGroup
) -> tuple[np.ndarray, np.ndarray, list[Lap | None]]:
    signs, everyone, members = group.signs, group.everyone, group.members
    rows, laps = signs.boundary(everyone), [None] * len(members)
    if subset(everyone, signs.falls[rows]).any():
        reason = np.full(len(members), Reason.UNINVADABLE)
        return reason, least_best_rate(group, rows, everyone), list(laps)
    obstacle, doubt = known.obstacle[members], _doubt(known, group)
    holds, margin, undecided, cycles = repulsion(group, rows, everyone)
    found: list[Lap | None] = list(laps)
    for morse_set in cycles:
        open_ = np.flatnonzero(~holds & (doubt == 0) & [lap is None for lap in found])
        if open_.size:
            searched = attracting_laps(signs, morse_set, group.rates[open_], group.spread[open_])
            for position, lap in zip(open_, searched, strict=True):
                found[position] = lap
    cases = [
        (np.array([lap is not None for lap in found]), Reason.HETEROCLINIC),
        (obstacle > 0, obstacle),
        (doubt > 0, doubt),
        (holds, Reason.WEIGHTS if cycles else Reason.ACYCLIC),
        (undecided, Reason.ZERO_RATE),
    ]
    conditions, reasons = zip(*cases, strict=True)
    reason = np.select(conditions, reasons, Reason.UNRESOLVED_CYCLE)
    # Rates on the boundary say nothing of how far off a fault that lies elsewhere is.
    elsewhere = ((obstacle > 0) & holds) | (doubt > 0) | ~np.isfinite(margin)
    return reason, np.where(elsewhere, np.nan, margin), found


def _doubt(known: KnownStates, group: SignGroup) -> np.ndarray:
    """For each member, why its states may not be all that there are, or 0."""
    signs, doubt = group.signs, known.doubt[group.members]
    if known.exact:
        return doubt
    indexed, missed = known.indexed[group.members], np.zeros(len(doubt), bool)
    for kind in set(indexed.tolist()):
        missed[indexed == kind] = signs.unaccounted(group.everyone, kind) is not None
    runs = known.wandering[np.isin(known.wandering[:, 0], group.members)]
    for face in np.unique(runs[:, 1]).tolist():
        if face != group.everyone and not signs.has_cycle(signs.boundary(face)):
            missed |= np.isin(group.members, runs[runs[:, 1] == face, 0])
    return np.where((doubt == 0) & missed, Reason.INCOMPLETE, doubt)


def end_states(known: KnownStates, group: SignGroup, face: int) -> list[tuple[int, ...]]:
    """For each member, the communities of `face` with an attractor that none of it invades."""
    signs = group.signs
    rows = signs.uninvadable(face)
    ends = [tuple(dict.fromkeys(signs.residents[rows[signs.stable[rows] == 1]].tolist()))]
    ends *= len(group.members)
    if known.exact:
        # Nothing was simulated, but a permanent face has an attractor about its equilibrium.
        unstable = rows[(signs.stable[rows] == 0) & (signs.root_index[rows] > 0)]
        for community in signs.residents[unstable].tolist():
            holds = repulsion(group, signs.boundary(community), community).holds
            for position in np.flatnonzero(holds & (known.doubt[group.members] == 0)):
                ends[position] += (community,)
    return ends
