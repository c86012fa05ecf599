"""Evaluating a model at many points in NumPy, to learn what holds for it without compiling.

A sample of true values can miss a brief inflow or a distant threshold. So the function can also be
evaluated *generically*: arithmetic is done as written, but each branch is blended with the other,
and any other function gives a scrambled number that depends only on its arguments. What cancels or
vanishes then does so at all times and densities.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._config import is_traced
from ._facts import facts_of
from ._in_numpy import computed, plain
from ._model import Model
from ._tracing import INDEXING, LINEAR, REARRANGING, bind, interpret

BATCH = 32
_TINY = 1e-20  # a function of so small a number is computed, since it may vanish with it
_ARITHMETIC = LINEAR | {"mul", "div", "integer_pow", "square", "dot_general", "reduce_prod"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"}
_FUNCTIONS = {
    *("abs", "atan", "cbrt", "cos", "cosh", "erf", "exp", "expm1", "floor", "log", "log1p"),
    *("logistic", "pow", "rem", "rsqrt", "sign", "sin", "sinh", "sqrt", "tan", "tanh"),
}


class _Value(NamedTuple):
    array: Any
    is_generic: bool


def _batched(model: Model, count: int) -> core.ClosedJaxpr:
    facts = facts_of(model)
    if (key := (_batched, count)) in facts:
        return facts[key]
    arrays, static = eqx.partition(model, eqx.is_array)
    field = jax.vmap(lambda arrays, t, x: eqx.combine(arrays, static)(t, x), (None, 0, 0))
    closed = jax.make_jaxpr(field)(arrays, np.zeros(count), np.ones((count, len(model.variables))))
    if not is_traced(closed.consts):
        facts[key] = closed
    return closed


def _scrambled(name: str, arrays: Sequence[Any], xp: Any) -> Any:
    """A number between 1/4 and 3/4 for each element, which rounding hardly changes."""
    phase, frequency = 0.0, 1 + zlib.crc32(name.encode()) % 997 / 331
    for position, array in enumerate(arrays):
        real = array * 1.0
        phase += (frequency + position**0.5) * (xp.log(xp.abs(real) + 1e-30) + xp.sign(real))
    return 0.5 + 0.25 * xp.sin(phase)


def _truly(equation: core.JaxprEqn, arrays: list[Any]) -> list[Any]:
    if is_traced(arrays):
        results = bind(equation, arrays)
        return results if equation.primitive.multiple_results else [results]
    made = zip(computed(equation, arrays), equation.outvars, strict=True)
    return [plain(result, variable.aval) for result, variable in made]


def _generically(equation: Any, inputs: list[_Value], rng: Any) -> list[Any]:
    """A truth value becomes a number too, by which the branches that it chooses are weighted."""
    name, arrays = equation.primitive.name, [value.array for value in inputs]
    xp, shapes = jnp if is_traced(arrays) else np, [v.aval.shape for v in equation.outvars]
    real = all(jnp.issubdtype(v.aval.dtype, np.floating) for v in equation.outvars)
    places = [value for i, value in enumerate(inputs) if i not in INDEXING.get(name, ())]
    fixed_places = name in INDEXING and not any(value.is_generic for value in places)
    if real and (name in _ARITHMETIC | REARRANGING or fixed_places):
        return _truly(equation, arrays)
    if name == "broadcast_in_dim":
        kept = equation.params["broadcast_dimensions"]
        new = tuple(i for i in range(len(shapes[0])) if i not in kept)
        return [xp.broadcast_to(xp.expand_dims(arrays[0], new), shapes[0])]
    if name == "stop_gradient" or (name == "convert_element_type" and real):
        return arrays
    if name == "select_n" and real and len(arrays) == 3:
        return [arrays[1] + arrays[0] * (arrays[2] - arrays[1])]
    if name not in _COMPARISONS | _FUNCTIONS | {"max", "min"}:
        return [rng.uniform(0.25, 0.75, shape) for shape in shapes]
    result = _scrambled(name, arrays, xp)
    tiny = [(xp.abs(array * 1.0) < _TINY) & (array != 0) for array in arrays]
    if name in ("max", "min"):
        result, tiny = arrays[0] + result * (arrays[1] - arrays[0]), [tiny[0] | tiny[1]]
    if real and name != "max" and xp is np and tiny[0].any():
        result = np.where(tiny[0], _truly(equation, arrays)[0], result)
    return [result]


def evaluated(model: Model, t: Any, x: Any, generic: Sequence[bool] | None = None) -> Any:
    """dx/dt at each time and row of `x`.

    Args:
        generic: None for true values. Or else, for each array among the parameters, whether it
            counts as unknown, as time and the densities then do.
    """
    rng, leaves = np.random.default_rng(0), list(filter(eqx.is_array, jax.tree.leaves(model)))

    def constant(value: Any) -> _Value:
        return _Value(value if is_traced(value) else plain(value, value), False)

    def apply(equation: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        if equation.primitive.name == "custom_jvp_call":
            return interpret(equation.params["call_jaxpr"], inputs, constant, apply)
        if any(value.is_generic for value in inputs):
            return [_Value(result, True) for result in _generically(equation, inputs, rng)]
        return [_Value(result, False) for result in _truly(equation, [v.array for v in inputs])]

    count, parts = len(t) if is_traced(leaves) else BATCH, []
    closed = _batched(model, count)
    flags = [False] * (len(leaves) + 2) if generic is None else [*generic, True, True]
    for first in range(0, len(t), count):
        rows = np.arange(first, first + count) % len(t)
        given = zip([*leaves, t[rows], x[rows]], closed.in_avals, strict=True)
        arrays = [v if is_traced(v) else plain(v, aval) for v, aval in given]
        with np.errstate(all="ignore"):
            parts += interpret(closed, list(map(_Value, arrays, flags)), constant, apply)
    results = [part.array for part in parts]
    return (jnp if is_traced(results) else np).concatenate(results)[: len(t)]


class Sampler:
    """Evaluates a model for all members of a design, or for all values of traced parameters."""

    def __init__(self, members: Sequence[Model], unknown: dict[int, np.ndarray]) -> None:
        """`members` are a few, and `unknown` masks what may differ in others, by leaf."""
        rng, structure = np.random.default_rng(1), jax.tree.structure(members[0])

        def with_values(model: Model, varied: bool) -> Model:
            leaves = jax.tree.leaves(model)
            for position, mask in unknown.items():
                leaf = leaves[position]
                if is_traced(leaf):
                    leaves[position] = rng.uniform(0.6, 0.9, mask.shape).astype(leaf.dtype)
                elif varied:
                    factors = rng.uniform(0.6, 0.9, mask.shape)
                    leaves[position] = np.where(mask, np.where(leaf, leaf, 1) * factors, leaf)
            return jax.tree.unflatten(structure, leaves)

        self.members = [with_values(member, False) for member in members]
        self.model = with_values(members[-1], True)
        """A member with no special value among what is unknown."""
        arrays = (i for i, leaf in enumerate(jax.tree.leaves(self.model)) if eqx.is_array(leaf))
        self.unknown = [position in unknown for position in arrays]

    def generic(self, x: np.ndarray) -> np.ndarray:
        """dx/dt at each row of `x`, evaluated generically."""
        times = np.random.default_rng(2).uniform(1, 2, len(x))
        return np.asarray(evaluated(self.model, times, x, self.unknown))


def scattered(model: Model, count: int, decades: float = 0.4) -> np.ndarray:
    """States about the model's default start, each density apart by up to so many `decades`."""
    size, start = len(model.variables), np.abs(model.x0 or 1.0)
    centre = np.where(start, start, np.max(start) or 1)
    return centre * 10 ** np.random.default_rng(3).uniform(-decades, decades, (count, size))


def times_of_all_sizes(count: int) -> np.ndarray:
    """0, and times from 1e-2 to 1e5."""
    return np.append(0, np.geomspace(1e-2, 1e5, count - 1))
