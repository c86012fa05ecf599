"""A periodic orbit of one community by shooting, as a pure function for jit and vmap."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._codes import Status
from .._integrate import Settings, trajectory
from .._model import Model, in_phase, is_forced
from ._linear import solve

_SMALLEST_AMPLITUDE = 1e-4
_MOST_STEPS = 20  # of Newton's method, each of which integrates over one period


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
    status: Array
    """The `Status` of the last integration."""


def shoot(model: Model, x0: Any, period: Any, settings: Settings) -> Orbit:
    """The periodic orbit near `x0`, stable or not, by Newton's method in logarithms of densities.

    Args:
        model: Any model. Its pulses must be periodic.
        x0: A point near the orbit. Its zeros stay zero, and so choose the face.
        period: For a forced or pulsed model, the period, which is kept. For any other, a guess.
            A guess near twice the period gives the orbit twice over.
        settings: How to integrate. Name a solver, or two are compiled.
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
            path.status,
        )
        return z, orbit, count + 1, sound & ~near & ~closed & (count + 1 < _MOST_STEPS)

    z = jnp.append(jnp.log(jnp.where(present, x0, 1)), 0)
    zeros, status = jnp.zeros(size), jnp.asarray(Status.OK, jnp.int8)
    none = Orbit(x0, period, jnp.asarray(False), zeros, zeros, jnp.diag(zeros), status)
    first = (z, none, jnp.asarray(0), jnp.asarray(True))
    return lax.while_loop(lambda state: state[-1], step, first)[1]
