"""A model's function as a jaxpr, and running a jaxpr on values of any kind."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from ._model import Model

_Value = TypeVar("_Value")
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}


def traced_function(model: Model) -> core.ClosedJaxpr:
    """The jaxpr of the model's function, of its array parameters, time and state."""
    arrays, static = eqx.partition(model, eqx.is_array)
    trace = jax.make_jaxpr(lambda arrays, t, x: eqx.combine(arrays, static)._evaluate(t, x))
    return trace(arrays, np.float64(0), np.ones(len(model.variables)))


def interpret(
    closed: core.ClosedJaxpr,
    arguments: Sequence[_Value],
    constant: Callable[[Any], _Value],
    apply: Callable[[core.JaxprEqn, list[_Value]], Sequence[_Value]],
) -> list[_Value]:
    """The outputs, if `apply` gives those of each equation. Plain calls are seen through."""
    jaxpr, given = closed.jaxpr, [*map(constant, closed.consts), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> _Value:
        is_literal = isinstance(atom, core.Literal)
        return constant(np.asarray(atom.val, atom.aval.dtype)) if is_literal else known[atom]

    for equation in jaxpr.eqns:
        inputs, called = list(map(read, equation.invars)), _CALLS.get(equation.primitive.name)
        inner = called and equation.params[called]
        outputs = interpret(inner, inputs, constant, apply) if inner else apply(equation, inputs)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
