"""What a model computes, as a digest that is the same in every process."""

import enum
import hashlib
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from .._config import is_traced
from ._model import Model
from ._tracing import interpret


@dataclass(frozen=True)
class Computation:
    """A model's field as JAX traces it, whatever the values of its parameters."""

    digest: str
    """Of its operations and constants, those from closures and globals included."""
    constants: str
    """Of the set of its real constants, which outlasts a change in how JAX traces it."""


def digest_of(*parts: Any) -> str:
    """A digest of values whose repr is the same in every process."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def array_digest(values: Any) -> str:
    """A digest of an array's shape, type and every element."""
    if isinstance(values, jax.Array) and jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key):
        values = jax.random.key_data(values)
    array = np.asarray(values)
    return digest_of(array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).hexdigest())


def computation_of(model: Model) -> Computation:
    """Trace `model` afresh, since a global that it reads may have changed."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    with jax.enable_x64(True):
        closed = jax.make_jaxpr(lambda t, x, arrays: eqx.combine(arrays, rest)(t, x))(
            np.float64(0), np.ones(len(model.variables)), arrays
        )
    return computation_in(closed)


def computation_in(closed: Any) -> Computation:
    """What a closed jaxpr computes."""
    reader = _Reader()
    digest = reader.function(closed)
    constants = np.unique(np.abs(np.concatenate([np.zeros(0), *reader.reals])))
    telling = constants[np.isfinite(constants) & (constants != 0) & (constants != 1)]
    return Computation(digest, array_digest(telling))


def digest_in(closed: Any) -> str | None:
    """That of a closed jaxpr, or None if it holds a traced value."""
    return None if is_traced(closed.consts) else computation_in(closed).digest


def digest_of_call(function: Any, *arguments: Any) -> str | None:
    """What a user's function now computes. As a key, it keeps compiled code from going stale."""
    is_ours = type(function).__module__.startswith("jaxeco.responses")
    if is_ours and not any(map(callable, vars(function).values())):  # it reads only its fields
        return None
    arrays, rest = eqx.partition((function, arguments), eqx.is_array)

    def call(arrays: Any) -> Any:
        function, arguments = eqx.combine(arrays, rest)
        return function(*arguments)

    return digest_in(jax.make_jaxpr(call)(arrays))


class _Reader:
    """Names each value by a digest of how it is made, so that names and line order drop out."""

    def __init__(self) -> None:
        self.reals: list[np.ndarray] = []

    def function(self, jaxpr: Any) -> str:
        closed = jaxpr if hasattr(jaxpr, "consts") else core.ClosedJaxpr(jaxpr, ())
        inputs = [digest_of(i, *_type_of(v)) for i, v in enumerate(closed.jaxpr.invars)]
        return digest_of(*interpret(closed, inputs, self._constant, self._results))

    def _results(self, equation: core.JaxprEqn, operands: list[str]) -> list[str]:
        step = digest_of(equation.primitive.name, operands, self._options(equation.params))
        return [digest_of(step, i, *_type_of(v)) for i, v in enumerate(equation.outvars)]

    def _options(self, params: dict[str, Any]) -> list[tuple[str, Any]]:
        kept = sorted(k for k, value in params.items() if value is not None and "sharding" not in k)
        return [(key, self._option(params[key])) for key in kept]

    def _option(self, value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return self.function(value)
        if isinstance(value, tuple | list):
            return list(map(self._option, value))
        if eqx.is_array(value):
            return array_digest(value)
        if value is None or isinstance(value, int | float | str | enum.Enum | np.dtype | type):
            return str(value)
        if isinstance(getattr(value, "params", None), dict):  # an operation written in JAX
            return type(value).__name__, self._options(value.params)
        return type(value).__name__

    def _constant(self, value: Any) -> str:
        if jax.dtypes.issubdtype(jax.dtypes.result_type(value), np.floating):
            self.reals.append(np.asarray(value, dtype=np.float64).ravel())
        return array_digest(value)


def _type_of(variable: Any) -> tuple[Any, str]:
    return getattr(variable.aval, "shape", None), str(getattr(variable.aval, "dtype", None))
