"""Finding the operations whose rounding decides a rate, by running a jaxpr in NumPy.

Parameters take random values, so that what is found holds for all members and under `jax.jit`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .._tracing import bind, interpret, rearranged
from ._differences import CANCELLING

_RARE = 1e-100
_CANCELLED = 1e-12  # of the size of its terms
_MATTERS = 1e-8  # of a rate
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
    return np.einsum(a, first, b, second, [*a_batch, *free])


def _computed(equation: core.JaxprEqn, inputs: list[np.ndarray]) -> list[Any]:
    """The results of an equation. JAX takes only the unusual ones, since it must compile each."""
    name, options, outputs = equation.primitive.name, equation.params, equation.outvars
    if name in _IN_NUMPY:
        return [_IN_NUMPY[name](*inputs)]
    if name in _REDUCTIONS:
        return [_REDUCTIONS[name](inputs[0], axis=tuple(options["axes"]))]
    if name == "integer_pow":
        return [inputs[0] ** options["y"]]
    if name == "dot_general":
        return [_dot(inputs[0], inputs[1], options["dimension_numbers"])]
    if equation.effects or name == "while" or "callback" in name:  # unsafe at random parameters
        return [_made_up(np.random.default_rng(0), out.aval) for out in outputs]
    moves = inputs and name != "convert_element_type"
    results = rearranged(name, inputs, options) if moves else None
    results = bind(equation, inputs) if results is None else results
    return results if equation.primitive.multiple_results else [results]


def _made_up(rng: np.random.Generator, like: Any, scale: float = 1.0) -> np.ndarray:
    if np.issubdtype(like.dtype, np.floating):
        return np.asarray(scale * rng.uniform(0.5, 1, like.shape), like.dtype)
    return np.ones(like.shape, like.dtype)


class _Sum(NamedTuple):
    value: np.ndarray
    size: np.ndarray
    """That of its terms."""


class Trouble(NamedTuple):
    """What goes wrong while some variables are rare."""

    operations: frozenset[int]
    """Those that cancel, numbered among all that are `CANCELLING`."""
    rates: np.ndarray
    """For each variable, whether their rounding changes its rate."""


class Probe:
    """Runs a jaxpr whose last argument is the densities. `per_capita` outputs are rates."""

    def __init__(self, closed: core.ClosedJaxpr, per_capita: np.ndarray) -> None:
        self._closed, self._per_capita = closed, per_capita

    def _draws(self) -> Iterator[list[np.ndarray]]:
        """Arguments. Densities of two sizes keep clear of the logarithms of negative numbers."""
        rng, (*parameters, state) = np.random.default_rng(0), self._closed.in_avals
        for scale in (0.3, 3.0):
            yield [*(_made_up(rng, one) for one in parameters), _made_up(rng, state, scale)]

    def _run(
        self, arguments: Sequence[np.ndarray], noise: Mapping[int, np.ndarray]
    ) -> tuple[np.ndarray, list[_Sum]]:
        sums: list[_Sum] = []
        numbers, rng = count(), np.random.default_rng(1)

        def constant(value: Any) -> Any:
            return (
                _made_up(rng, value) if isinstance(value, jax.core.Tracer) else _plain(value, value)
            )

        def apply(equation: core.JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
            made = zip(_computed(equation, inputs), equation.outvars, strict=True)
            name, results = equation.primitive.name, [_plain(v, out.aval) for v, out in made]
            if name not in CANCELLING:
                return results
            terms, number = [np.abs(one) for one in inputs], next(numbers)
            size = sum(terms) if name in ("sub", "log") else _computed(equation, terms)[0]
            sums.append(_Sum(results[0], np.asarray(size)))
            return (
                [np.asarray(results[0] + noise[number], results[0].dtype)]
                if number in noise
                else results
            )

        with np.errstate(all="ignore"):
            (changes,) = interpret(self._closed, arguments, constant, apply)
            return changes / np.where(self._per_capita, 1, arguments[-1]), sums

    def troubles(self, masks: Sequence[np.ndarray]) -> list[Trouble]:
        """For each mask, the trouble while its variables are rare."""
        found = [Trouble(frozenset(), mask & False) for mask in masks]
        for *parameters, x in self._draws():
            usual = self._run([*parameters, x], {})[1]
            for k, mask in enumerate(masks):
                new = self._trouble([*parameters, np.where(mask, _RARE * x, x)], usual)
                found[k] = Trouble(found[k].operations | new.operations, found[k].rates | new.rates)
        return found

    def _trouble(self, arguments: Sequence[np.ndarray], usual: list[_Sum]) -> Trouble:
        (rates, sums), noise = self._run(arguments, {}), {}
        for number, (now, before) in enumerate(zip(sums, usual, strict=True)):
            cancelled = np.abs(now.value) < _CANCELLED * now.size
            cancelled &= np.abs(before.value) > _CANCELLED * before.size
            if cancelled.any() and now.value.dtype.kind == "f":
                rounding = np.finfo(float).eps * (1 + number % 7 / 7)
                noise[number] = np.where(cancelled, rounding * now.size, 0)
        noisy = self._run(arguments, noise)[0] if noise else rates
        same = np.isclose(noisy, rates, _MATTERS, _MATTERS, equal_nan=True)
        return Trouble(frozenset(noise), ~same)


def _plain(value: Any, like: Any) -> Any:
    """As a NumPy array of the type of `like`, unless it is a random key."""
    is_key = jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)
    return value if is_key else np.asarray(value).astype(like.dtype)
