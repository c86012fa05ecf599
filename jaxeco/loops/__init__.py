"""Loop analysis: stability and responses to presses, from the signs of a community's links."""

from .._io._webs._files import read, write
from ._compare import compare
from ._criteria import Criteria, SignStability, criteria
from ._presses import Press, Responses
from ._sampling import Sample, StabilityProbability
from ._web import Web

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
