"""The parts of a store that are known before anything is computed: its names and metadata."""

import math
import warnings
from typing import Any

import numpy as np

from .._model import Axis, Design
from ._fingerprint import Fingerprint
from ._format import Manifest, Tiling, safe_names
from ._labels import Layout

_MOST_SWEPT_BYTES = 8 << 20


def swept_sample(axis: Axis) -> dict[str, np.ndarray]:
    """The first row of each coordinate that records an axis."""
    return axis.rows(np.zeros(1, dtype=np.int64)) if axis.recorded else {}


def swept_chunk(axis: Axis) -> int:
    """How many of an axis's values share a file. It is part of the format."""
    row_bytes = max((row.nbytes for row in swept_sample(axis).values()), default=1)
    return max(1, min(axis.size, 1 << 16, _MOST_SWEPT_BYTES // row_bytes))


def new_manifest(design: Design, layout: Layout, fingerprint: Fingerprint) -> Manifest:
    """The manifest of a new store."""
    tiling = Tiling.of(design, layout.member_bytes())
    used = [*layout.fields, *layout.coords, *(layout.label(axis.name) for axis in design.axes)]
    for axis in design.axes:
        for key, row in swept_sample(axis).items():
            used += [layout.label(key), *layout.swept_dims(axis, key, row.ndim)]
    names = safe_names(used)
    results = {
        names.get(name, name): {
            "inner_dimensions": len(spec.dims),
            "bytes": math.prod(tiling.chunk + layout.shape(name)) * np.dtype(spec.dtype).itemsize,
        }
        for name, spec in layout.fields.items()
    }
    return Manifest(list(tiling.shape), list(tiling.chunk), results, names, fingerprint)


def metadata_files(manifest: Manifest, design: Design, layout: Layout) -> dict[str, bytes]:
    """Zarr's metadata and the labels of the inner dimensions, by path within the store."""
    import zarr

    files: dict[str, Any] = {}
    memory = zarr.storage.MemoryStore(files)
    group = zarr.create_group(memory, zarr_format=3, attributes=_plain(layout.attrs))

    def add(name: str, dims: tuple[str, ...], **options: Any) -> Any:
        return group.create_array(
            manifest.stored(name),
            dimension_names=list(map(manifest.stored, dims)),
            compressors=None,
            chunk_key_encoding={"name": "default", "separator": "."},
            **options,
        )

    for name, labels in layout.coords.items():
        values = np.asarray(labels)
        dtype = str if values.dtype.kind in "UO" else values.dtype
        add(name, (name,), shape=values.shape, chunks=values.shape, dtype=dtype)[:] = values
    swept = []
    for axis in design.axes:
        for key, row in swept_sample(axis).items():
            add(
                layout.label(key),
                layout.swept_dims(axis, key, row.ndim),
                shape=(axis.size, *row.shape[1:]),
                chunks=(swept_chunk(axis), *row.shape[1:]),
                dtype=row.dtype,
                fill_value=np.nan if row.dtype.kind == "f" else 0,
            )
            swept += [] if key == axis.name else [manifest.stored(layout.label(key))]
    outer = tuple(layout.label(axis.name) for axis in design.axes)
    coordinates = {"coordinates": " ".join(swept)} if swept else {}
    for name, spec in layout.fields.items():
        add(
            name,
            outer + spec.dims,
            shape=design.shape + layout.shape(name),
            chunks=manifest.tiling.chunk + layout.shape(name),
            dtype=spec.dtype,
            fill_value=spec.missing,
            attributes=_plain({"long_name": spec.long_name, **spec.attrs} | coordinates),
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray asks for it
        zarr.consolidate_metadata(memory)
    return {key: buffer.to_bytes() for key, buffer in files.items()}


def _plain(attrs: Any) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in attrs.items()}
