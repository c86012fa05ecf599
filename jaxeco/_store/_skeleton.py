"""The parts of a store that are known before anything is computed: its names and metadata."""

import json
import math
from typing import Any

import numpy as np

from .._model import Axis, Design
from ._fingerprint import Fingerprint
from ._format import METADATA, Manifest, Tiling, chunk_bytes, chunk_key, safe_names
from ._labels import Layout

_MOST_SWEPT_BYTES = 8 << 20


def swept_sample(axis: Axis) -> dict[str, np.ndarray]:
    """The first row of each coordinate that records an axis."""
    return axis.first_row() if axis.recorded else {}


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
    results = {}
    for name, spec in layout.fields.items():
        dtype, count = np.dtype(spec.dtype), math.prod(tiling.chunk + layout.shape(name))
        size = {"bytes": count * dtype.itemsize}
        if dtype.kind == "U":
            size = {"characters": dtype.itemsize // 4}
        results[names.get(name, name)] = {"inner_dimensions": len(spec.dims), **size}
    return Manifest(list(tiling.shape), list(tiling.chunk), results, names, fingerprint)


def metadata_files(manifest: Manifest, design: Design, layout: Layout) -> dict[str, bytes]:
    """Zarr's metadata and the labels of the inner dimensions, by path within the store.

    They are spelt out here, so that the format does not change with the defaults of Zarr's library.
    """
    files, arrays, swept = {}, {}, []

    def add(name: str, dims: tuple[str, ...], *details: Any) -> None:
        arrays[manifest.stored(name)] = _array(list(map(manifest.stored, dims)), *details)

    for name, labels in layout.coords.items():
        values = np.asarray(labels)
        missing = "" if values.dtype.kind in "UO" else 0
        add(name, (name,), values.shape, (max(1, values.size),), values.dtype, missing, {})
        files[chunk_key(manifest.stored(name), [0])] = bytes(chunk_bytes(values))
    for axis in design.axes:
        for key, row in swept_sample(axis).items():
            name, dims = layout.label(key), layout.swept_dims(axis, key, row.ndim)
            shape, chunk = ((length, *row.shape[1:]) for length in (axis.size, swept_chunk(axis)))
            add(name, dims, shape, chunk, row.dtype, np.nan, {})
            swept += [] if key == axis.name else [manifest.stored(name)]
    outer = tuple(layout.label(axis.name) for axis in design.axes)
    coordinates = {"coordinates": " ".join(swept)} if swept else {}
    for name, field in layout.fields.items():
        shape, chunk = (part + layout.shape(name) for part in (design.shape, manifest.tiling.chunk))
        attrs = {"long_name": field.long_name, **field.attrs, **coordinates}
        add(name, outer + field.dims, shape, chunk, field.dtype, field.missing, attrs)
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": _plain(layout.attrs),
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    nodes = {f"{name}/{METADATA}": array for name, array in arrays.items()} | {METADATA: group}
    return files | {key: json.dumps(node).encode() for key, node in nodes.items()}


def _array(
    dims: list[str], shape: Any, chunk: Any, dtype: Any, missing: Any, attrs: Any
) -> dict[str, Any]:
    is_text = np.dtype(dtype).kind in "UO"
    encoding = {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "dimension_names": dims,
        "shape": shape,
        "data_type": "string" if is_text else np.dtype(dtype).name,
        "fill_value": _fill_value(np.asarray(missing, dtype).item()),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [{"name": "vlen-utf8", "configuration": {}} if is_text else encoding],
        "attributes": _plain(attrs),
    }


def _fill_value(value: Any) -> Any:
    if isinstance(value, complex):
        return [_fill_value(value.real), _fill_value(value.imag)]
    # Zarr spells NaN and Infinity as Python's JSON does, but in quotes.
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def _plain(attrs: Any) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in attrs.items()}
