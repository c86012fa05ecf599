"""Loop analysis: stability and responses to presses, from the signs of a community's links."""

from ._io._webs._files import read, write
from ._loops._compare import compare
from ._loops._criteria import Criteria, SignStability, criteria
from ._loops._presses import Press, Responses
from ._loops._sampling import Sample, StabilityProbability
from ._loops._web import Web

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
