"""A periodic orbit of one community by shooting, as a pure function for jit and vmap."""

import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._codes import Status
from .._integrate import Settings, trajectory
from .._model import Every, Model, depends_on_time, resolve
from ._linear import solve

_SMALLEST_AMPLITUDE = 1e-4


class Orbit(NamedTuple):
    """A candidate periodic orbit. The other fields mean nothing unless it is `found`."""

    x: Array
    """A point on it. For a forced model, the state at whole periods, after any pulse there."""
    period: Array
    found: Array
    """Whether the orbit closes. Without forcing, it must also not be an equilibrium."""
    rates: Array
    """Each absent species' growth rate averaged over the orbit, with multiplying pulses, and 0
    for the other variables. That species' Floquet multiplier is ``exp(rate * period)``."""
    rate_error: Array
    monodromy: Array
    """Its eigenvalues are the Floquet multipliers within the face, and 0 in place of those of
    absent species and of the trivial 1 of a model without forcing."""
    radius: Array
    """The largest modulus among them: below 1, the orbit attracts within its face."""
    status: Array
    """The `Status` of the last integration."""


def is_forced(model: Model) -> bool:
    """Whether a model has pulses or depends on time."""
    return bool(model.pulses) or depends_on_time(model)


def quantity(model: Model, given: Any) -> Any:
    """The value of a pulse's time, which may name a parameter."""
    return resolve(model, given, starts=False).get(model) if isinstance(given, str) else given


def in_phase(model: Model) -> Model:
    """`model` with its periodic pulses in the same phase, but beginning in (0, period].

    Its run from 0 to a whole period then has each pulse once.
    """
    params, pulses = dict(model.params), []
    for pulse in map(copy.copy, model.pulses):
        schedules = []
        for times in pulse.times:
            if isinstance(times, Every) and times.first != times.period:
                first, period = quantity(model, times.first), quantity(model, times.period)
                name = f"first_in_phase_{len(params)}"
                params[name] = first - period * (jnp.ceil(first / period - 1e-12) - 1)
                times = Every(times.period, name)
            schedules.append(times)
        object.__setattr__(pulse, "times", tuple(schedules))
        pulses.append(pulse)
    return dataclasses.replace(model, params=params, pulses=tuple(pulses))


def spectral_radius(matrix: Array) -> Array:
    """The largest modulus of an eigenvalue, by repeated squaring."""

    def square(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log = state
        size = jnp.abs(power).max() + 1e-300
        power = power / size
        return (power[:, :, None] * power[None]).sum(axis=1), log + jnp.log(size) * 0.5**k

    return jnp.exp(lax.fori_loop(0, 36, square, (matrix, 0 * matrix[0, 0]))[1])


def shoot(
    model: Model,
    x0: Any,
    period: Any,
    settings: Settings,
    *,
    most_steps: int = 20,
    wanted: Any = True,
) -> Orbit:
    """The periodic orbit near `x0`, stable or not, by Newton's method in logarithms of densities.

    Args:
        model: Any model. Its pulses must be periodic.
        x0: A point near the orbit. Its zeros stay zero, and so choose the face.
        period: For a forced or pulsed model, the period, which is kept. For any other, a guess.
            A guess near twice the period gives the orbit twice over.
        settings: How to integrate. Name a solver, or two are compiled.
        most_steps: The limit on Newton's steps, each of which integrates over one period.
        wanted: False takes no step, so that a member of a batch does not hold up the rest.
    """
    forced, model = is_forced(model), in_phase(model)
    x0, period = jnp.asarray(x0, dtype=float), jnp.asarray(period, dtype=float)
    size, species, present = len(x0), model.is_species, x0 > 0
    dormant, absent = ~present & ~species, ~present & species
    free = jnp.append(present, not forced)

    def densities(z: Array) -> Array:
        return jnp.where(present, jnp.exp(z[:-1]), jnp.where(dormant, z[:-1], 0))

    def flow(z: Array) -> tuple[tuple[Array, Array], Any]:
        span = period if forced else period * jnp.exp(z[-1])
        path = trajectory(model, densities(z), jnp.stack([0 * span, span]), settings)
        end = jnp.where(present, path.log_x[-1], jnp.where(dormant, path.x[-1], 0))
        averages = jnp.where(absent, path.accrued[-1], 0) / span
        return (end, averages), (end, averages, span, path)

    def step(state: tuple[Array, Orbit, Array, Array]) -> tuple[Array, Orbit, Array, Array]:
        z, _, count, _ = state
        (slopes, rate_slopes), (end, rates, span, path) = jax.jacfwd(flow, has_aux=True)(z)
        x, miss = densities(z), jnp.where(present, end - z[:-1], 0)
        speed, amplitude = jnp.zeros(size), jnp.ones(())
        if not forced:
            speed = span * jnp.where(present, model.rates(0.0, x) / jnp.where(species, 1, x), 0)
            amplitude = jnp.minimum(1, jnp.abs(speed).max() / (2 * jnp.pi))
            speed /= jnp.sqrt((speed**2).sum()) + 1e-300
        # The last equation keeps the correction from sliding along the orbit.
        system = jnp.vstack([slopes - jnp.eye(size, size + 1), jnp.append(speed, 0)])
        system = jnp.where(free[:, None] & free[None], system, jnp.eye(size + 1))
        change = solve(system, jnp.append(-miss, 0)).x
        distance = jnp.abs(change).max()
        near = distance < jnp.minimum(100 * settings.rtol, 0.01 * amplitude)
        # Among neutral orbits, as in Volterra's model, the correction means nothing.
        closed = jnp.abs(miss).max() < jnp.minimum(settings.rtol, 1e-8) * amplitude
        change = jnp.where(closed & ~near, 0, change)
        change /= jnp.maximum(1, jnp.maximum(distance / 2, jnp.abs(change[-1]) / 0.25))
        z, correction = z + change, (jnp.where(free[None], rate_slopes, 0) * change[None]).sum(1)
        alike = (present[:, None] & present[None]) | (dormant[:, None] & dormant[None])
        monodromy = jnp.where(alike, slopes[:, :-1], 0)
        monodromy -= speed[:, None] * (speed[:, None] * monodromy).sum(axis=0)[None]
        sound = (
            (path.status == Status.OK) & (amplitude > _SMALLEST_AMPLITUDE) & (distance < jnp.inf)
        )
        found = sound & (near | closed) & ~(dormant & (end != 0)).any()
        error = jnp.abs(correction) + settings.rtol * (10 + path.steps) / span
        orbit = Orbit(
            densities(z),
            period * jnp.exp(z[-1]),
            found,
            rates + correction,
            jnp.where(absent, error, 0),
            monodromy,
            period,
            path.status,
        )
        return z, orbit, count + 1, sound & ~near & ~closed & (count + 1 < most_steps)

    z = jnp.append(jnp.log(jnp.where(present, x0, 1)), 0)
    zeros, status = jnp.zeros(size), jnp.asarray(Status.OK, jnp.int8)
    none = Orbit(x0, period, jnp.asarray(False), zeros, zeros, jnp.diag(zeros), period, status)
    first = (z, none, jnp.asarray(0), jnp.asarray(wanted))
    orbit = lax.while_loop(lambda state: state[-1], step, first)[1]
    return orbit._replace(radius=spectral_radius(orbit.monodromy))
