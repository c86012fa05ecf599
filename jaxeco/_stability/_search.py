"""All equilibria of the members of a chunk, found from many starts and gathered on the host.

A table here has one row an equilibrium. `member` is its position in the chunk and `face` its row
of the masks. Once assessed, it also has the fields of a `FacePoint`.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._ensemble import Chunk, Member, Table, stacked, take
from .._errors import InputError, unknown_name
from .._model import Model, check_model, is_forced
from ._face import assess, newton
from ._lotka_volterra import (
    continuum_point,
    lotka_volterra_coefficients,
    lotka_volterra_equilibrium,
)

DEFAULT_STARTS = 32
MOST_SPECIES = 10
MOST_LOTKA_VOLTERRA_SPECIES = 16
_SAME_ROOT = 1e-7
_WIDEST_DECADES = 13
_NUMBERS_AT_ONCE = 1 << 23


def in_groups(chunk: Chunk, rows_each: int) -> Iterator[tuple[int, Chunk]]:
    """Parts of `chunk` whose tables fit in memory, with the position of their first member."""
    variables = len(chunk.model.variables)
    size = max(1, _NUMBERS_AT_ONCE // (rows_each * (8 + variables**2)))
    for first in range(0, len(chunk), size):
        yield first, chunk[np.arange(first, min(first + size, len(chunk)))]


def check_autonomous(model: Any, analysis: str) -> Model:
    """Refuse a model that is forced or pulsed."""
    if is_forced(check_model(model)):
        cause = "has pulses" if model.pulses else "depends on time"
        raise InputError(
            f"{analysis} needs a model that is constant in time, but {model.name!r} {cause}. "
            "Use jaxeco.periodic_orbit(model, x0, period=...) or jaxeco.sweep for it."
        )
    return model


def as_communities(model: Model, residents: Any) -> np.ndarray:
    """A mask over the variables for each community in `residents`: names, or lists of them."""
    if not isinstance(residents, Iterable):
        raise InputError(f"residents must be a list of species' names, not {residents!r:.80}.")
    listed = [residents] if isinstance(residents, str) else list(residents)
    several = any(isinstance(item, Iterable) and not isinstance(item, str) for item in listed)
    masks = []
    for community in listed if several else [listed]:
        single = isinstance(community, str) or not isinstance(community, Iterable)
        names = [community] if single else list(community)
        for name in names:
            if name not in model.variables:
                raise unknown_name("species", name, model.species, "residents")
        masks.append(tuple(name in names for name in model.variables) & model.is_species)
    return np.array(list(dict.fromkeys(map(tuple, masks))))


def _subsets(free: np.ndarray) -> np.ndarray:
    """Every mask within `free`, the smaller first and otherwise in the order of the variables."""
    count = int(free.sum())
    bits = (np.arange(2**count)[::-1, None] >> np.arange(count)[::-1]) & 1
    masks = np.zeros((len(bits), len(free)), dtype=bool)
    masks[:, free] = bits[np.argsort(bits.sum(axis=1), kind="stable")]
    return masks


def _unsupplied(member: Member) -> dict[str, Any]:
    return {"change": member.model.rates(0.0, np.full(len(member.model.variables), 1e-100))}


def faces_of(chunk: Chunk, residents: Any, most: int) -> np.ndarray:
    """The masks to search: of all communities up to `most` species, or of those in `residents`.

    An inflow variable that nothing supplies to an empty system may be zero too, so it counts.
    """
    model = chunk.model
    optional = ~model.is_species
    if model.inflow:
        optional &= ~(np.abs(chunk.map(_unsupplied)["change"]) > 1e-45).all(axis=0)
    count = optional.sum() + (len(model.species) if residents is None else 0)
    if count > most:
        fix = "Name the communities to examine, as in residents=[...] or residents=[[...], [...]]."
        raise InputError(
            f"Model {model.name!r} has {count} species or stages that can be absent, and so "
            f"2**{count} faces. The limit for it is {most}. "
            + (fix if optional.sum() <= most else "Follow it in time with jaxeco.sweep instead.")
        )
    communities = (
        _subsets(model.is_species) if residents is None else as_communities(model, residents)
    )
    faces = communities[:, None] | _subsets(optional)[None] | (~model.is_species & ~optional)
    return faces.reshape(-1, len(optional))


def _newton(member: Member) -> dict[str, Any]:
    x, converged = newton(member.model, member.extra["present"], member.extra["x"])
    return {"x": x, "converged": converged}


def _assess(member: Member) -> dict[str, Any]:
    return assess(member.model, member.extra["present"], member.extra["x"])._asdict()


def _exact(member: Member) -> dict[str, Any]:
    r, A = lotka_volterra_coefficients(member.model)
    return lotka_volterra_equilibrium(r, A, member.extra["present"])._asdict()


def _coefficients(member: Member) -> dict[str, Any]:
    return dict(zip("rA", lotka_volterra_coefficients(member.model), strict=True))


def coefficients_of(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """r and A of each member of a chunk of Lotka-Volterra models."""
    system = chunk.map(_coefficients)
    return system["r"], system["A"]


def _apply(function: Any, chunk: Chunk, faces: np.ndarray, table: Table) -> Table:
    """`table` with the results of `function` for each row."""
    # An empty table is run with one row, for the names and shapes of the results.
    rows = (
        table
        if len(table["x"])
        else {k: np.zeros((1, *v.shape[1:]), v.dtype) for k, v in table.items()}
    )
    extra = {"present": faces[rows["face"]], "x": rows["x"]}
    results = chunk[rows["member"]].map(function, per_member=extra)
    return table | take(results, slice(len(table["x"])))


def roots_from(chunk: Chunk, faces: np.ndarray, starts: Table) -> Table:
    """The distinct roots that Newton's method reaches from the rows of `starts`."""
    ends = _apply(_newton, chunk, faces, starts)
    return distinct(take(ends, ends.pop("converged")), len(faces))


def distinct(table: Table, face_count: int) -> Table:
    """The rows of `table`, ordered by member and face, without later copies of a root."""
    key = table["member"] * face_count + table["face"]
    waiting, kept = np.argsort(key, kind="stable"), []
    while waiting.size:
        first = np.diff(key[waiting], prepend=-1) != 0
        kept.append(waiting[first])
        waiting, leaders = waiting[~first], table["x"][kept[-1][np.cumsum(first)[~first] - 1]]
        waiting = waiting[
            (np.abs(table["x"][waiting] - leaders) > _SAME_ROOT * leaders).any(axis=1)
        ]
    rows = np.concatenate([waiting, *kept])
    return take(table, rows[np.argsort(key[rows], kind="stable")])


def assessed(chunk: Chunk, faces: np.ndarray, roots: Table) -> Table:
    """The true equilibria among `roots`. One stands for all the singular ones of its face."""
    table = _apply(_assess, chunk, faces, roots)
    keep = table.pop("found")
    singular = np.flatnonzero(keep & table["singular"])
    key = table["member"][singular] * len(faces) + table["face"][singular]
    # The most even point of a line is the furthest from the edges of its face.
    columns = np.abs(table["jacobian"][singular]).max(axis=1, initial=0)
    order = np.argsort(-np.where(faces[table["face"][singular]], columns, np.inf).min(axis=1))
    keep[singular] = False
    keep[singular[order][np.unique(key[order], return_index=True)[1]]] = True
    return table if keep.all() else take(table, keep)


def lanes(members: int, face: np.ndarray, x: np.ndarray) -> Table:
    """Every member with every pair of a face and a start. Members vary fastest, to keep step."""
    return {
        "member": np.tile(np.arange(members), len(face)),
        "face": np.repeat(face, members),
        "x": np.repeat(x, members, axis=0),
    }


def _wide_starts(model: Model, count: int) -> np.ndarray:
    """Starts over all likely units of density, with some in different units for each variable."""
    rng, size = np.random.default_rng(0), len(model.variables)
    decades = np.linspace(-_WIDEST_DECADES, _WIDEST_DECADES, count + 2)[1:-1, None]
    scatter = np.resize([0.5, 0.5, 2, 9], count)[:, None] * rng.uniform(-1, 1, (count, size))
    starts = 10 ** (decades + scatter)
    starts[count // 2] = 1 if model.x0 is None else np.where(model.x0, model.x0, max(model.x0) or 1)
    return starts


def typical(x: np.ndarray) -> np.ndarray:
    """The geometric mean of each column's positive values, or else that of all columns, or 1."""
    logs, counts = np.log(np.where(x > 0, x, 1)).sum(axis=0), (x > 0).sum(axis=0)
    overall = logs.sum() / max(counts.sum(), 1)
    return np.exp(np.where(counts > 0, logs / np.maximum(counts, 1), overall))


def _near_starts(known: np.ndarray, faces: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Starts (face × count × variable) about the known equilibria on the nearest faces."""
    rng, scale = np.random.default_rng(seed), typical(known)
    centres = np.vstack([np.where(known > 0, known, scale), scale])
    distance = (faces[:, None] != (known > 0)[None]).sum(axis=2)
    nearest = np.argsort(distance, axis=1, kind="stable")[:, : max(1, count // 5)]
    chosen = np.column_stack([nearest, np.full(len(faces), len(known))])
    chosen = chosen[:, np.arange(count) // 4 % chosen.shape[1]]
    decades = np.resize([0.2, 0.6, 1.5, 4], count)[:, None] * rng.uniform(
        -1, 1, (count, len(scale))
    )
    return centres[chosen] * 10**decades


def search(chunk: Chunk, faces: np.ndarray, starts: int = DEFAULT_STARTS) -> Table:
    """The equilibria of each member, from three rounds of `starts` starts on each face.

    The first round finds the scale of each density, and the others search about what is known.
    """
    tables = []
    for first, part in in_groups(chunk, len(faces) * starts):
        table = _search(part, faces, starts)
        tables.append(table | {"member": table["member"] + first})
    return stacked(tables)


def _search(chunk: Chunk, faces: np.ndarray, starts: int) -> Table:
    face = np.repeat(np.arange(len(faces)), starts)
    wide = np.tile(_wide_starts(chunk.model, starts), (len(faces), 1))
    tried = lanes(len(chunk), face, wide)
    known = assessed(chunk, faces, roots_from(chunk, faces, tried))
    for seed in (1, 2):
        by_member = np.split(known["x"], np.searchsorted(known["member"], range(1, len(chunk))))
        near = np.stack([_near_starts(x, faces, starts, seed) for x in by_member], axis=2)
        roots = roots_from(chunk, faces, tried | {"x": near.reshape(tried["x"].shape)})
        known = assessed(chunk, faces, distinct(stacked([roots, known]), len(faces)))
    return known


def solve_exactly(chunk: Chunk, faces: np.ndarray) -> Table:
    """The equilibria of each member of a chunk of Lotka-Volterra models."""
    member, face = np.divmod(np.arange(len(chunk) * len(faces)), len(faces))
    extra = {"present": faces[face]}
    table = {"member": member, "face": face} | chunk[member].map(_exact, per_member=extra)
    keep = table.pop("found")
    if (doubtful := np.flatnonzero(table["singular"])).size:
        growth, matrices = coefficients_of(chunk)
        for row in doubtful:
            r, A, present = growth[member[row]], matrices[member[row]], faces[face[row]]
            if (x := continuum_point(r, A, present)) is not None:
                keep[row], table["x"][row] = True, x
                table["rates"][row] = rates = np.where(present, 0, r + A @ x)
                table["jacobian"][row] = np.where(np.outer(present, present), A * x, np.diag(rates))
    return take(table, keep)
