"""Running the equations of a jaxpr in NumPy, which needs no compiling."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ._tracing import bind, rearranged

_WORTH_BLAS = 10**6  # the product of two sizes, above which it repays the time to plan
_SAME_NAME = "add abs cos exp expm1 log log1p sign sin sqrt square tanh"
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "neg": np.negative,
    "add_any": np.add,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    f"reduce_{name}": getattr(np, name) for name in ("sum", "prod", "min", "max")
}


def _dot(a: np.ndarray, b: np.ndarray, dimensions: Any) -> np.ndarray:
    (a_summed, b_summed), (a_batch, b_batch) = dimensions
    shared = dict(zip((*b_summed, *b_batch), (*a_summed, *a_batch), strict=True))
    first, second = list(range(a.ndim)), [shared.get(i, a.ndim + i) for i in range(b.ndim)]
    free = [i for i in first + second if i not in shared.values()]
    return np.einsum(a, first, b, second, [*a_batch, *free], optimize=a.size * b.size > _WORTH_BLAS)


def computed(equation: core.JaxprEqn, inputs: list[np.ndarray]) -> list[Any]:
    """The results of an equation. JAX takes only the unusual ones, since it must compile each."""
    name, options, outputs = equation.primitive.name, equation.params, equation.outvars
    if name in _IN_NUMPY:
        return [_IN_NUMPY[name](*inputs)]
    if name in _REDUCTIONS:
        return [_REDUCTIONS[name](inputs[0], axis=tuple(options["axes"]))]
    if name == "convert_element_type":
        return inputs
    if name == "integer_pow":
        return [inputs[0] ** options["y"]]
    if name == "dot_general":
        return [_dot(inputs[0], inputs[1], options["dimension_numbers"])]
    if equation.effects or name == "while" or "callback" in name:  # unsafe at random parameters
        return [made_up(np.random.default_rng(0), out.aval) for out in outputs]
    results = rearranged(name, inputs, options) if inputs else None
    results = bind(equation, inputs) if results is None else results
    return results if equation.primitive.multiple_results else [results]


def made_up(rng: np.random.Generator, like: Any, scale: float = 1.0) -> np.ndarray:
    """An array of ordinary values."""
    if np.issubdtype(like.dtype, np.floating):
        return np.asarray(scale * rng.uniform(0.5, 1, like.shape), like.dtype)
    return np.ones(like.shape, like.dtype)


def plain(value: Any, like: Any) -> Any:
    """As a NumPy array of the type of `like`, unless it is a random key."""
    is_key = jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)
    return value if is_key else np.asarray(value).astype(like.dtype)
