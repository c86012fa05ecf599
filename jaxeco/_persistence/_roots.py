"""The states that Newton's method finds, stable or not.

They are the equilibria, or under periodic forcing the orbits that have its period.
"""

from typing import Any

import numpy as np

from .._codes import Status
from .._ensemble import Chunk, Member, Table, overwrite, stacked, take
from .._integrate import Settings
from .._stability import assessed, eigenvalues_of, roots_from, shoot
from ..solvers import Tsit5
from ._runs import SETTINGS
from ._states import Kind, community_key, first_copies, logarithms, new_states

_SHOOTING = Settings(rtol=SETTINGS.rtol, solver=Tsit5(), max_steps=20_000)
_NEUTRAL = 1e-9
_NEUTRAL_MULTIPLIER = 1e-5


def equilibrium_states(found: Table, faces: np.ndarray, species: np.ndarray) -> Table:
    """The equilibria that a search has found, as states with the `speed` of their fastest rate."""
    residents = faces[found["face"]] & species
    within = residents | ~species
    jacobian = np.where(within[:, :, None] & within[:, None], found["jacobian"], 0)
    size = np.abs(jacobian).max(axis=(1, 2), initial=1e-300)
    # Decay in place of each absent species leaves the stability and index of the face itself.
    values = eigenvalues_of(
        jacobian / size[:, None, None] - ~within[:, None] * np.eye(len(species))
    )
    doubt = _NEUTRAL * np.abs(values) + 1e-14
    speeds = np.hstack(
        [np.abs(values) * size[:, None] * within.any(axis=1)[:, None], found["rates"]]
    )
    return new_states(
        found["member"],
        found["x"],
        residents=residents,
        rates=found["rates"],
        error=found["rate_error"],
        stable=(values.real < -doubt).all(axis=1),
        repels=(values.real > doubt).any(axis=1),
        singular=found["singular"],
        index=np.where((values.real > 0).sum(axis=1) % 2, -1, 1),
        speed=np.abs(speeds).max(axis=1),
    )


def _shoot(member: Member, settings: Settings) -> dict[str, Any]:
    return shoot(member.model, member.extra["x"], member.extra["period"], settings)._asdict()


def periodic_states(chunk: Chunk, member: np.ndarray, x: np.ndarray, period: np.ndarray) -> Table:
    """The periodic orbits that shooting finds from the rows of `x`, each on its own face."""
    model = chunk.model
    extra = {"x": x, "period": period}
    orbits = chunk[member].map(_shoot, _SHOOTING, per_member=extra, block=8)
    if (stiff := orbits["status"] == Status.MAX_STEPS).any():
        again = chunk[member[stiff]].map(
            _shoot, _SHOOTING.for_stiff(), per_member=take(extra, stiff), block=8
        )
        overwrite(orbits, stiff, again)
    found = orbits["found"] & np.isfinite(orbits["monodromy"]).all(axis=(1, 2))
    found &= ((orbits["x"] > 0) == (x > 0)).all(axis=1)
    orbits = take(orbits, found)
    multipliers = eigenvalues_of(orbits["monodromy"])
    return new_states(
        member[found],
        orbits["x"],
        residents=(orbits["x"] > 0) & model.is_species,
        rates=orbits["rates"],
        error=3 * orbits["rate_error"],
        stable=(np.abs(multipliers) < 1).all(axis=1),
        repels=(np.abs(multipliers) > 1 + _NEUTRAL_MULTIPLIER).any(axis=1),
        singular=(np.abs(multipliers - 1) < _NEUTRAL_MULTIPLIER).any(axis=1),
        index=np.where((multipliers.real > 1).sum(axis=1) % 2, -1, 1),
        kind=Kind.CYCLE,
        period=orbits["period"],
        speed=1 / orbits["period"],
    )


def with_roots_near(
    chunk: Chunk, known: Table, member: np.ndarray, x: np.ndarray, period: np.ndarray | None
) -> Table:
    """`known`, and the roots reached from the rows of `x`, each on the face of its zeros.

    `period` is that of each member's forcing, if the model is forced.
    """
    model = chunk.model
    usable = np.isfinite(x).all(axis=1) & (True if period is None else period[member] > 0)
    member, x = member[usable], x[usable]
    if not member.size:
        return known
    if period is None:
        key = community_key({"member": 0 * member}, x > 0)
        _, first, face = np.unique(key, return_index=True, return_inverse=True)
        faces = x[first] > 0
        ends = roots_from(chunk, faces, {"member": member, "face": face, "x": x})
        found = equilibrium_states(assessed(chunk, faces, ends), faces, model.is_species)
    else:
        found = periodic_states(chunk, member, x, period[member])
    roots = stacked([known, found])
    tolerance = np.full(roots["x"].shape, 1e-7 if period is None else 1e-4)
    first = first_copies(community_key(roots, roots["x"] > 0), logarithms(roots["x"]), tolerance)
    return take(roots, first == np.arange(len(first)))
