"""A model's function as a jaxpr, and running a jaxpr on values of any kind."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

_Value = TypeVar("_Value")
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
REARRANGING = {
    *("broadcast_in_dim", "copy", "copy_p", "reshape", "rev", "slice", "split", "squeeze"),
    *("tile", "transpose", "unstack"),
}
LINEAR = {"add", "add_any", "sub", "neg", "concatenate", "stack", "pad", "reduce_sum", "cumsum"}
# Linear in the operands at these positions, if the others are constant.
INDEXING = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
    "scatter-sub": (0, 2),
    "select_n": (1, 2),
    "div": (0,),
}


def traced_function(model: Any) -> core.ClosedJaxpr:
    """The jaxpr of the model's function, of its array parameters, time and state."""
    arrays, static = eqx.partition(model, eqx.is_array)
    trace = jax.make_jaxpr(lambda arrays, t, x: eqx.combine(arrays, static)._evaluate(t, x))
    return trace(arrays, np.float64(0), np.ones(len(model.variables)))


def _called(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The jaxpr of a plain call. Newer JAX keeps `einsum` whole until it compiles."""
    if name := _CALLS.get(equation.primitive.name):
        return equation.params[name]
    if type(equation.params.get("_prim")).__name__ == "Einsum":
        written = partial(equation.primitive.to_lojax, **equation.params)
        return jax.make_jaxpr(written)(*(atom.aval for atom in equation.invars))
    return None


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
        inputs, inner = list(map(read, equation.invars)), _called(equation)
        outputs = interpret(inner, inputs, constant, apply) if inner else apply(equation, inputs)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def applied(equation: core.JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The results of an equation, in the current trace."""
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


class _Later:
    """A value that depends on the arguments."""


def with_constants_ready(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """A function of arrays that gives one, with all that does not depend on them computed now.

    A loop that calls it is then spared a matrix that the model builds from its parameters.
    """
    steps: list[tuple[core.JaxprEqn, list[Any], list[_Later]]] = []

    def apply(equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        if not equation.effects and not any(isinstance(value, _Later) for value in inputs):
            return applied(equation, inputs)
        steps.append((equation, inputs, [_Later() for _ in equation.outvars]))
        return steps[-1][2]

    arguments = [_Later() for _ in like]
    (output,) = interpret(jax.make_jaxpr(function)(*like), arguments, lambda v: v, apply)

    def rest(*given: Any) -> Any:
        known = dict(zip(arguments, given, strict=True))

        def read(value: Any) -> Any:
            return known[value] if isinstance(value, _Later) else value

        for equation, inputs, outputs in steps:
            known.update(zip(outputs, applied(equation, list(map(read, inputs))), strict=True))
        return read(output)

    return rest


def bind(equation: core.JaxprEqn, inputs: list[Any]) -> Any:
    """Apply an equation, at once if its inputs are known, since indices must be."""
    options = equation.primitive.get_bind_params(equation.params)
    if any(isinstance(value, jax.core.Tracer) for value in inputs):
        return equation.primitive.bind(*inputs, **options)
    if equation.primitive.name == "convert_element_type":
        return np.asarray(inputs[0], dtype=equation.params["new_dtype"])
    with jax.ensure_compile_time_eval():
        return equation.primitive.bind(*inputs, **options)


def rearranged(name: str, arrays: list[np.ndarray], options: dict[str, Any]) -> Any:
    """The usual structural primitives, in NumPy, which needs no compiling. None for others."""
    a: Any = arrays[0]
    match name:
        case "convert_element_type" | "copy":
            return a
        case "slice":
            strides = options["strides"] or [1] * a.ndim
            parts = map(slice, options["start_indices"], options["limit_indices"], strides)
            return a[*parts, ...]
        case "squeeze":
            return a.squeeze(options["dimensions"])
        case "reshape":
            return a.transpose(options["dimensions"] or range(a.ndim)).reshape(options["new_sizes"])
        case "broadcast_in_dim":
            shape, kept = options["shape"], options["broadcast_dimensions"]
            new = tuple(i for i in range(len(shape)) if i not in kept)
            return np.broadcast_to(np.expand_dims(a, new), shape)
        case "transpose":
            return a.transpose(options["permutation"])
        case "rev":
            return np.flip(a, options["dimensions"])
        case "concatenate":
            return np.concatenate(arrays, options["dimension"])
        case "stack":
            return np.stack(arrays, options["axis"])
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(a, options["axis"], 0)]
        case "split":
            return np.split(a, np.cumsum(options["sizes"])[:-1], options["axis"])
    return None
