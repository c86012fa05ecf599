"""Words for the slips that people make when they first write a model for JAX."""

import traceback
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ._model import Model
from ._tracing import interpret

# Parts of JAX's messages, and what usually lies behind each.
_ADVICE = {
    "xor does not accept": "Write a power as x**2, not x^2.",
    "Tracer' object is not callable": "A * may be missing before a bracket, as in r * N * (1 - N).",
    "iteration over a 0-d array": "Time comes first and the densities second: def f(t, x, ...).",
    "array is 0-dimensional": "Time comes first and the densities second: def f(t, x, ...).",
}
# What JAX does to a constant index, to count a negative one from the end.
_ON_INDICES: dict[str, Any] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": np.asarray,
    "broadcast_in_dim": np.asarray,
}


def _line_of(error: BaseException) -> str:
    """The line of the user's function at which tracing stopped, if its source is known."""
    frames = traceback.extract_tb(error.__traceback__)
    names = [frame.name for frame in frames]
    inner = frames[names.index("_evaluate") + 1 :] if "_evaluate" in names else []
    own = [frame for frame in inner if frame.filename == inner[0].filename]
    return f" It stopped at: {own[-1].line}" if own and own[-1].line else ""


def explained(model: Model, error: BaseException) -> str:
    """Why JAX could not trace `model`, and what to change."""
    needs_a_value = jax.errors.JAXTypeError, jax.errors.JAXIndexError
    if isinstance(error, jax.errors.TracerBoolConversionError):
        cause = (
            "branches in Python (if, while, and, or, min, max) on time, a density or a parameter, "
            "which have no value while JAX traces it. Use jnp.where(condition, a, b), jnp.minimum "
            "or jnp.maximum instead."
        )
    elif isinstance(error, needs_a_value) or isinstance(error.__cause__, needs_a_value):
        cause = (
            "needs the value of time, a density or a parameter while JAX traces it. Use "
            "jax.numpy in place of numpy, math, float() and int(), as in `import jax.numpy as jnp` "
            "and jnp.exp(x). Return the rates as a tuple instead of filling a NumPy array, and "
            "keep sizes and indices out of the parameters."
        )
    else:
        reason = str(error).partition("\n")[0].rstrip(".")
        advice = next(
            (advice for sign, advice in _ADVICE.items() if sign in reason),
            "Check the function against its variables and the shapes of its parameters.",
        )
        cause = (
            f"failed on a state of {len(model.variables)} variables "
            f"({', '.join(model.variables)}): {type(error).__name__}: {reason}. {advice}"
        )
    return f"Model {model.name!r} {cause}{_line_of(error)}"


def indices_past_the_end(closed: core.ClosedJaxpr) -> list[tuple[int, int]]:
    """Each constant index beyond its array, with that array's length. JAX raises no error."""
    found: list[tuple[int, int]] = []

    def constant(value: Any) -> Any:
        is_index = isinstance(value, np.ndarray) and not value.ndim and value.dtype.kind in "ib"
        return value if is_index else None

    def apply(equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in _ON_INDICES and all(value is not None for value in inputs):
            return [_ON_INDICES[name](*inputs)]
        if name == "dynamic_slice" or name.startswith("scatter"):
            shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
            if name != "dynamic_slice":
                axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims
                shape = [shape[axis] for axis in axes[:1]]
            pairs = zip(inputs[1:], shape, strict=False)
            found.extend((int(i), size) for i, size in pairs if i is not None and i >= size)
        return [None] * len(equation.outvars)

    interpret(closed, [None] * len(closed.jaxpr.invars), constant, apply)
    return found
