"""Checks that a model keeps its contract, made before anything is integrated."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._config import is_traced
from .._errors import InputError
from .._kernel import compiled
from ._computation import computation_in
from ._model import Model
from ._tracing import traced_function
from ._values import as_densities

_Fact = TypeVar("_Fact")

# Each probe evaluates the model once a species. A leak that they miss still stops its run.
_PROBES, _FEWEST_PROBES, _MOST_EVALUATIONS = 48, 4, 768


@functools.lru_cache(maxsize=4096)
def _facts_by_key(structure: Any, leaves: tuple[Any, ...], x64: bool) -> dict[Any, Any]:
    return {}


def _facts(model: Model) -> dict[Any, Any]:
    """What is known of all models that JAX's caches would take for this one."""
    leaves, structure = jax.tree.flatten(model)
    shapes = ((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _facts_by_key(structure, tuple(shapes), jnp.result_type(float).itemsize == 8)


def by_structure(function: Callable[[Model], _Fact]) -> Callable[[Model], _Fact]:
    """Cache what `function` finds by tracing a model, which no parameter's value can change."""

    @functools.wraps(function)
    def wrapper(model: Model) -> _Fact:
        facts = _facts(model)
        if function not in facts:
            facts[function] = function(model)
        found: _Fact = facts[function]
        return found

    return wrapper


def closes_over_tracers(model: Model) -> bool:
    """Whether the function of a checked model reads a traced value that is no parameter."""
    return _facts(model).get("digest") is None


_edits = 0


def edits_seen() -> int:
    """How often `check_model` has found a model changed. Code from a lower count is stale."""
    return _edits


def _forget_if_changed(model: Model) -> None:
    """Drop compiled code once a global that the model reads has changed, as in a notebook."""
    global _edits
    closed, facts = traced_function(model), _facts(model)
    digest = None if is_traced(closed.consts) else computation_in(closed).digest
    if facts.setdefault("digest", digest) != digest:
        _edits += 1
        jax.clear_caches()
        facts.clear()
        facts["digest"] = digest


def check_model(model: Any) -> Model:
    """Trace `model` without compiling it, and explain what JAX cannot trace."""
    if not isinstance(model, Model):
        hint = (
            "Call it if it is a catalogue function, as in jaxeco.models.chemostat_web(), or "
            'decorate your own with @jaxeco.model("name", ...).'
        )
        raise InputError(f"model must be a jaxeco Model, not {model!r:.80}. {hint}")
    try:
        _forget_if_changed(model)
    except InputError:
        raise
    except jax.errors.TracerBoolConversionError:
        raise InputError(
            f"Model {model.name!r} branches in Python (if, while, and, or, min, max) on time, a "
            "density or a parameter, which have no value while JAX traces it. Use "
            "jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead."
        ) from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise InputError(
            f"Model {model.name!r} needs the value of time, a density or a parameter while JAX "
            "traces it. Use jax.numpy in place of numpy, math, float() and int(), and keep sizes "
            "and indices out of the parameters."
        ) from None
    except (TypeError, ValueError, IndexError, NameError, AttributeError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"Model {model.name!r} failed on a state of {len(model.variables)} variables "
            f"({', '.join(model.variables)}): {type(error).__name__}: {reason}. Check the "
            "function against its variables and the shapes of its parameters."
        ) from error
    return model


@by_structure
def depends_on_time(model: Model) -> bool:
    """Whether the model's function uses its time argument. Pulses do not count."""
    closed = traced_function(model)
    needed = {id(variable) for variable in closed.jaxpr.outvars}
    for equation in reversed(closed.jaxpr.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(map(id, equation.invars))
    return id(closed.jaxpr.invars[-2]) in needed


def as_start(model: Model, x0: Any) -> Any:
    """`x0` as an array in the order of the model's variables. None is the model's default."""
    if x0 is None and model.x0 is None:
        raise InputError(
            f"x0 is missing, and model {model.name!r} has no default start. "
            f"Give a density for each of {', '.join(model.variables)}."
        )
    return as_densities(model.x0 if x0 is None else x0, model.variables)


def usual_start(model: Model) -> np.ndarray:
    """The model's default start without its zeros, or else densities near 1."""
    if model.x0 is None or not any(model.x0):
        return 1 / np.sqrt(np.arange(len(model.variables)) + 1.5)
    return np.where(model.x0, model.x0, max(model.x0))


def probe_times(model: Model, span: tuple[float, float] | None) -> np.ndarray:
    """Times at which to look for `leaks`: over the `span` of a run, or else of every magnitude."""
    probes = int(np.clip(_MOST_EVALUATIONS // len(model.variables), _FEWEST_PROBES, _PROBES))
    return np.linspace(*span, probes) if span else np.append(0, np.geomspace(1e-2, 1e5, probes - 1))


def leaks(model: Model, x0: Array | np.ndarray, times: Array | np.ndarray) -> Array:
    """For each variable, whether it is a species whose dx/dt fails to vanish with its density."""
    count, probes = len(model.variables), len(times)
    if model.per_capita:
        return jnp.zeros(count, dtype=bool)
    rng = np.random.default_rng(0)
    typical = jnp.where(x0 > 0, x0, jnp.where(x0.max() > 0, x0.max(), 1))
    states = typical * np.exp(rng.uniform(-2, 2, (probes, count)))

    def own_change(case: Array) -> Array:
        # Two tiny densities, since zero itself may give 0/0 in a sound model.
        density, probe, i = jnp.where(case[0] == 0, 1e-100, 1e-50), case[1], case[2]
        x = jnp.where(jnp.arange(count) == i, density, states[probe])
        return jnp.abs(model(times[probe], x)[i])

    cases = np.indices((2, probes, count)).reshape(3, -1).T
    tiny, small = jax.lax.map(own_change, cases).reshape(2, probes, count)
    return ((tiny > 0) & (tiny > 0.5 * small)).any(axis=0) & model.is_species


_leaks = compiled(leaks)


def refuse_leaks(model: Model, leaking: Any, where: str = "") -> None:
    """Raise the error for the species that `leaks` found."""
    if names := [name for name, leak in zip(model.variables, leaking, strict=True) if leak]:
        raise InputError(
            f"In model {model.name!r}{where}, dx/dt of {', '.join(names)} is not zero at zero "
            "density, as that of a species must be. List what is supplied, immigrates or is "
            f"recruited under inflow: @jaxeco.model(..., inflow={[*model.inflow, *names]})."
        )


def probe_species(model: Model, x0: np.ndarray | None, span: tuple[float, float] | None) -> None:
    """Refuse a model in which a species can rise from zero, probing around `x0`."""
    leaking = _leaks(model, usual_start(model) if x0 is None else x0, probe_times(model, span))
    if not is_traced(leaking):
        refuse_leaks(model, np.asarray(leaking))
