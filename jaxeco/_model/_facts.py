"""Remembering what tracing a model has shown."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

_Model = TypeVar("_Model")
_Fact = TypeVar("_Fact")


@functools.lru_cache(maxsize=4096)
def _facts_by_key(structure: Any, leaves: tuple[Any, ...], x64: bool) -> dict[Any, Any]:
    return {}


def facts_of(model: object) -> dict[Any, Any]:
    """What is known of all models that JAX's caches would take for this one."""
    leaves, structure = jax.tree.flatten(model)
    shapes = ((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _facts_by_key(structure, tuple(shapes), jnp.result_type(float).itemsize == 8)


def by_structure(function: Callable[[_Model], _Fact]) -> Callable[[_Model], _Fact]:
    """Cache what `function` finds by tracing a model, which no parameter's value can change."""

    @functools.wraps(function)
    def wrapper(model: _Model) -> _Fact:
        facts = facts_of(model)
        if function not in facts:
            facts[function] = function(model)
        found: _Fact = facts[function]
        return found

    return wrapper
