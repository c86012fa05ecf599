"""The check that no root has been missed.

Where orbits are bounded, the indices of the roots of a face and its boundary that nothing in the
face can invade add up to 1 (Hofbauer 1990).
"""

import numpy as np
from jaxtyping import Float, Int

from .._ensemble import Chunk
from .._model import packed, subset
from ._records import Counts, Equilibria, Masks
from ._stability import Stability


def index_sums(
    member: Counts,
    present: Counts,
    may_fall: Counts,
    falls: Counts,
    index: Counts,
    faces: Int[np.ndarray, " face"],
    members: int,
) -> Float[np.ndarray, "member face"]:
    """That sum for each member and face, or NaN where it hangs on a rate that may be zero.

    Sets are bits. `falls` holds what is present at a root or surely declines there, and `may_fall`
    what may decline too.
    """
    row, face = np.nonzero(subset(present[:, None], faces) & subset(faces, may_fall[:, None]))
    counted = np.where(subset(faces[face], falls[row]) | (index[row] == 0), index[row], np.nan)
    sums = np.bincount(member[row] * len(faces) + face, counted, members * len(faces))
    return sums.reshape(members, -1)


def miscounted(found: Equilibria, stability: Stability, chunk: Chunk, faces: Masks) -> np.ndarray:
    """For each member and face, whether the indices surely fail to add up."""
    present, steady = found.x > 0, found.rate_error == 0
    may_fall = packed(~(found.rates > found.rate_error))
    falls = packed(steady | (found.rates < -found.rate_error)) * ~found.singular
    sets = packed(present), may_fall, falls
    sums = index_sums(found.member, *sets, stability.index, packed(faces), len(chunk))
    return np.abs(sums - 1) > 0
