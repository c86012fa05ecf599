"""Conserved totals: finding them, their weights, and putting a state on their level."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._config import is_traced
from .._errors import InputError
from .._linalg import least_change, solve
from ._keys import value_of
from ._model import Model
from ._sampling import BATCH, Sampler, evaluated, scattered, times_of_all_sizes
from ._structure import Total

MOST_SEARCHED = 200  # variables. The search takes time as their cube.
_DEPENDENT = 1e-10  # of the largest singular value
# What rounding leaves of a total's change, as a fraction of its terms: usually, and at most.
_USUAL_ROUNDING, _WORST_ROUNDING = 2e-14, 1e-9
_WIDE = 6  # decades either way, over which some loss would come to show
_MOST_CORRECTIONS = 80


def _balanced(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`changes` with columns and then rows of size 1, and the columns' sizes."""
    sizes = np.abs(changes).mean(axis=0)
    scaled = changes / (sizes := np.where(sizes > 0, sizes, 1))
    return scaled / (np.abs(scaled).max(axis=1, keepdims=True) + 1e-300), sizes


def _left_over(changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(changes @ weights) / (np.abs(changes) @ np.abs(weights) + 1e-300))


def _supports(laws: np.ndarray, order: np.ndarray) -> list[np.ndarray]:
    """The variables of each law, once each has its own first one, as early in `order` as can be."""
    laws, pivots = laws.copy(), list[int]()
    for column in order:
        rest = np.abs(laws[(row := len(pivots)) :, column])
        if rest.size and rest.max() > 1e-6:
            laws[[row, row + rest.argmax()]] = laws[[row + rest.argmax(), row]]
            own = laws[row] / laws[row, column]
            laws -= laws[:, [column]] * own
            laws[row] = own
            pivots.append(column)
    return [order[np.abs(law[order]) > 1e-8] for law in laws]


def found_totals(sampler: Sampler) -> list[Total]:
    """The linear laws that hold at all times and densities, beyond those that are declared."""
    model, roles = sampler.model, sampler.model.roles
    if (size := len(model.variables)) > MOST_SEARCHED or roles.signed.all():
        return []
    changes = sampler.generic(scattered(model, size + 8))
    if not np.isfinite(changes).all():
        return []
    densities = np.flatnonzero(~roles.signed)
    sizes = np.linalg.svd(balanced := _balanced(changes[:, densities])[0], compute_uv=False)
    if sizes[-1] > _DEPENDENT * sizes[0]:
        return []
    null = np.linalg.svd(balanced, False)[2][sizes <= _DEPENDENT * sizes[0]]
    wide, found = sampler.generic(scattered(model, 2 * BATCH, _WIDE)), []
    known = np.array(weights_of(model))
    # With a pool of its own, such as a free nutrient, each law has positive weights.
    for support in _supports(null, np.argsort(roles.living[densities], kind="stable")):
        own, weights = densities[support], np.zeros(size)
        scaled, units = _balanced(changes[:, own])
        weights[own] = np.linalg.svd(scaled, False)[2][-1] / units
        weights /= weights[own[0]]
        is_plain = np.allclose(np.abs(weights[own]), 1, 1e-12, 0)
        left = _left_over(wide, weights.round() if is_plain else weights)
        both = np.vstack([known, weights])
        is_new = np.linalg.matrix_rank(_balanced(both)[0], 1e-9) == len(both)
        if is_new and left.max() < _WORST_ROUNDING and np.median(left) < _USUAL_ROUNDING:
            names, known = tuple(model.variables[i] for i in own), both
            fixed = tuple(weights[own].round().tolist()) if is_plain else None
            found.append(Total(names, fixed, declared=False))
    return found


def weights_of(model: Model) -> Any:
    """Total × variable. Those that were found follow the parameters, as a yield does."""
    rows = []
    for total in model.structure.totals:
        own = np.array([model.variables.index(name) for name in total.variables])
        if total.weights is None:
            values = list(_worked_out(model, own))
        else:
            values = [value_of(model, weight) for weight in total.weights]
        by_place = dict(zip(own.tolist(), values, strict=True))
        rows.append([by_place.get(i, 0.0) for i in range(len(model.variables))])
    return (jnp if is_traced(rows) else np).array(rows, float).reshape(-1, len(model.variables))


def _worked_out(model: Model, own: np.ndarray) -> Array:
    count, known = len(own) - 1, [False] * sum(map(eqx.is_array, jax.tree.leaves(model)))
    changes = evaluated(model, np.linspace(1, 2, count), scattered(model, count), known)[:, own]
    changes = jnp.asarray(changes) / (jnp.abs(changes).mean(axis=0) + 1e-30).max()
    return jnp.append(1, solve(changes[:, 1:], -changes[:, 0]).x)


def on_level(model: Model, x: Array, start: Array) -> Array:
    """A state near `x`, on its face, with the totals of `start`. It is NaN if there is none."""
    if not model.structure.totals:
        return x
    weights = jnp.asarray(weights_of(model))
    level = (weights * start).sum(axis=1)
    for row, value in zip(weights, level, strict=True):
        held = (row * x).sum()
        scalable = (row >= 0).all() & (held > 0)
        x = jnp.where(scalable & (row > 0), x * value / jnp.where(scalable, held, 1), x)

    def misses(x: Array) -> Array:
        gaps = jnp.abs(level - (weights * x).sum(axis=1))
        return (gaps > 1e-12 * jnp.abs(weights * x).sum(axis=1)).any()

    def corrected(x: Array) -> Array:
        change = least_change(weights * x, level - (weights * x).sum(axis=1))
        return x * (1 + change / jnp.maximum(1, 1.2 * jnp.abs(change).max()))

    x, _ = lax.while_loop(
        lambda now: misses(now[0]) & (now[1] < _MOST_CORRECTIONS),
        lambda now: (corrected(now[0]), now[1] + 1),
        (x, 0),
    )
    return jnp.where(misses(x), jnp.nan, corrected(x))  # the last step completes the derivative


def is_pulsed(model: Model, total: Total) -> bool:
    """Whether a pulse changes one of the variables that make up `total`."""
    pulsed = {name for pulse in model.pulses for name, _ in pulse.add + pulse.multiply}
    return not pulsed.isdisjoint((None, *total.variables))


def check_totals(member: Model, start: np.ndarray) -> None:
    """Refuse a declared total that changes, at states which have the totals of `start`."""
    totals, weights = member.structure.totals, weights_of(member)
    if np.linalg.matrix_rank(_balanced(weights)[0], 1e-9) < len(totals):
        raise InputError(
            f"One of the totals {'; '.join(map(str, totals))} follows from the others. Leave it "
            "out."
        )
    x = scattered(member, BATCH) * (np.abs(start).max() / scattered(member, 1).max() or 1)
    kept = [not is_pulsed(member, total) for total in totals]
    for _ in range(_MOST_CORRECTIONS * any(kept)):
        rows = weights[kept][:, None] * x
        change = least_change(rows, (weights[kept] @ start)[:, None] - rows.sum(axis=2))
        x = x * (1 + change / np.maximum(1, 1.2 * np.abs(change).max(axis=1, keepdims=True)))
    changes = evaluated(member, times_of_all_sizes(BATCH), x)
    changes = changes[np.isfinite(changes).all(axis=1)]
    for total, row, is_kept in zip(totals, weights, kept, strict=True):
        drift, terms = np.abs(changes @ row), np.abs(changes) @ np.abs(row)
        if (drift > _WORST_ROUNDING * (terms + terms.mean())).any():
            where = f"at its starting value of {row @ start:g}" if is_kept else "after a pulse"
            raise InputError(
                f"Model {member.name!r} does not conserve {total} {where}: it changes at a rate of "
                f"up to {drift.max():.3g}. Check the equations, the weights and the start, or "
                "leave it out of conserved."
            )
