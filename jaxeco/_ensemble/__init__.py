"""Maps any one-community function over a design. The only batching code in jaxeco."""

from .._model import provenance
from ._chunk import Chunk, Ensemble, Task, each, spread
from ._kernel import Member
from ._labels import Field, Layout
from ._local import stream
from ._run import run

__all__ = [
    "Chunk",
    "Ensemble",
    "Field",
    "Layout",
    "Member",
    "Task",
    "each",
    "provenance",
    "run",
    "spread",
    "stream",
]
