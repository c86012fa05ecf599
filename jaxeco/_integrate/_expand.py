"""Expanding a model's jaxpr into a graph of scalar operations.

Scalars vectorise across members whatever arrays the model was written with. A model that uses
anything unknown here, or anything that is not smooth, has no graph and is called as it is.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .._model import Model, bind, interpret, rearranged
from ._expression import OPERATIONS, Builder, Graph, Node, TooLarge

_MOST_NODES = 900
# Primitives that only move elements, and how many of their first operands they move.
_MOVES = {"dynamic_slice": 1, "dynamic_update_slice": 2, "gather": 1, "pad": 2, "tile": 1}


class _Unknown(Exception):
    """The model uses something that a graph cannot express."""


def expand(model: Model, dtype: Any, as_written: bool = False) -> Graph | None:
    """The model's graph, or None if it has none. Its constants belong to the current trace.

    A graph of the model `as_written` may round the rates of rare species away.
    """
    count = len(model.variables)
    arguments = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((count,), dtype)
    closed = jax.make_jaxpr(model._evaluate if as_written else model._evaluate_with_care)(
        *arguments
    )
    builder = Builder(dtype, _MOST_NODES)
    time, densities = Node("input"), tuple(Node("input") for _ in range(count))
    interpreter = _Interpreter(builder, dtype)
    try:
        inputs = [np.array(time), np.array(densities)]
        (changes,) = interpret(closed, inputs, lambda value: value, interpreter.results)
        rates, cancelled = list(interpreter.nodes(changes)), True
        for i in np.flatnonzero(model.is_species & (not model.per_capita)):
            quotient = builder.cancel(rates[i], densities[i])
            cancelled &= quotient is not None
            rates[i] = quotient or builder.apply("div", rates[i], densities[i])
    except (_Unknown, TooLarge, RecursionError):
        return None
    return Graph(time, densities, tuple(rates), cancelled, as_written)


def _varies(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _elementwise(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays))


class _Interpreter:
    """Runs a jaxpr on object arrays of nodes, and leaves to JAX whatever does not vary."""

    def __init__(self, builder: Builder, dtype: Any) -> None:
        self._builder, self._dtype = builder, dtype
        self._split: dict[int, tuple[Any, np.ndarray]] = {}

    def results(self, equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        results = self._equation(equation, inputs)
        return results if equation.primitive.multiple_results else [results]

    def nodes(self, value: Any) -> np.ndarray:
        """`value` as an array of nodes."""
        if _varies(value):
            return np.asarray(value)
        if np.size(value) > _MOST_NODES:
            raise TooLarge
        if id(value) not in self._split:
            if isinstance(value, jax.core.Tracer):
                flat = value.astype(self._dtype)
                elements = list(flat.ravel()) if flat.ndim else [flat]
            else:
                elements = np.asarray(value, dtype=float).ravel().tolist()
            made = np.array(list(map(self._builder.constant, elements))).reshape(np.shape(value))
            self._split[id(value)] = (value, made)
        return self._split[id(value)][1]

    def _equation(self, equation: Any, inputs: list[Any]) -> Any:
        name, options = equation.primitive.name, equation.params
        if not any(map(_varies, inputs)):
            return bind(equation, inputs)
        if any(out.aval.dtype != self._dtype for out in equation.outvars):
            raise _Unknown
        if name in _MOVES or name == "scatter":
            return self._move(equation, inputs)
        if name == "select_n" and not isinstance(inputs[0], jax.core.Tracer):
            cases = list(map(self.nodes, inputs[1:]))
            return np.asarray(np.choose(np.asarray(inputs[0], int), cases))
        arrays = list(map(self.nodes, inputs))
        if name in OPERATIONS:
            return _elementwise(functools.partial(self._builder.apply, name), *arrays)
        if name in ("integer_pow", "square"):
            return _elementwise(lambda a: self._builder.power(a, options.get("y", 2)), *arrays)
        if name in ("reduce_sum", "reduce_prod"):
            op = "add" if name == "reduce_sum" else "mul"
            return self._reduce(op, arrays[0], options["axes"])
        if name == "dot_general":
            return self._dot(arrays[0], arrays[1], options["dimension_numbers"])
        if (moved := rearranged(name, arrays, options)) is None:
            raise _Unknown
        return moved

    def _reduce(self, op: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        combine = np.frompyfunc(functools.partial(self._builder.apply, op), 2, 1)
        neutral = self._builder.constant(0.0 if op == "add" else 1.0)
        for axis in sorted(axes, reverse=True):
            array = np.asarray(combine.reduce(array, axis=axis, initial=neutral))
        return array

    def _dot(self, a: np.ndarray, b: np.ndarray, dimensions: Any) -> np.ndarray:
        (a_summed, b_summed), (a_batch, b_batch) = dimensions
        a_free = [i for i in range(a.ndim) if i not in (*a_summed, *a_batch)]
        b_free = [i for i in range(b.ndim) if i not in (*b_summed, *b_batch)]
        a = a.transpose(*a_batch, *a_free, *a_summed)
        b = b.transpose(*b_batch, *b_free, *b_summed)
        first_b = len(a_batch) + len(a_free)
        a = np.expand_dims(a, tuple(range(first_b, first_b + len(b_free))))
        b = np.expand_dims(b, tuple(range(len(a_batch), first_b)))
        products = _elementwise(functools.partial(self._builder.apply, "mul"), a, b)
        return self._reduce("add", products, range(first_b + len(b_free), products.ndim))

    def _move(self, equation: Any, inputs: list[Any]) -> np.ndarray:
        """Let the primitive itself move the elements' serial numbers."""
        name = equation.primitive.name
        moved = (0, 2) if name == "scatter" else range(_MOVES[name])
        if any(isinstance(v, jax.core.Tracer) for i, v in enumerate(inputs) if i not in moved):
            raise _Unknown
        table: list[Node] = []
        for i in moved:
            nodes = self.nodes(inputs[i])
            inputs[i] = (len(table) + np.arange(nodes.size, dtype=self._dtype)).reshape(nodes.shape)
            table.extend(nodes.flat)
        serials = np.asarray(bind(equation, inputs))
        if equation.params.get("fill_value") is not None or np.isnan(serials).any():
            raise _Unknown
        return np.asarray(np.array(table)[serials.astype(int)])
