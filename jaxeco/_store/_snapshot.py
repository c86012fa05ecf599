"""Lazy views of a store: of its whole chunks only, and of its text. Importing it needs Zarr."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.storage import LocalStore

from ._format import Manifest


class Snapshot(LocalStore):
    """Hides the files of every chunk that was unfinished when it was made."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        super().__init__(folder, read_only=True)
        self._results, self._dimensions = set(manifest.results), len(manifest.shape)
        self._finished = {manifest.tiling.place(number) for number in manifest.finished(folder)}

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        """The contents of a file, or None for Zarr to put in the fill value."""
        array, _, file = key.partition("/")
        if array not in self._results or not file.startswith("c."):
            return await super().get(key, prototype, byte_range)
        if tuple(map(int, file.split(".")[1 : 1 + self._dimensions])) not in self._finished:
            return None
        content = await super().get(key, prototype, byte_range)
        if content is None:
            raise FileNotFoundError(
                f"The store {str(self.root)!r} has been moved or deleted since it was opened. "
                "Call .load() on a result before removing its store."
            )
        return content


class _FixedWidth(BackendArray):
    def __init__(self, text: xr.Variable, characters: int) -> None:
        self._text, self.shape, self.dtype = text, text.shape, np.dtype(f"U{characters}")

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: Any) -> np.ndarray:
        return np.asarray(self._text[key].values).astype(self.dtype)


def with_fixed_width(text: xr.Variable, characters: int) -> xr.Variable:
    """Stored text, still lazy, with the type that it has in a result in memory."""
    lazy = indexing.LazilyIndexedArray(_FixedWidth(text, characters))
    return xr.Variable(text.dims, indexing.MemoryCachedArray(lazy), text.attrs)
