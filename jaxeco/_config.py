"""All that jaxeco changes for the whole process. JAXECO_CONFIGURE=0 leaves float64 off."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
from threadpoolctl import ThreadpoolController

_P = ParamSpec("_P")
_R = TypeVar("_R")


def configure() -> None:
    """Turn on float64, unless the user has chosen."""
    if os.environ.get("JAXECO_CONFIGURE") != "0" and "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by jit, vmap or autodiff, and so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_thread_pools = functools.cache(ThreadpoolController)
_limiting = threading.Lock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Leave BLAS's other threads asleep. Woken, they spin for 0.1 s on the cores of the kernels."""
    with contextlib.ExitStack() as stack:
        if _limiting.acquire(blocking=False):  # a second caller would restore the first one's limit
            stack.callback(_limiting.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


def double_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a public function in float64 even where the process has it turned off."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if jax.dtypes.canonicalize_dtype(float).itemsize == 8 or is_traced((args, kwargs)):
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper
