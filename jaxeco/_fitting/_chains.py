"""Markov chains of NumPyro's No-U-Turn kernel, one to a core.

NumPyro's own driver would run them one after another, or under vmap, where each waits for the
longest tree.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import hmc

from .._ensemble import Chunk, Ensemble, in_order, stream

_STEPS_A_CALL = 20  # a call cannot be interrupted
_LARGEST_DENSE_MASS = 30


def run_chains(
    potential: Callable[[Array], Array],
    size: int,
    draws: int,
    warmup: int,
    chains: int,
    seed: int,
    progress: bool | None,
) -> dict[str, np.ndarray]:
    """The `position` of each chain × draw, from standard normal starts, and ArviZ's statistics."""
    initialise, transition = hmc(potential, algo="NUTS")

    @jax.jit
    def start(position: Array, key: Array) -> Any:
        dense = size <= _LARGEST_DENSE_MASS
        return initialise(position, warmup, dense_mass=dense, target_accept_prob=0.85, rng_key=key)

    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = transition(state)
        return state, {
            "position": state.z,
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }

    rng, states = np.random.default_rng(seed), []
    for key in jax.random.split(jax.random.key(seed), chains):
        position = rng.standard_normal(size)
        for shrunk in (position, position / 4, position / 64, 0 * position):
            if np.isfinite((state := start(shrunk, key)).potential_energy):
                break
        states.append(state)
    steps = jax.jit(lambda state: lax.scan(step, state, length=_STEPS_A_CALL))
    advance = steps.lower(states[0]).compile()

    def chain(state: Any, chunk: Chunk) -> dict[str, np.ndarray]:
        parts = []
        for _ in range(0, warmup + draws, _STEPS_A_CALL):
            if chunk.stop.is_set():
                raise InterruptedError("The run was stopped.")
            state, part = advance(state)
            parts.append(jax.device_get(part))
        return jax.tree.map(lambda *v: np.concatenate(v)[warmup : warmup + draws], *parts)

    def task(chunk: Chunk) -> dict[str, np.ndarray]:
        return jax.tree.map(lambda *v: np.stack(v), *(chain(states[i], chunk) for i in chunk.index))

    return in_order(stream(task, Ensemble.counting(chains), block=1, progress=progress))
