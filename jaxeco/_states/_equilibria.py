"""The search for the equilibria of every member of a chunk."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jax import Array
from jaxtyping import Float

from .._ensemble import Chunk, Member
from .._model import Model, packed, usual_start
from ._index import index_sums
from ._lotka_volterra import solve_exactly
from ._newton import assess, newton
from ._records import Equilibria, Flags, Masks, Points, Vectors, face_keys, first_copies
from ._stability import Stability, stability_of

DEFAULT_STARTS = 32
_SAME_ROOT = 1e-7
_WIDEST_DECADES = 13
_NUMBERS_AT_ONCE = 1 << 23
_PILOT_MEMBERS = (8, 48)
_MOST_PILOT_STARTS = 1 << 16
_MOSTLY = 0.75  # of a pilot's members, in which the indices must add up for a face to be checked


@dataclass(frozen=True)
class EquilibriumSearch:
    """How to find the equilibria on some faces. Calling it on a chunk does so."""

    faces: Masks
    exact: bool
    """Whether the model is Lotka-Volterra, so that one linear solve a face misses nothing."""
    starts: int = DEFAULT_STARTS
    """The starts of Newton's method on each face, in each round of a full search."""
    guesses: Vectors | None = None
    """Starts that replace a full search, except in members whose indices do not add up."""
    checked: Masks | None = None
    """The faces on which they should."""

    def __call__(self, chunk: Chunk, many: bool = False) -> tuple[Equilibria, Stability]:
        """The equilibria by member, and their stability. `many` is for the chunks of a map."""

        def judged(found: Equilibria) -> tuple[Equilibria, Stability]:
            return found, stability_of(found, chunk.model.is_species, chunk if many else None)

        if self.exact:
            return judged(solve_exactly(chunk, self.faces))
        if self.guesses is None:
            return judged(self._searched(chunk))
        found, stability = judged(equilibria_near(chunk, Points.for_all(len(chunk), self.guesses)))
        if self.checked is None:
            return found, stability
        suspect = np.asarray(_miscounted(found, stability, chunk, self.checked).any(axis=1))
        if not suspect.any():
            return found, stability
        again = self._searched(chunk[suspect])
        again = again.replace(member=np.flatnonzero(suspect)[again.member])
        found = Equilibria.stacked([found[~suspect[found.member]], again])
        return judged(found[np.argsort(found.member, kind="stable")])

    def groups(self, chunk: Chunk) -> Iterator[np.ndarray]:
        """The positions of parts of `chunk` whose searches fit in memory."""
        tries = len(self.faces) * (1 if self.exact else self.starts)
        tries = tries if self.guesses is None else len(self.guesses)
        numbers = tries * (8 + self.faces[0].size ** 2)
        step = max(1, _NUMBERS_AT_ONCE // numbers)
        return (np.arange(len(chunk))[first : first + step] for first in range(0, len(chunk), step))

    def in_full(self) -> "EquilibriumSearch":
        """The same search without guesses."""
        return EquilibriumSearch(self.faces, self.exact, self.starts)

    def _searched(self, chunk: Chunk) -> Equilibria:
        groups = self.in_full().groups(chunk)
        parts = ((group, _search(chunk[group], self.faces, self.starts)) for group in groups)
        return Equilibria.stacked([one.replace(member=group[one.member]) for group, one in parts])

    def pilot_size(self, members: int) -> int:
        """How many of a design's members to search in full first, or 0 if that would not pay."""
        size = int(np.clip(_MOST_PILOT_STARTS // (len(self.faces) * self.starts), *_PILOT_MEMBERS))
        return 0 if self.exact or members <= 2 * size else size

    def piloted(self, pilot: Chunk, complete: bool) -> "EquilibriumSearch":
        """With guesses that find all that `pilot` has. Indices need the `complete` set of faces."""
        known, stability = self(pilot)
        scale = typical(known.x)
        low = np.where(known.x > 0, known.x, scale).min(axis=0, initial=np.inf).clip(max=scale)
        high = np.vstack([known.x, scale]).max(axis=0)
        guesses = (self.faces[:, None] * [low / 2, high * 1.5]).reshape(-1, len(scale))
        missed = known
        while True:
            reached = equilibria_near(pilot, Points.for_all(len(pilot), guesses))
            missed = missed[_are_first(Equilibria.stacked([reached, missed]))[len(reached) :]]
            if not len(missed):
                break
            # An equilibrium that was missed becomes a guess, one for each face at a time.
            first = np.unique(face_keys(0 * missed.member, missed.x > 0), return_index=True)[1]
            guesses = np.vstack([guesses, missed.x[first]])
            missed = missed[np.delete(np.arange(len(missed)), first)]
        checked = None
        if complete and len(scale) < 63:
            wrong = _miscounted(known, stability, pilot, self.faces)
            checked = self.faces[(~wrong).mean(axis=0) > _MOSTLY]
        return dataclasses.replace(self, guesses=guesses, checked=checked)


def _miscounted(found: Equilibria, stability: Stability, chunk: Chunk, faces: Masks) -> np.ndarray:
    """For each member and face, whether the indices surely fail to add up."""
    present, steady = found.x > 0, found.rate_error == 0
    may_fall = packed(~(found.rates > found.rate_error))
    falls = packed(steady | (found.rates < -found.rate_error)) * ~found.singular
    sets = packed(present), may_fall, falls
    sums = index_sums(found.member, *sets, stability.index, packed(faces), len(chunk))
    return np.abs(sums - 1) > 0


def _newton(member: Member) -> dict[str, Array]:
    x, converged = newton(member.model, member.extra["x"])
    return {"x": x, "converged": converged}


def _assess(member: Member) -> dict[str, Array]:
    return assess(member.model, member.extra["x"])._asdict()


def _are_first(points: Points) -> Flags:
    """Whether each point differs from all before it. One point stands for a line of equilibria."""
    lines = points.singular if isinstance(points, Equilibria) else np.zeros(len(points), bool)

    def same(rows: np.ndarray, firsts: np.ndarray) -> Flags:
        x = points.x[firsts]
        close = (np.abs(points.x[rows] - x) <= _SAME_ROOT * x).all(axis=1)
        return close | (lines[rows] & lines[firsts])

    return first_copies(face_keys(points.member, points.x > 0), same) == np.arange(len(points))


def equilibria_near(chunk: Chunk, starts: Points, known: Points | None = None) -> Equilibria:
    """The distinct equilibria that Newton's method reaches from `starts`, with those `known`."""
    ends = chunk[starts.member].map(_newton, per_member={"x": np.maximum(starts.x, 0)})
    roots = Points(starts.member, ends["x"])[ends["converged"]]
    roots = roots if known is None else Points.stacked([roots, known])
    roots = roots[_are_first(roots)]
    points = chunk[roots.member].map(_assess, per_member={"x": roots.x})
    is_equilibrium = points.pop("found")
    found = Equilibria(roots.member, **points)[is_equilibrium]
    if found.singular.any():
        # The most even point of a line is the furthest from the edges of its face.
        felt = np.where(found.x > 0, np.abs(found.jacobian).max(axis=1), np.inf).min(axis=1)
        found = found[np.argsort(-felt)]
        found = found[_are_first(found)]
    return found[np.argsort(found.member, kind="stable")]


def typical(x: Vectors) -> Float[np.ndarray, " variable"]:
    """The geometric mean of each column's positive values, or else that of all columns, or 1."""
    logs, counts = np.log(np.where(x > 0, x, 1)).sum(axis=0), (x > 0).sum(axis=0)
    overall = logs.sum() / max(counts.sum(), 1)
    return np.exp(np.where(counts > 0, logs / np.maximum(counts, 1), overall))


def _wide_starts(model: Model, count: int) -> Vectors:
    """Starts over all likely units of density, with some in different units for each variable."""
    rng, size = np.random.default_rng(0), len(model.variables)
    decades = np.linspace(-_WIDEST_DECADES, _WIDEST_DECADES, count + 2)[1:-1, None]
    scatter = np.resize([0.5, 0.5, 2, 9], count)[:, None] * rng.uniform(-1, 1, (count, size))
    starts = 10 ** (decades + scatter)
    starts[count // 2] = usual_start(model)
    return starts


def _near_starts(known: Vectors, faces: Masks, factors: Vectors) -> np.ndarray:
    """Starts (face × factor × variable) about the known equilibria on the nearest faces."""
    scale, count = typical(known), len(factors)
    centres = np.vstack([np.where(known > 0, known, scale), scale])
    distance = (faces[:, None] != (known > 0)[None]).sum(axis=2)
    nearest = np.argsort(distance, axis=1, kind="stable")[:, : max(1, count // 5)]
    chosen = np.column_stack([nearest, np.full(len(faces), len(known))])
    return centres[chosen[:, np.arange(count) // 4 % chosen.shape[1]]] * factors * faces[:, None]


def _search(chunk: Chunk, faces: Masks, starts: int) -> Equilibria:
    """The first round finds the scale of each density. The others search about what is known."""
    size = faces.shape[1]
    wide = faces[:, None] * _wide_starts(chunk.model, starts)
    tried = Points.for_all(len(chunk), wide.reshape(-1, size))
    known = equilibria_near(chunk, tried)
    for seed in (1, 2):
        scatter = np.random.default_rng(seed).uniform(-1, 1, (starts, size))
        factors = 10 ** (np.resize([0.2, 0.6, 1.5, 4], starts)[:, None] * scatter)
        by_member = np.split(known.x, np.searchsorted(known.member, range(1, len(chunk))))
        near = np.stack([_near_starts(x, faces, factors) for x in by_member], axis=2)
        known = equilibria_near(chunk, tried.replace(x=near.reshape(-1, size)), known)
    return known
