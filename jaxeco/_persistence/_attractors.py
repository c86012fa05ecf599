"""Following runs, in ever longer stages, to the attractors on which they end."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._codes import Regime, Status
from .._ensemble import Chunk, Table, stacked, take
from ._roots import with_roots_near
from ._runs import SMALLEST, by_batch_means, over_a_period, run
from ._states import Kind, community_key, first_copies, logarithms, new_states, pairs

_MOST_STAGES = 14
_NEAR_A_ROOT = 0.01
_CLOSED = 0.01  # the gap, as a fraction of the amplitude, within which a run is on a cycle
_FADED = 1e-4


@dataclass(frozen=True)
class Effort:
    """How hard to look."""

    starts: int
    """Runs on each face."""
    newton_starts: int
    tolerance: float
    """The error of a rate on a cycle, as a fraction of the rate, at which a run may stop."""
    steps: int
    """The steps after which a run that has not settled is given up."""
    thorough: bool
    """Whether runs also start beside each unstable root, and from the model's own start."""
    interior: bool
    """Whether runs with all species are followed to their end, or only until they turn back."""


def new_runs(
    member: np.ndarray, x: np.ndarray, span: np.ndarray, forcing: np.ndarray, ceiling: Any = 0.0
) -> Table:
    """Runs from `x`, whose first stage lasts `span`, under forcing of period `forcing` or NaN.

    A run is abandoned after a stage in which it stays below a positive `ceiling`, or grows no
    higher than in the stage before.
    """
    return {
        "member": member,
        "x": x,
        "t": np.zeros(len(x)),
        "span": span,
        "forcing": forcing,
        "ceiling": np.broadcast_to(ceiling, x.shape),
        "origin": x > 0,
        "peak": x,
        "first_span": span,
        "stages": np.zeros(len(x)),
        "steps": np.zeros(len(x)),
        "period": np.full(len(x), np.nan),
        "earlier_rates": np.full(x.shape, np.nan),
    }


def wanders(ends: Table) -> np.ndarray:
    """For each run, whether it lost a species that could return, as on a heteroclinic cycle."""
    returning = ends["origin"] & ~ends["residents"] & (ends["rates"] > ends["error"])
    return np.asarray(returning.any(axis=1))


class Follower:
    """Follows runs of a chunk's members, and gathers the roots that it comes upon."""

    def __init__(
        self, chunk: Chunk, roots: Table, periods: np.ndarray | None, effort: Effort
    ) -> None:
        self.roots, self._species = roots, chunk.model.is_species
        self._chunk, self._periods, self._effort = chunk, periods, effort
        self._ends: list[Table] = []

    def look_near(self, member: np.ndarray, x: np.ndarray) -> None:
        """Add the roots that Newton's method reaches from these points."""
        self.roots = with_roots_near(self._chunk, self.roots, member, x, self._periods)

    def follow(self, runs: Table) -> Table:
        """The state at which each run ends, with its `status`, `origin` mask and last `span`.

        Of the runs from one face that reach the same cycle, only one is kept.
        """
        self._ends = []
        self._end(take(runs, slice(0)), new_states([], runs["x"][:0]))
        while len(runs["x"]):
            runs = self._stage(runs)
        return stacked(self._ends)

    def _end(self, runs: Table, states: Table, status: Any = Status.OK) -> None:
        columns = {name: states[name] for name in new_states([], runs["x"][:0])}
        status = np.full(len(runs["x"]), status, np.int8)
        self._ends.append(
            columns | {"origin": runs["origin"], "span": runs["span"], "status": status}
        )

    def _stage(self, runs: Table) -> Table:
        out = run(self._chunk, runs, runs["span"], transient=0.5)
        failed = out["status"] != Status.OK
        broken = take(runs, failed)
        self._end(broken, new_states(broken["member"], broken["x"]), out["status"][failed])
        going = ~failed & ~(out["x_max"] < runs["ceiling"]).all(axis=1)
        runs, out = take(runs, going), take(out, going)
        runs["ceiling"] = np.maximum(runs["ceiling"], 1.2 * out["x_max"] * (runs["ceiling"] > 0))
        runs["steps"], runs["stages"] = runs["steps"] + out["steps"], runs["stages"] + 1
        # The next stage would take four times the steps of this one.
        spent = (runs["steps"] + 2 * out["steps"] > self._effort.steps) | (
            runs["stages"] >= _MOST_STAGES
        )
        runs, out = self._advanced(runs | {"spent": spent}, out)
        runs, out = self._without_those_at_roots(runs, out)
        runs, out = self._without_those_on_cycles(runs, out)
        aperiodic = self._periods is not None and np.isnan(runs["forcing"]) & (runs["stages"] > 1)
        restless = out["intact"] & ((out["regime"] == Regime.IRREGULAR) | aperiodic)
        runs = self._without_the_irregular(runs, restless | runs["spent"])
        confirming = np.isfinite(runs["period"])
        return runs | {"span": runs["span"] * np.where(confirming, 1 + runs["again"], 4)}

    def _advanced(self, runs: Table, out: Table) -> tuple[Table, Table]:
        """The runs at the end of a stage, without the species that are surely lost."""
        present, highest = (runs["x"] > 0) & self._species, out["x_max"]
        peak = np.maximum(runs["peak"], highest)
        settled = np.isin(out["regime"], (Regime.CYCLE, Regime.IRREGULAR))[:, None]
        forced = self._periods is not None
        faded = highest < peak * np.where(settled, _FADED, _FADED**3 * forced)
        fading = (
            out["declining"] & (out["growth"] < 0) & (faded | (settled & runs["spent"][:, None]))
        )
        deep = ~(out["x_final"] > SMALLEST)
        # In a ratio such as x/(x + y), the floor under absent x can hold a vanishing y up.
        held = (highest < 1e-90) & (out["log10_min"] > -110)
        sinking = (runs["spent"] | (out["regime"] == Regime.HETEROCLINIC))[:, None]
        sunk = (deep & (highest < 1e-100)) | (sinking & (out["log10_min"] < np.log10(SMALLEST)))
        lost = present & (fading | held | sunk)
        # Where a species is for now too rare to be written down, the stage is repeated for longer.
        moves = ~(present & deep & ~lost).any(axis=1)
        x = np.where(moves[:, None], np.where(lost, 0, out["x_final"]), runs["x"])
        t = runs["t"] + runs["span"] * (moves & np.isnan(runs["forcing"]))
        intact = moves & ~lost.any(axis=1)
        # Those that remain after a loss are a new community, which gets its own allowance.
        same = ~(moves & lost.any(axis=1))
        allowance = {name: runs[name] * same for name in ("steps", "stages", "spent")}
        allowance["span"] = np.where(same, runs["span"], runs["first_span"])
        return runs | {"x": x, "t": t, "peak": peak} | allowance, out | {"intact": intact}

    def _without_those_at_roots(self, runs: Table, out: Table) -> tuple[Table, Table]:
        for polished in (False, True):
            if polished:
                x = (out["x_final"] if self._periods is not None else out["x_mean"]) * (
                    runs["x"] > 0
                )
                thinner = out["declining"] & (x > 0)
                some = thinner.any(axis=1)
                member = np.concatenate([runs["member"], runs["member"][some]])
                self.look_near(member, np.concatenate([x, np.where(thinner, 0, x)[some]]))
            reached = self._root_reached(runs, out)
            self._end(take(runs, reached >= 0), take(self.roots, reached[reached >= 0]))
            runs, out = take(runs, reached < 0), take(out, reached < 0)
        return runs, out

    def _root_reached(self, runs: Table, out: Table) -> np.ndarray:
        """For each run, the attracting root that it has come close to, or -1."""
        roots, attracting = self.roots, np.flatnonzero(~self.roots["repels"])
        i, j = pairs(runs["member"], roots["member"][attracting])
        j = attracting[j]
        x, target = out["x_final"][i], roots["x"][j]
        close = ((np.abs(x - target) <= _NEAR_A_ROOT * target) | (target == 0)).all(axis=1)
        i, j, x, target = i[close], j[close], x[close], target[close]
        rates, growth = roots["rates"][j], out["growth"][i]
        # A species that the root lacks must be declining as it would there.
        pace = np.abs(growth - rates) <= 0.1 * np.abs(rates) + 1e-4 * roots["speed"][j, None]
        leaving = (rates <= roots["error"][j]) & (growth < 0) & pace
        leaving = np.where(self._species, leaving, x < _FADED * runs["peak"][i])
        fits = np.where(target == 0, leaving | (runs["x"][i] == 0), runs["x"][i] > 0).all(axis=1)
        reached = np.full(len(runs["x"]), -1)
        reached[i[fits]] = j[fits]
        return reached

    def _without_those_on_cycles(self, runs: Table, out: Table) -> tuple[Table, Table]:
        """A cycle is measured after two stages or more, and the change gives the error."""
        seen = out["regime"] == Regime.CYCLE
        period = np.where(seen & np.isnan(runs["period"]), out["period"], runs["period"])
        if self._periods is not None:
            period = np.maximum(1, np.round(period / runs["forcing"])) * runs["forcing"]
        runs = runs | {"period": np.where(out["intact"], period, np.nan)}
        runs["again"] = np.isfinite(runs["earlier_rates"].sum(axis=1))
        keep = ~_are_repeats(runs, out, np.flatnonzero(seen & out["intact"]))
        which = np.flatnonzero(keep & np.isfinite(runs["period"]))
        earlier, runs["earlier_rates"] = (
            runs["earlier_rates"][which],
            np.full(runs["x"].shape, np.nan),
        )
        if which.size:
            cycles = over_a_period(self._chunk, take(runs, which))
            closed, tolerance = cycles["gap"] < _CLOSED, self._effort.tolerance
            change = 3 * np.abs(cycles["rates"] - earlier)
            exact = (change <= np.maximum(cycles["error"], tolerance * np.abs(earlier))).all(axis=1)
            exact &= cycles["gap"] < max(tolerance, 1e-5)
            done = closed & (exact | (runs["spent"] & runs["again"])[which])
            error = cycles["error"] + change * np.where(exact, 1, 5)[:, None]
            measured = cycles | {"error": error, "spread": error}
            self._end(take(runs, which[done]), take(measured, done))
            keep[which[done]] = False
            runs["period"][which] = np.where(closed, cycles["period"], np.nan)
            runs["earlier_rates"][which[closed]] = cycles["rates"][closed]
        return take(runs, keep), take(out, keep)

    def _without_the_irregular(self, runs: Table, wanted: np.ndarray) -> Table:
        keep = np.ones(len(wanted), bool)
        if wanted.any():
            some = take(runs, wanted)
            length = some["span"] * np.where(some["spent"], 1 / 32, 1 / 2)
            whole = np.ceil(length / some["forcing"] - 1e-9) * some["forcing"]
            states = by_batch_means(self._chunk, some, np.where(np.isnan(whole), length, whole))
            # One that went too deep to be measured has another stage, which shows who sinks.
            measured = np.isfinite(states["error"]).all(axis=1) | (some["stages"] >= _MOST_STAGES)
            done = (some["spent"] & measured) | (states["kind"] == Kind.IRREGULAR)
            self._end(take(some, done), take(states, done))
            keep[wanted] = ~done
        return take(runs, keep)


def _are_repeats(runs: Table, out: Table, which: np.ndarray) -> np.ndarray:
    """Whether each run is on the same cycle as an earlier one of `which` from the same face."""
    some, present = take(runs, which), runs["x"][which] > 0
    high = logarithms(out["x_max"][which])
    low = np.where(present, np.maximum(np.log(10) * out["log10_min"][which], high - 700), 0)
    values = np.column_stack([low, high, np.log(out["period"][which]), present])
    tolerance = (
        np.column_stack([high - low, high - low, np.ones(len(which)), present]) * 2e-3 + 1e-6
    )
    first = first_copies(community_key(some, some["origin"]), values, tolerance)
    repeats = np.zeros(len(runs["x"]), bool)
    repeats[which] = first != np.arange(len(which))
    return repeats
