"""Equilibria and their stability over a design."""

import dataclasses
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._batches import check_species_over
from .._config import double_precision, is_traced
from .._ensemble import Chunk, Ensemble, Field, Layout, Member, Table, run, stacked, take
from .._errors import InputError
from .._model import Model, as_count, provenance
from ._equilibria import community_label
from ._lotka_volterra import is_lotka_volterra
from ._search import (
    MOST_SPECIES,
    assessed,
    check_autonomous,
    faces_of,
    in_groups,
    lanes,
    roots_from,
    search,
    solve_exactly,
    typical,
)
from ._spectrum import (
    LARGEST_BY_POLYNOMIAL,
    eigenvalues_of,
    is_borderline,
    is_degenerate,
    leading_eigenvalue,
)

if TYPE_CHECKING:
    import xarray as xr

_MOST_LOTKA_VOLTERRA_SPECIES = 12
_PILOT_MEMBERS = 48
_MOST_PILOT_STARTS = 1 << 16


@double_precision
def stability_map(
    model: Model,
    *,
    over: Any,
    residents: Any = None,
    starts: int | None = None,
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """The equilibria of every community, and their stability, for every member of a design.

    A Lotka-Volterra model is solved exactly. For any other, a sample of the members is searched as
    `equilibria` would, and all then start from a low, a high and as many other points on each face
    as that sample needed. A member whose equilibria break the index theorem is searched in full.
    This can miss a pair of equilibria that exist only in a small part of the design.

    Args:
        model: A model without forcing or pulses. Unless `residents` is given it can have up to 12
            species if it is Lotka-Volterra, and up to 10 otherwise.
        over: A dict of 1-D values, which is a grid, or a design from `members` or `sobol`.
        residents: The names of the species of one community to map, or a list of such lists.
        starts: Search every member in full, with this many starts as in `equilibria`.
        store: A folder to which chunks are written as they finish, as in `sweep`.
        client: A Dask client to compute on.
        progress: Whether to show a bar.

    Returns:
        A Dataset over the swept names and ``community``, labelled like "x1+y", and "none" for the
        empty one. ``n_equilibria`` and ``n_stable`` count a community's equilibria. ``x``,
        ``feasible``, ``stable``, ``degenerate``, ``leading_real`` and ``leading_imag`` describe the
        most stable of them, with NaN where there is none. Stability includes resisting invasion.
    """
    if is_traced(model):
        raise InputError(
            "stability_map cannot run under jit, vmap or grad. Use Equilibrium.follow."
        )
    ensemble = Ensemble.of(check_autonomous(model, "stability_map"), None, over)
    starts = None if starts is None else as_count(starts, "starts")
    exact = is_lotka_volterra(model, ensemble.targets)
    most = _MOST_LOTKA_VOLTERRA_SPECIES if exact else MOST_SPECIES
    faces = faces_of(ensemble.sample(), residents, most)
    check_species_over(ensemble)
    names = (compress(model.variables, face & model.is_species) for face in faces)
    labels = [community_label(present) for present in names]
    communities = list(dict.fromkeys(labels))
    if len(communities) < len(np.unique(faces & model.is_species, axis=0)):
        raise InputError(
            "Communities are labelled by their species joined with '+', or 'none', so two of this "
            "model's would share a label. Rename the species that is called 'none' or has a '+'."
        )
    plan = _Plan(faces, len(faces) // len(communities), exact, starts)
    if not exact and starts is None:
        plan = _piloted(plan, ensemble, complete=residents is None)
    settings = {"method": "exact" if exact else "search", "starts": starts}
    layout = Layout(
        _FIELDS,
        {"community": communities, "state": model.variables},
        provenance("stability_map", model, **settings),
    )
    return run(plan, ensemble, layout, store=store, client=client, progress=progress)


_FIELDS = {
    "x": Field("density at equilibrium", ("community", "state")),
    "feasible": Field(
        "has an equilibrium with all residents positive", ("community",), bool, False
    ),
    "stable": Field("stable, against invasion too", ("community",), bool, False),
    "degenerate": Field("an eigenvalue has zero real part", ("community",), bool, False),
    "leading_real": Field("largest real part of an eigenvalue", ("community",)),
    "leading_imag": Field("imaginary part of that eigenvalue", ("community",)),
    "n_equilibria": Field("number of equilibria", ("community",), np.int16, -1),
    "n_stable": Field("number of stable equilibria", ("community",), np.int16, -1),
}


def _leading(member: Member) -> dict[str, Any]:
    return leading_eigenvalue(member.extra["jacobian"])._asdict()


def _with_spectra(chunk: Chunk, table: Table) -> Table:
    """`table` with the leading eigenvalue. LAPACK, on the host, takes only the hard cases."""
    count, size = table["x"].shape
    if count and size <= LARGEST_BY_POLYNOMIAL:
        blank = dataclasses.replace(
            chunk, ensemble=Ensemble.counting(1), index=np.zeros(count, int)
        )
        found = blank.map(_leading, per_member={"jacobian": table["jacobian"]})
    else:
        found = {name: np.zeros(count) for name in ("real", "imag", "sign", "trusted")}
    hard = np.flatnonzero((found.pop("trusted") == 0) | is_borderline(table))
    eigenvalues = eigenvalues_of(table["jacobian"][hard])
    found["degenerate"] = np.zeros(count, dtype=bool)
    found["degenerate"][hard] = is_degenerate(take(table, hard), eigenvalues)
    found["real"][hard], found["imag"][hard] = eigenvalues[:, 0].real, abs(eigenvalues[:, 0].imag)
    found["sign"][hard] = (-1) ** (eigenvalues.real > 0).sum(axis=1)
    return table | found


def _index_sums(table: Table, faces: np.ndarray, members: int) -> np.ndarray:
    """For each member and face, the sum of the indices of the equilibria uninvadable within it.

    By the index theorem it is 1 wherever densities stay bounded. NaN marks a degenerate case.
    """
    bits = 2.0 ** np.arange(faces.shape[1])
    codes, invaders = (faces @ bits).astype(int), table["rates"] > 0
    within = codes[table["face"], None] & ~codes == 0
    counted = within & ((invaders @ bits).astype(int)[:, None] & codes == 0)
    index = np.where(
        table["degenerate"], np.nan, table["sign"] * (1 - invaders.sum(axis=1) % 2 * 2)
    )
    row, face = np.nonzero(counted)
    sums = np.bincount(table["member"][row] * len(faces) + face, index[row], members * len(faces))
    return sums.reshape(members, -1)


@dataclass(frozen=True)
class _Plan:
    """The task of a stability map."""

    faces: np.ndarray
    faces_a_community: int
    exact: bool
    starts: int | None
    """Those of a full search of every member, or None for the pairs in `guesses`."""
    guesses: Any = None
    """The face and the start of each try."""
    bounded: Any = None
    """The faces on which the indices should add up to 1."""

    def __call__(self, chunk: Chunk) -> dict[str, np.ndarray]:
        width = len(self.faces) if self.guesses is None else len(self.guesses[0])
        return stacked([self._results(part) for _, part in in_groups(chunk, width)])

    def _results(self, chunk: Chunk) -> dict[str, np.ndarray]:
        if self.exact:
            table = _with_spectra(chunk, solve_exactly(chunk, self.faces))
        elif self.starts is not None:
            table = _with_spectra(chunk, search(chunk, self.faces, self.starts))
        else:
            table = self._from_guesses(chunk)
        return _by_community(table, len(chunk), len(self.faces), self.faces_a_community)

    def _from_guesses(self, chunk: Chunk) -> Table:
        roots = roots_from(chunk, self.faces, lanes(len(chunk), *self.guesses))
        table = _with_spectra(chunk, assessed(chunk, self.faces, roots))
        if self.bounded is None:
            return table
        sums = _index_sums(table, self.faces, len(chunk))[:, self.bounded]
        suspect = (np.abs(sums - 1) > 0).any(axis=1)
        if not suspect.any():
            return table
        again = _with_spectra(chunk, search(chunk[suspect], self.faces))
        again["member"] = np.flatnonzero(suspect)[again["member"]]
        return stacked([take(table, ~suspect[table["member"]]), again])


def _by_community(table: Table, members: int, faces: int, faces_each: int) -> dict[str, np.ndarray]:
    """The counts for each member and community, and the most stable of its equilibria."""
    shape = members, faces // faces_each
    cell = table["member"] * shape[1] + table["face"] // faces_each
    stable = (table["real"] < 0) & ~table["degenerate"]
    counts = np.bincount(cell, minlength=shape[0] * shape[1])
    chosen = np.full(counts.size, -1)
    chosen[cell] = np.arange(cell.size)
    shared = np.flatnonzero(counts[cell] > 1)
    shared = shared[np.lexsort((table["real"][shared], ~stable[shared]))]
    cells, first = np.unique(cell[shared], return_index=True)
    chosen[cells] = shared[first]

    def placed(values: np.ndarray, missing: Any) -> np.ndarray:
        padded = np.concatenate([values, np.full((1, *values.shape[1:]), missing)])
        return padded[chosen].reshape(shape + values.shape[1:])

    return {
        "x": placed(table["x"], np.nan),
        "feasible": counts.reshape(shape) > 0,
        "stable": placed(stable, False),
        "degenerate": placed(table["degenerate"], False),
        "leading_real": placed(table["real"], np.nan),
        "leading_imag": placed(table["imag"], np.nan),
        "n_equilibria": counts.reshape(shape).astype(np.int16),
        "n_stable": np.bincount(cell[stable], minlength=counts.size)
        .reshape(shape)
        .astype(np.int16),
    }


def _piloted(plan: _Plan, ensemble: Ensemble, complete: bool) -> _Plan:
    """`plan` with guesses from which Newton's method finds all that a sample of members has."""
    faces = plan.faces
    size = int(np.clip(_MOST_PILOT_STARTS // (len(faces) * 32), 8, _PILOT_MEMBERS))
    if ensemble.design.size <= 2 * size:
        return dataclasses.replace(plan, starts=32)
    pilot = ensemble.sample(size)
    known = _with_spectra(pilot, search(pilot, faces))
    scale = typical(known["x"])
    low = np.where(known["x"] > 0, known["x"], scale).min(axis=0, initial=np.inf).clip(max=scale)
    high = np.vstack([known["x"], scale]).max(axis=0)
    face = np.repeat(np.arange(len(faces)), 2)
    x = np.tile([low / 2, high * 1.5], (len(faces), 1))
    waiting = known
    while True:
        waiting = take(
            waiting, ~_among(waiting, roots_from(pilot, faces, lanes(len(pilot), face, x)))
        )
        if not len(waiting["x"]):
            break
        # An equilibrium that was missed becomes a start, one for each face at a time.
        first = np.unique(waiting["face"], return_index=True)[1]
        face, x = np.append(face, waiting["face"][first]), np.vstack([x, waiting["x"][first]])
        waiting = take(waiting, np.delete(np.arange(len(waiting["x"])), first))
    bounded = None
    if complete and faces.shape[1] < 53:
        bounded = (np.abs(_index_sums(known, faces, len(pilot)) - 1) > 0).mean(axis=0) < 0.25
    return dataclasses.replace(plan, guesses=(face, x), bounded=bounded)


def _among(wanted: Table, roots: Table) -> np.ndarray:
    """For each equilibrium, whether it is among `roots`. Any point will do for a line."""
    rows: dict[tuple[int, int], list[np.ndarray]] = {}
    for member, face, x in zip(roots["member"], roots["face"], roots["x"], strict=True):
        rows.setdefault((member, face), []).append(x)
    columns = (wanted[name] for name in ("member", "face", "x", "singular"))
    return np.array(
        [
            any(line or (abs(x - root) <= 1e-6 * x).all() for root in rows.get((member, face), ()))
            for member, face, x, line in zip(*columns, strict=True)
        ],
        dtype=bool,
    )
