"""Keeping traced programs on disk.

JAX's own cache finds a compiled program only once it has been traced again, which takes seconds.
Here a program is found by all that its trace depends on. Where that cannot be told for certain,
as for a function from outside jaxeco, it is traced every time.
"""

import contextlib
import dataclasses
import enum
import hashlib
import importlib.util
import os
import sys
import types
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import export

from .._compilation_cache import source_digest, trace_folder
from .._model import Model, array_digest, digest_of
from ._program import Program, Recipe

_LIBRARIES = ("diffrax", "equinox", "jax", "jaxlib", "lineax", "numpy", "optimistix")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _Unnamed(Exception):
    """A value may hold code or data that its name does not pin down."""


def entry_for(recipe: Recipe, *layout: Any) -> Path | None:
    """The file for a recipe's program, or None if it is not to be kept."""
    folder, computation = trace_folder(), recipe.computation
    if folder is None or (computation and not computation.complete):
        return None
    if importlib.util.find_spec("flatbuffers") is None:  # in which JAX writes an export
        return None
    supply = iter(recipe.arrays)
    leaves = [next(supply) if leaf is None else leaf for leaf in recipe.static]
    model, *rest = recipe.structure.unflatten(leaves)
    inputs = recipe.inputs[0].unflatten(recipe.inputs[1])
    try:
        what = _name([recipe.function, recipe.targets, _without_code(model), rest, inputs])
    except _Unnamed:
        return None
    key = digest_of(what, computation, recipe.cpu_block, recipe.x64, layout, _environment())
    return folder / f"{key}.export"


def load(entry: Path) -> export.Exported | None:
    """The program in `entry`, unless it is missing or damaged."""
    try:
        data = entry.read_bytes()
    except OSError:
        return None
    checksum, body = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
    whole = hashlib.sha256(body).digest() == checksum
    return export.deserialize(bytearray(body)) if whole else None


def keep(program: Program, entry: Path) -> export.Exported | None:
    """Trace `program` into `entry`, as a function of its flat arguments, if JAX can export it."""
    leaves, structure = jax.tree.flatten(program.signature)

    def blocks(*flat: Any) -> Any:
        return program.function(*jax.tree.unflatten(structure, flat))

    try:
        body = export.export(jax.jit(blocks))(*leaves).serialize()
    except (NotImplementedError, ValueError):  # a host callback, or a call that is not portable
        return None
    with contextlib.suppress(OSError):  # the checksum exposes a file that is cut short
        entry.write_bytes(hashlib.sha256(body).digest() + body)
    # The copy that later processes will load, so that JAX's cache sees one program.
    return export.deserialize(body)


def _environment() -> list[Any]:
    versions = [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES]
    options = {key: value for key, value in jax.config.values.items() if "cache" not in key}
    equinox = sorted(item for item in os.environ.items() if item[0].startswith("EQX_"))
    return [source_digest(), versions, sorted(options.items()), equinox]


def _without_code(model: Model | None) -> Any:
    """A model's fields, less the functions that its computation already stands for."""
    if model is None:
        return None

    def plain(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.ShapeDtypeStruct | str | bool) else "code"

    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    params = [(str(path), plain(leaf)) for path, leaf in jax.tree.leaves_with_path(model.params)]
    return fields | {"function": None, "params": params}


def _name(value: Any) -> Any:
    """Plain data that is equal only for values that trace alike."""
    if isinstance(value, enum.Enum):
        return _library_name(type(value)), value.name
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return repr(value)
    if isinstance(value, jax.ShapeDtypeStruct):
        return value.shape, str(value.dtype)
    if eqx.is_array(value):
        return array_digest(value)
    if type(value) is dict:
        return {"dict": [_name(item) for item in value.items()]}
    if isinstance(value, tuple | list):
        return _library_name(type(value)), list(map(_name, value))
    if isinstance(value, type | types.FunctionType):
        return _library_name(value)
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _library_name(type(value)), list(map(_name, fields))
    raise _Unnamed


def _library_name(definition: Any) -> str:
    """The name of a class or function from the top level of a module whose code is known."""
    module, name = definition.__module__ or "", definition.__qualname__
    known = module.partition(".")[0] in ("builtins", "jaxeco", *_LIBRARIES)
    if not known or getattr(sys.modules.get(module), name, None) is not definition:
        raise _Unnamed
    return f"{module}.{name}"
