"""Calling LAPACK from batched code."""

from collections.abc import Callable
from typing import Any

import jax


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which vmap turns into a loop on a CPU and still batches on a GPU.

    Given a batch, jaxlib's CPU kernels hand it to XLA's thread pool and wait. When every thread of
    that pool is in such a call, as in an ensemble, they all wait for ever.
    """
    looped = jax.custom_batching.sequential_vmap(function)
    return lambda *arrays: jax.lax.platform_dependent(*arrays, cpu=looped, default=function)
