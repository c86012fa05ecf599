"""Loop analysis: stability and responses to presses, from the signs of a community's links."""

from ._io._webs import read, write
from ._loops import (
    Criteria,
    Press,
    Responses,
    Sample,
    SignStability,
    StabilityProbability,
    Web,
    compare,
    criteria,
)

__all__ = [
    "Criteria",
    "Press",
    "Responses",
    "Sample",
    "SignStability",
    "StabilityProbability",
    "Web",
    "compare",
    "criteria",
    "read",
    "write",
]
