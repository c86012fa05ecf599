"""From a survey to verdicts. Members whose signs agree share all the work on their graph."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._codes import Verdict
from ._heteroclinic import Lap, attracting_laps
from ._scheme import Scheme, subset
from ._states import Reason, Survey, unpacked
from ._weights import best_weights, least_growth

_VERDICTS = np.full(len(Reason), Verdict.UNDECIDED, np.int8)
_VERDICTS[[Reason.ACYCLIC, Reason.WEIGHTS]] = Verdict.PERMANENT
_VERDICTS[Reason.UNINVADABLE : Reason.NO_ATTRACTOR + 1] = Verdict.NOT_PERMANENT


class Alike(NamedTuple):
    """Members with one scheme. Arrays are member × state × species."""

    members: np.ndarray
    scheme: Scheme
    rates: np.ndarray
    spread: np.ndarray

    @property
    def everyone(self) -> int:
        return (1 << self.rates.shape[2]) - 1


class Repulsion(NamedTuple):
    """How surely some states of the boundary repel, for each of the members that are alike."""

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


def by_scheme(survey: Survey) -> Iterator[Alike]:
    """The members of a survey, gathered by their signs."""
    states, count = survey.states, len(survey.doubt)
    signs = np.column_stack(Scheme.of(states, survey.species))
    edges = np.searchsorted(states["member"], np.arange(count + 1))
    gathered: dict[bytes, list[int]] = {}
    for member, (first, last) in enumerate(
        zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
    ):
        gathered.setdefault(signs[first:last].tobytes(), []).append(member)
    rates, spread = (states[name][:, survey.species] for name in ("rates", "spread"))
    for members in map(np.array, gathered.values()):
        rows = edges[members, None] + np.arange(edges[members[0] + 1] - edges[members[0]])
        yield Alike(members, Scheme(*signs[rows[0]].T), rates[rows], spread[rows])


def least_best_rate(alike: Alike, rows: np.ndarray, face: int) -> np.ndarray:
    """The rate of the best invader from `face`, at the one of `rows` where that is least."""
    invaders = unpacked(face & ~alike.scheme.residents[rows], alike.rates.shape[2])
    best = np.where(invaders, alike.rates[:, rows], -np.inf).max(axis=2)
    return best.min(axis=1, initial=np.inf)


def repulsion(alike: Alike, rows: np.ndarray, face: int) -> Repulsion:
    """Whether each Morse set among `rows`, which lie on the boundary of `face`, repels."""
    scheme, size = alike.scheme, alike.rates.shape[2]
    margin = least_best_rate(alike, rows, face)
    undecided = np.full(len(margin), subset(face, scheme.may_fall[rows]).any())
    holds, cycles = ~undecided, []
    for group in [] if undecided.all() else scheme.groups(rows):
        rates, spread = alike.rates[:, group], alike.spread[:, group]
        one_community = not np.ptp(scheme.residents[group])
        cycles += [] if one_community else [group]
        if always := face & ~np.bitwise_or.reduce(scheme.may_fall[group]):
            best = rates[:, :, unpacked(always, size)].min(axis=1).max(axis=1)
            margin = np.minimum(margin, best)
            continue
        usable = unpacked(face & ~np.bitwise_and.reduce(scheme.residents[group]), size)
        weights = best_weights(rates - spread, usable)
        repels = least_growth(rates - spread, weights) > 0
        undecided |= ~repels & (least_growth(rates + spread, weights) >= 0)
        holds, margin = holds & repels, np.minimum(margin, least_growth(rates, weights))
    return Repulsion(holds, margin, undecided, cycles)


def judge(survey: Survey) -> Judgement:
    """Whether each member is permanent, and where its assembly can end."""
    count = len(survey.doubt)
    result = Judgement(np.zeros(count, np.int8), np.zeros(count), [()] * count, [None] * count)
    for alike in by_scheme(survey):
        members = alike.members
        reason, margin, laps = _decide(survey, alike)
        result.reason[members], result.margin[members] = reason, margin
        permanent = _VERDICTS[reason] == Verdict.PERMANENT
        ends = end_states(survey, alike, alike.everyone)
        for member, whole, some, lap in zip(members.tolist(), permanent, ends, laps, strict=True):
            result.end_states[member] = (alike.everyone,) if whole else some
            result.laps[member] = lap
    return result


def _decide(survey: Survey, alike: Alike) -> tuple[np.ndarray, np.ndarray, list[Lap | None]]:
    scheme, everyone, members = alike.scheme, alike.everyone, alike.members
    rows, laps = scheme.boundary(everyone), [None] * len(members)
    if subset(everyone, scheme.falls[rows]).any():
        reason = np.full(len(members), Reason.UNINVADABLE)
        return reason, least_best_rate(alike, rows, everyone), list(laps)
    obstacle, doubt = survey.obstacle[members], _doubt(survey, alike)
    holds, margin, undecided, cycles = repulsion(alike, rows, everyone)
    found: list[Lap | None] = list(laps)
    for group in cycles:
        open_ = np.flatnonzero(~holds & (doubt == 0) & [lap is None for lap in found])
        if open_.size:
            searched = attracting_laps(scheme, group, alike.rates[open_], alike.spread[open_])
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


def _doubt(survey: Survey, alike: Alike) -> np.ndarray:
    """For each member, why its states may not be all that there are, or 0."""
    scheme, doubt = alike.scheme, survey.doubt[alike.members]
    if survey.exact:
        return doubt
    indexed, missed = survey.indexed[alike.members], np.zeros(len(doubt), bool)
    for kind in set(indexed.tolist()):
        missed[indexed == kind] = scheme.unaccounted(alike.everyone, kind) is not None
    runs = survey.wandering[np.isin(survey.wandering[:, 0], alike.members)]
    for face in np.unique(runs[:, 1]).tolist():
        if face != alike.everyone and not scheme.has_cycle(scheme.boundary(face)):
            missed |= np.isin(alike.members, runs[runs[:, 1] == face, 0])
    return np.where((doubt == 0) & missed, Reason.INCOMPLETE, doubt)


def end_states(survey: Survey, alike: Alike, face: int) -> list[tuple[int, ...]]:
    """For each member, the communities of `face` with an attractor that none of it invades."""
    scheme = alike.scheme
    rows = scheme.uninvadable(face)
    ends = [tuple(dict.fromkeys(scheme.residents[rows[scheme.stable[rows] == 1]].tolist()))]
    ends *= len(alike.members)
    if survey.exact:
        # Nothing was simulated, but a permanent face has an attractor about its equilibrium.
        unstable = rows[(scheme.stable[rows] == 0) & (scheme.root_index[rows] > 0)]
        for community in scheme.residents[unstable].tolist():
            holds = repulsion(alike, scheme.boundary(community), community).holds
            for position in np.flatnonzero(holds & (survey.doubt[alike.members] == 0)):
                ends[position] += (community,)
    return ends
