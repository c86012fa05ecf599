"""Checks that a model keeps its contract, made before anything is integrated."""

from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._config import is_traced
from .._errors import InputError, warn
from .._kernel import compiled
from ._computation import digest_in
from ._facts import by_structure, facts_of
from ._mistakes import explained, indices_past_the_end
from ._model import Model
from ._pulse import triggers_of
from ._reads import values_read
from ._sampling import times_of_all_sizes
from ._tracing import traced_function
from ._values import as_densities

# Each probe evaluates the model once a species, or a group of them in a large model. A leak that
# they miss still stops its run.
_PROBES, _FEWEST_PROBES, _MOST_EVALUATIONS = 48, 4, 768
_MOST_GROUPS = 24
_NUDGE = 1e-4


def closes_over_tracers(model: Model) -> bool:
    """Whether the function of a checked model reads a traced value that is no parameter."""
    return facts_of(model).get("digest") is None


_edits = 0


def edits_seen() -> int:
    """How often `check_model` has found a model changed. Code from a lower count is stale."""
    return _edits


def _generator_state() -> list[bytes]:
    """That of `np.random`, which shows a draw even if two draws happen to be equal."""
    state = np.random.get_state(legacy=False)["state"]  # noqa: NPY002
    return [np.asarray(part).tobytes() for part in state.values()]


def _forget_if_changed(model: Model) -> None:
    """Drop compiled code once a global that the model reads has changed, as in a notebook."""
    global _edits
    facts = facts_of(model)
    others = [leaf for leaf in jax.tree.leaves(model) if not eqx.is_array(leaf)]
    read = values_read(model.function, others) if _has_plain_parameters(model) else None
    if read is not None and facts.get("read") == read:
        return
    closed = traced_function(model)
    digest, generator = digest_in(closed), _generator_state()
    is_new = facts.get("digest", "") != digest
    if is_new and (digest != digest_in(traced_function(model)) or generator != _generator_state()):
        raise InputError(
            f"Model {model.name!r} changes from call to call, as it does if it draws random "
            "numbers. JAX would keep the first draw as a constant, so there would be no noise. "
            "Draw outside the function: give the numbers as parameters, or a random series as "
            "jaxeco.interpolate(times, values)."
        )
    if facts.setdefault("digest", digest) != digest:
        _edits += 1
        jax.clear_caches()
        facts.clear()
        facts["digest"] = digest
    if is_new:
        facts["past the end"] = indices_past_the_end(closed)
    facts["read"] = read


def _has_plain_parameters(model: Model) -> bool:
    """Whether they hold no object of the user's, whose methods could read anything."""
    kinds: list[Any] = [jax.tree.structure(model.params)]
    for kind in kinds:
        kinds += kind.children()
    modules = {node[0].__module__ for kind in kinds if (node := kind.node_data())}
    return all(module.partition(".")[0] in ("builtins", "jaxeco") for module in modules)


def check_model(model: Any, *, noise: bool = False, triggers: bool = False) -> Model:
    """Trace `model` without compiling it, and explain what JAX cannot trace.

    Noise and triggered pulses are refused, unless the analysis says that it takes them.
    """
    if not isinstance(model, Model):
        hint = (
            "Call it if it is a catalogue function, as in jaxeco.models.chemostat_web(), or "
            'decorate your own with @jaxeco.model("name", ...).'
        )
        raise InputError(f"model must be a jaxeco Model, not {model!r:.80}. {hint}")
    if model.noise and not noise:
        raise InputError(
            f"Model {model.name!r} has noise, under which this analysis has no meaning. Give it "
            "model.without_noise() for the drift alone. solve, sweep, invasion_rates and "
            "permanence take noise."
        )
    if not triggers and (found := triggers_of(model)):
        raise InputError(
            f"Model {model.name!r} has a triggered pulse, at {found[0].label}, which this analysis "
            "cannot handle. Use jaxeco.sweep, which gives the regime, period and invasion rates."
        )
    try:
        _forget_if_changed(model)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, NameError, AttributeError) as error:
        raise InputError(explained(model, error)) from error
    for index, size in facts_of(model)["past the end"][:1]:
        warn(
            f"Model {model.name!r} uses element {index} of an array of {size}. Python counts from "
            f"0, so the last is {size - 1}. JAX reads that one instead, and ignores what is "
            "written past it. Check the function's indices."
        )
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
    return as_densities(model.x0 if x0 is None else x0, model.variables, model.structure.signed)


def usual_start(model: Model) -> np.ndarray:
    """The model's default start without its zeros, or else densities near 1."""
    if model.x0 is None or not any(model.x0):
        return 1 / np.sqrt(np.arange(len(model.variables)) + 1.5)
    return np.where(model.x0, model.x0, np.abs(model.x0).max())


def probe_times(model: Model, span: tuple[float, float] | None) -> np.ndarray:
    """Times at which to look for `leaks`: over the `span` of a run, or else of every magnitude."""
    probes = int(np.clip(_MOST_EVALUATIONS // len(model.variables), _FEWEST_PROBES, _PROBES))
    return np.linspace(*span, probes) if span else times_of_all_sizes(probes)


def leaks(model: Model, x0: Array | np.ndarray, times: Array | np.ndarray) -> Array:
    """For each species, whether its dx/dt fails to vanish with it, and whether rounding decides.

    The result is 2 × variables. The second row compares dx/dt when rare with its own derivative.
    """
    count, probes = len(model.variables), len(times)
    if model.per_capita:
        return jnp.zeros((2, count), dtype=bool)
    rng = np.random.default_rng(0)
    typical = jnp.where(x0 != 0, x0, jnp.where(x0.max() > 0, x0.max(), 1))
    states = typical * np.exp(rng.uniform(-2, 2, (probes, count)))
    # Tiny densities, since zero itself may give 0/0 in a sound model.
    densities = jnp.array([1e-100, 1e-50, (1 + _NUDGE) * 1e-50])

    groups = min(count, _MOST_GROUPS)
    group_of = rng.permuted(np.tile(np.arange(count) % groups, (probes, 1)), axis=1)

    def own_change(case: Array) -> tuple[Array, Array]:
        density, probe = densities[case[0]], case[1]
        own = jnp.asarray(group_of)[probe] == case[2]

        def change(density: Array) -> Array:
            x = jnp.where(own, density, states[probe])
            return model._evaluate_with_care(times[probe], x)

        return jax.jvp(change, (density,), (jnp.ones_like(density),))

    cases = np.indices((len(densities), probes, groups)).reshape(3, -1).T
    found = (v.reshape(-1, probes, groups, count) for v in jax.lax.map(own_change, cases))
    changes, slopes = (v[:, np.arange(probes)[:, None], group_of, np.arange(count)] for v in found)
    tiny, small = jnp.abs(changes[:2])
    slope, secant = slopes[1:].mean(axis=0), (changes[2] - changes[1]) / (_NUDGE * 1e-50)
    # The rates at other probes set the scale, since a rate may be zero by coincidence.
    allowed = _NUDGE * (jnp.abs(slope) + jnp.abs(secant) + jnp.abs(slope).mean(axis=0)) + 1e-30
    faults = (tiny > 0) & (tiny > 0.5 * small), jnp.abs(slope - secant) > allowed
    return jnp.stack(faults).any(axis=1) & model.is_species


_leaks = compiled(leaks)


def refuse_leaks(model: Model, leaking: np.ndarray, where: str = "") -> None:
    """Raise the error for the species that `leaks` found."""
    names, rounded = (list(compress(model.variables, row)) for row in leaking)
    if names:
        raise InputError(
            f"In model {model.name!r}{where}, dx/dt of {', '.join(names)} is not zero at zero "
            "density, as that of a species must be. List what is supplied or immigrates under "
            f"inflow: @jaxeco.model(..., inflow={[*model.inflow, *names]}). List stages or patches "
            "under populations, and a variable that may be negative under signed."
        )
    if rounded:
        raise InputError(
            f"In model {model.name!r}{where}, the growth rate of {', '.join(rounded)} when rare is "
            "lost to rounding, because nearly equal numbers are subtracted in a way that jaxeco "
            "cannot undo. Write 1 - exp(-u) as -jnp.expm1(-u) and log(1 + u) as jnp.log1p(u), "
            "and use jnp.where in place of lax.cond."
        )


def probe_species(model: Model, x0: np.ndarray | None, span: tuple[float, float] | None) -> None:
    """Refuse a model in which a species can rise from zero, probing around `x0`."""
    leaking = _leaks(model, usual_start(model) if x0 is None else x0, probe_times(model, span))
    if not is_traced(leaking):
        refuse_leaks(model, np.asarray(leaking))
