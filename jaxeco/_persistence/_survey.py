"""Surveying the faces of any model, by Newton's method and by running it from several starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._codes import Status
from .._ensemble import Chunk, Member, Table, stacked, take
from .._model import is_forced
from .._stability import faces_of, search
from ._alternatives import distinct_attractors, unseparated, with_unstable_cycles
from ._attractors import Effort, Follower, new_runs, wanders
from ._forcing import rhythm, usual_start
from ._lotka_volterra import survey_exactly
from ._roots import equilibrium_states, with_roots_near
from ._runs import run
from ._scope import MOST_LOTKA_VOLTERRA_SPECIES
from ._states import (
    Kind,
    Reason,
    Survey,
    bits,
    logarithms,
    new_states,
    ordered,
)

DEFAULT_STARTS = 8
_FIRST_SPAN = 100  # in units of the time scale at a typical equilibrium
_FIRST_PERIODS = 16
# Decades from a variable's largest known density: where starts are centred, and how they scatter.
_CENTRES, _SCATTER = np.array([[-0.5, 0.7, -2.5, -1.5], [0.4, 0.3, 0.5, 2.0]])
_UNITS = np.array([1, 1e-4, 1e4, 1e-10, 1e10])
_TURNED_BACK = 3

_Starts = tuple[np.ndarray, np.ndarray]
"""Members, and a point for each."""


def thorough(starts: int = DEFAULT_STARTS) -> Effort:
    """The effort for one community."""
    return Effort(starts, 4 * starts, tolerance=1e-6, steps=50_000, thorough=True, interior=True)


def quick(starts: int) -> Effort:
    """The effort that decides most members of a map."""
    return Effort(starts, 2 * starts, tolerance=1e-2, steps=10_000, thorough=False, interior=False)


def all_faces(chunk: Chunk, residents: Any = None) -> np.ndarray:
    """The masks on which to seek equilibria: all, or those of the communities `residents`."""
    return faces_of(chunk, residents, MOST_LOTKA_VOLTERRA_SPECIES)


def nudged(x: np.ndarray, size: float = 1e-4) -> np.ndarray:
    """`x` moved off any line of symmetry, along which a run could stay on an unstable state."""
    return x * (1 + size * np.cos(1 + 2.0 * np.arange(x.shape[-1]) ** 2))


class Explorer:
    """The scales of density and time of a chunk's members, and runs that start from them."""

    def __init__(self, chunk: Chunk, faces: np.ndarray, effort: Effort) -> None:
        model = chunk.model
        self._chunk, self._effort, self._model = chunk, effort, model
        self._masks = np.unique(faces | ~model.is_species, axis=0)
        self._scale = np.tile(usual_start(model), (len(chunk), 1))
        self.forced = is_forced(model)
        if self.forced:
            self.periods, horizon = rhythm(chunk)
            self._span = _FIRST_PERIODS * horizon
            roots = new_states([], self._scale[:0], speed=np.zeros(0))
            pilots = self.runs(*self._spread_starts(self._masks, 1))
            self._rescale(pilots["member"], run(chunk, pilots, pilots["span"], 0.5)["x_max"])
        else:
            roots = self._equilibria(faces)
            self.periods = np.full(len(chunk), np.nan)
            self._rescale(roots["member"], roots["x"])
            usable = take(roots, (roots["speed"] > 1e-40) & (roots["speed"] < 1e40))
            total = np.bincount(usable["member"], np.log(usable["speed"]), len(chunk))
            count = np.bincount(usable["member"], minlength=len(chunk))
            self._span = _FIRST_SPAN * np.exp(-total / np.maximum(count, 1))
        self.follower = Follower(chunk, roots, self.periods if self.forced else None, effort)

    def _equilibria(self, faces: np.ndarray) -> Table:
        """By the search of `jaxeco.equilibria`, or else by a briefer one for many members."""
        chunk, starts = self._chunk, self._effort.newton_starts
        if self._effort.thorough:
            return equilibrium_states(search(chunk, faces, starts), faces, self._model.is_species)
        roots = new_states([], self._scale[:0], speed=np.zeros(0))
        units = (_UNITS[:, None, None] * faces).reshape(-1, faces.shape[1])
        roots = with_roots_near(chunk, roots, *self._scaled(units), None)
        self._rescale(roots["member"], roots["x"])
        return with_roots_near(chunk, roots, *self._spread_starts(faces, starts, seed=1), None)

    def _rescale(self, member: np.ndarray, x: np.ndarray) -> None:
        """Take each variable's scale from its largest value, or else from the others'."""
        largest = np.zeros(self._scale.shape)
        np.maximum.at(largest, member, np.nan_to_num(x))
        known = largest > (1e-6 * self._scale * self.forced) * (largest / self._scale).max(
            axis=1, keepdims=True
        )
        change = logarithms(largest / self._scale * known).sum(axis=1) / np.maximum(
            known.sum(axis=1), 1
        )
        self._scale = np.where(known, largest, self._scale * np.exp(change)[:, None])

    def runs(self, member: np.ndarray, x: np.ndarray) -> Table:
        """Runs of these members from `x`."""
        brief = (x > 0).all(axis=1, keepdims=True) & (not self._effort.interior)
        ceiling = _TURNED_BACK * self._scale[member] * brief
        return new_runs(member, x, self._span[member], self.periods[member], ceiling)

    def _spread_starts(self, faces: np.ndarray, count: int, seed: int = 0) -> _Starts:
        """Starts on each face, from rare to crowded."""
        shape = (len(faces), count, self._scale.shape[1])
        scatter = np.random.default_rng(seed).uniform(-1, 1, shape)
        decades = (
            np.resize(_CENTRES, count)[:, None] + np.resize(_SCATTER, count)[:, None] * scatter
        )
        return self._scaled((10**decades * faces[:, None]).reshape(-1, shape[2]))

    def _scaled(self, relative: np.ndarray) -> _Starts:
        """Each row of `relative` in each member's scale. Members vary fastest, to keep step."""
        x = (relative[:, None] * self._scale).reshape(-1, relative.shape[1])
        return np.tile(np.arange(len(self._scale)), len(relative)), x

    def follow(self, member: np.ndarray, x: np.ndarray) -> Table:
        """Where runs of these members from `x` end."""
        ends = self.follower.follow(self.runs(member, x))
        return self._blurred(ends, wanders(ends))

    def explore(self, x0: np.ndarray | None = None) -> Table:
        """Where runs on every face end. `x0` gives one more start on each."""
        follower = self.follower
        starts = [self._spread_starts(self._masks, self._effort.starts)]
        if self._effort.thorough:
            # An attractor may hug an unstable equilibrium, out of reach of starts from afar.
            unstable = take(follower.roots, follower.roots["repels"])
            starts.append((unstable["member"], nudged(unstable["x"], 0.05)))
            given = nudged(usual_start(self._model) if x0 is None else x0) * self._masks
            members = np.arange(len(self._scale))
            starts.append((np.tile(members, len(given)), np.repeat(given, len(members), axis=0)))
        ends = self.follow(*map(np.concatenate, zip(*starts, strict=True)))
        if self._effort.thorough:
            ends = self._with_returns(ends)
        moving = take(ends, (ends["index"] == 0) & (ends["status"] == Status.OK))
        follower.look_near(moving["member"], moving["mean"])
        if self.forced:
            self._rescale(follower.roots["member"], follower.roots["x"])
            follower.look_near(*self._spread_starts(self._masks, self._effort.starts, seed=1))
        return ends

    def _with_returns(self, ends: Table) -> Table:
        """Let lost species that can invade come back once, as they would from any depth."""
        lost = wanders(ends)
        some = take(ends, lost)
        x = np.where(
            some["origin"] & (some["x"] == 0), 1e-3 * self._scale[some["member"]], some["x"]
        )
        origin = np.where(
            lost[:, None], ends["residents"] | ~self._model.is_species, ends["origin"]
        )
        again = self.follow(some["member"], nudged(x, 0.5))
        return stacked([ends | {"origin": origin}, again])

    def with_means(self, states: Table) -> Table:
        """`states` with the mean densities of the orbits found by shooting, which gives none."""
        shot = (states["kind"] == Kind.CYCLE) & ((states["index"] != 0) | states["repels"])
        if not shot.any():
            return states
        orbits, mean = take(states, shot), states["mean"].copy()
        runs = self.runs(orbits["member"], orbits["x"])
        mean[shot] = run(self._chunk, runs, orbits["period"])["x_mean"]
        return states | {"mean": mean}

    def states(self, ends: Table) -> Table:
        """The roots, and each other attractor among `ends` once."""
        unknown = take(ends, (ends["index"] == 0) & (ends["status"] == Status.OK))
        others = distinct_attractors(unknown, is_forced(self._model))
        parts, names = (self.follower.roots, others), new_states([], ends["x"][:0])
        states = stacked([{name: part[name] for name in names} for part in parts])
        states = self.with_means(with_unstable_cycles(self._chunk, states, self._model.is_species))
        return ordered(self._blurred(states, np.ones(len(states["x"]), bool)))

    def _blurred(self, states: Table, which: np.ndarray) -> Table:
        blur = np.zeros(states["x"].shape)
        if which.any():
            members, extra = self._chunk[states["member"][which]], {"x": states["mean"][which]}
            blur[which] = members.map(_blur, per_member=extra)["blur"]
        return states | {name: states[name] + blur for name in ("error", "spread")}


def _blur(member: Member) -> dict[str, Any]:
    """How far invasion rates depend on the ratios among absent species, as in x/(x + y)."""
    model, x = member.model, member.extra["x"]
    absent = model.is_species & (x == 0)
    commoner = x + 1e-60 * jnp.diag(absent)
    change = jax.vmap(model.rates, (None, 0))(0.0, commoner) - model.rates(0.0, x + 0 * commoner[0])
    return {"blur": jnp.where(absent, jnp.abs(change).max(axis=0), 0)}


def summarised(explorer: Explorer, ends: Table, species: np.ndarray) -> Survey:
    """The survey that these ends of runs on every face amount to."""
    states, count = explorer.states(ends), len(explorer.periods)

    def any_of(table: Table, which: Any) -> np.ndarray:
        return np.bincount(table["member"][which], minlength=count) > 0

    whole = ends["origin"][:, species].all(axis=1)
    unbounded, ended = ends["status"] == Status.UNBOUNDED, ends["status"] == Status.OK
    partial = ~states["residents"][:, species].all(axis=1)
    gaps = any_of(states, states["singular"] & partial) | ~any_of(states, partial)
    gaps |= any_of(states, unseparated(states, species)[0])
    doubts = {
        Reason.MAY_BE_UNBOUNDED: any_of(ends, unbounded),
        Reason.FAILED: any_of(ends, ~ended),
        Reason.INCOMPLETE: gaps,
    }
    wandering = np.column_stack([ends["member"], bits(ends["origin"][:, species])])
    return Survey(
        states,
        species,
        exact=False,
        indexed=~np.isnan(explorer.periods) | (not explorer.forced),
        obstacle=any_of(ends, unbounded & whole) * int(Reason.UNBOUNDED),
        doubt=np.select(list(doubts.values()), list(map(int, doubts)), 0),
        wandering=wandering[wanders(ends)],
    )


def survey(chunk: Chunk, faces: np.ndarray, exact: bool, effort: Effort) -> Survey:
    """The states of each member of a chunk, on all of `faces`."""
    if exact:
        return survey_exactly(chunk, faces)
    explorer = Explorer(chunk, faces, effort)
    return summarised(explorer, explorer.explore(), chunk.model.is_species)
