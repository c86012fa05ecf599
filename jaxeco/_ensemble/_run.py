"""Running a task over a whole ensemble and gathering a Dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np
import psutil

from .._errors import InputError, readable_bytes
from ._chunk import Ensemble, Task
from ._labels import Layout, to_dataset
from ._local import stream

if TYPE_CHECKING:
    import xarray as xr


def run(
    task: Task,
    ensemble: Ensemble,
    layout: Layout,
    *,
    block: int = 32,
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Compute every member. Chunks hold whole multiples of `block` members."""
    if store is not None or client is not None:
        raise NotImplementedError
    size = ensemble.design.size
    _check_memory(size, layout)
    flat = {
        name: np.empty((size, *layout.shape(name)), spec.dtype)
        for name, spec in layout.fields.items()
    }
    for span, results in stream(task, ensemble, block=block, progress=progress):
        for name, values in flat.items():
            values[span.start : span.stop] = results[name]
    return to_dataset(flat, ensemble.design, layout)


def _check_memory(size: int, layout: Layout) -> None:
    needed, available = size * layout.member_bytes(), psutil.virtual_memory().available
    if needed > 0.8 * available:
        raise InputError(
            f"The result for {size:,} members would take {readable_bytes(needed)}, and "
            f"{readable_bytes(available)} of memory is free. Write it to disk with "
            "store='run.zarr', keep fewer variables or times, or make over smaller."
        )
