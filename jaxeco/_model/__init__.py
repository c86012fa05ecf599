"""The model contract: a community, its pulses, and designs over its parameters and starts."""

from ._checks import as_start, check_model, check_species, depends_on_time
from ._design import Axis, Design, as_design, members, sobol
from ._forcing import interpolate
from ._keys import Target, resolve
from ._model import Model, floor_for, model
from ._provenance import provenance
from ._pulse import Every, Pulse

__all__ = [
    "Axis",
    "Design",
    "Every",
    "Model",
    "Pulse",
    "Target",
    "as_design",
    "as_start",
    "check_model",
    "check_species",
    "depends_on_time",
    "floor_for",
    "interpolate",
    "members",
    "model",
    "provenance",
    "resolve",
    "sobol",
]
