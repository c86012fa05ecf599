"""Saving results as netCDF or CSV."""

import itertools
import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ._writing import as_text_cell, atomic_path, check_writable

if TYPE_CHECKING:
    import xarray as xr

_INNER_DIMENSIONS = ("state", "community", "species", "parameter")
_ROWS_A_WRITE = 1 << 18


def check_result_path(path: str | os.PathLike[str], what: str = "path") -> Path:
    """Refuse a path that `save` could not write."""
    return check_writable(path, (".nc", ".csv"), what)


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a Dataset or a `Solution` to a .nc or .csv file, replacing it atomically.

    A CSV file has a row for each member (and time) and a column such as ``x_mean[hare]`` for each
    variable. Comment lines at its top record the settings: read it with
    ``pandas.read_csv(path, comment="#")``.
    """
    file = check_result_path(path)
    dataset = result if hasattr(result, "dims") else result.to_xarray()
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or "value")
    with atomic_path(file) as scratch:
        if file.suffix.lower() == ".nc":
            dataset.to_netcdf(scratch, engine="h5netcdf")
        else:
            _write_csv(dataset, scratch)


def _comment(key: str, value: Any) -> str:
    """One line with no separator in it, so that no part of it starts a cell."""
    line = json.dumps(f"{key}: {value}", ensure_ascii=False)[1:-1].replace('\\"', "'")
    return "# " + line.replace(",", " ").replace(";", " ") + "\n"


def _write_csv(dataset: "xr.Dataset", path: Path) -> None:
    import csv

    outer = [
        dim
        for dim in dataset.dims
        if dim not in _INNER_DIMENSIONS and not str(dim).rstrip("0123456789").endswith("_dim")
    ]
    pieces = [dataset]
    if outer:
        dataset = dataset.assign_coords({dim: dataset[dim].values for dim in outer})
        step = max(1, _ROWS_A_WRITE // math.prod(dataset.sizes[dim] for dim in outer[1:]))
        starts = range(0, dataset.sizes[outer[0]], step)
        pieces = [dataset.isel({outer[0]: slice(start, start + step)}) for start in starts]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(_comment(key, value) for key, value in dataset.attrs.items())
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for position, piece in enumerate(pieces):
            columns = _columns(piece.compute(), outer)
            if position == 0:
                writer.writerow(map(as_text_cell, columns))
            writer.writerows(zip(*columns.values(), strict=True))


def _columns(dataset: "xr.Dataset", outer: list[Any]) -> dict[str, list[Any]]:
    sizes = {dim: dataset.sizes[dim] for dim in outer}
    labels = [name for name in dataset.coords if name not in dataset.dims]
    columns = {}
    for name in [*outer, *labels, *dataset.data_vars]:
        array = dataset[name]
        inner = [dim for dim in array.dims if dim not in outer]
        for position in itertools.product(*(range(array.sizes[dim]) for dim in inner)):
            part = array.variable.isel(dict(zip(inner, position, strict=True)))
            where = ",".join(str(array[d].values[i]) for d, i in zip(inner, position, strict=True))
            values = part.set_dims(sizes).values.ravel()
            columns[f"{name}[{where}]" if inner else str(name)] = _cells(values, array.attrs)
    return columns


def _cells(values: np.ndarray, attrs: dict[str, Any]) -> list[Any]:
    if "flag_values" in attrs:
        names = dict(zip(list(attrs["flag_values"]), attrs["flag_meanings"].split(), strict=True))
        return [as_text_cell(names[value]) for value in values.tolist()]
    if values.dtype.kind in "fiub":
        return list(values.tolist())
    return [as_text_cell(str(value)) for value in values.tolist()]
