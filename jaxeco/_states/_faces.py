"""The faces on which to look for states."""

import numpy as np

from .._ensemble import Chunk
from .._errors import InputError
from .._model import Model, as_communities, check_model, floor_for, is_forced
from ._near import rates_of
from ._newton import ONLY_FLOOR
from ._records import Counts, Masks, Points, face_keys

MOST_SPECIES = 10
MOST_BITS = 62
_MOST_ADDED_FACES = 128


def check_autonomous(model: Model, analysis: str) -> Model:
    """Refuse a model that is forced or pulsed."""
    if is_forced(check_model(model)):
        cause = "has pulses" if model.pulses else "depends on time"
        raise InputError(
            f"{analysis} needs a model that is constant in time, but {model.name!r} {cause}. "
            "Use jaxeco.periodic_orbit(model, x0, period=...) or jaxeco.sweep for it."
        )
    return model


def _subsets(free: np.ndarray) -> Masks:
    """Every mask within `free`, the smaller first and otherwise in the order of the variables."""
    count = int(free.sum())
    bits = (np.arange(2**count)[::-1, None] >> np.arange(count)[::-1]) & 1
    masks = np.zeros((len(bits), len(free)), dtype=bool)
    masks[:, free] = bits[np.argsort(bits.sum(axis=1), kind="stable")]
    return masks


def faces_of(chunk: Chunk, residents: object, most: int) -> Masks:
    """The faces of the communities `residents`, or all those of at `most` so many species.

    An inflow variable that nothing supplies to an empty system may be zero too, so it counts.
    """
    model = chunk.model
    optional = ~model.is_species
    if model.inflow:
        empty = Points.for_all(len(chunk), np.full((1, len(optional)), floor_for(float)))
        optional &= ~(np.abs(rates_of(chunk, empty)) > ONLY_FLOOR).all(axis=0)
    count = optional.sum() + (len(model.species) if residents is None else 0)
    if count > most:
        fix = "Name the communities to examine, as in residents=[...] or residents=[[...], [...]]."
        raise InputError(
            f"Model {model.name!r} has {count} species or stages that can be absent, and so "
            f"2**{count} faces. The limit for it is {most}. "
            + (fix if optional.sum() <= most else "Follow it in time with jaxeco.sweep instead.")
        )
    if residents is None:
        masks = _subsets(model.is_species)
    else:
        masks = np.array([community.mask(model) for community in as_communities(model, residents)])
    faces = masks[:, None] | _subsets(optional)[None] | (~model.is_species & ~optional)
    return faces.reshape(-1, len(optional))


def place_among(faces: Masks, present: Masks) -> Counts:
    """The position of each of some faces among `faces`."""
    keys = face_keys(np.zeros(len(faces) + len(present), int), np.vstack([faces, present]))
    order = np.argsort(keys[: len(faces)])
    return order[np.searchsorted(keys[order], keys[len(faces) :])]


def with_subfaces(faces: Masks, species: np.ndarray) -> tuple[Masks, bool]:
    """`faces` with all that lack some of their species, if those are few, and whether they do.

    Smaller communities show where to look, and their indices whether anything was missed.
    """
    largest = int(faces[:, species].sum(axis=1).max())
    if not faces[:, ~species].all() or len(species) > MOST_BITS:
        return faces, False
    if len(faces) == 1 << int(species.sum()):
        return faces, True
    if len(faces) << largest > _MOST_ADDED_FACES:
        return faces, False
    return np.unique(
        np.vstack([_subsets(face & species) for face in faces]), axis=0
    ) | ~species, True
