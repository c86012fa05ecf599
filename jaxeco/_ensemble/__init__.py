"""Maps any one-community function over a design. The only batching code in jaxeco."""

from .._model import provenance
from ._chunk import Chunk, Ensemble, Task, each, spread
from ._labels import Field, Layout
from ._opening import open_store
from ._program import Member
from ._run import run, stream

__all__ = [
    "Chunk",
    "Ensemble",
    "Field",
    "Layout",
    "Member",
    "Task",
    "each",
    "open_store",
    "provenance",
    "run",
    "spread",
    "stream",
]
