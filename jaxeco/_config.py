"""The process-wide settings that importing jaxeco makes. JAXECO_CONFIGURE=0 turns them off."""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jaxlib.version

from ._errors import warn

_P = ParamSpec("_P")
_R = TypeVar("_R")

_FLAG = "--xla_backend_extra_options"
# They compile a whole stepping loop into one CPU kernel. XLA reads them only from the
# environment, and only before its backend starts.
XLA_OPTIONS = {
    "xla_cpu_small_while_loop_byte_threshold": "1000000000",
    "xla_cpu_use_multi_output_fusion": "true",
    "xla_cpu_disable_loop_unrolling": "true",
}
# An option that LLVM or XLA does not know is fatal, so these go only to releases that have them.
_CHECKED_RELEASE = tuple(map(int, jaxlib.version.__version__.split(".")[:2])) <= (0, 12)
if _CHECKED_RELEASE:  # or a loop with many arrays is left scalar
    XLA_OPTIONS["-vectorize-memory-check-threshold"] = "4000"
CPU_COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512} if _CHECKED_RELEASE else {}
"""For the programs of ensembles. It lets them use AVX-512 where the processor has it."""

_TOO_LATE = "off: JAX computed something before jaxeco was imported"
_tuning = "off: JAXECO_CONFIGURE=0"


def configure() -> None:
    """Turn on float64 and the XLA options, leaving alone whatever the user has set."""
    global _tuning
    if os.environ.get("JAXECO_CONFIGURE") == "0":
        return
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    if _backend_has_started():
        _tuning = _TOO_LATE
        return
    os.environ["XLA_FLAGS"] = with_xla_options(os.environ.get("XLA_FLAGS", ""))
    _tuning = "on"


def tuning() -> str:
    """'on' if the XLA options are in force, or else 'off' and the reason."""
    return _tuning


def warn_if_tuning_came_late() -> None:
    """Say why a large run on a CPU is about to be several times slower than it could be."""
    if (
        _tuning == _TOO_LATE
        and _FLAG not in os.environ.get("XLA_FLAGS", "")
        and jax.default_backend() == "cpu"
    ):
        warn(
            "JAX computed something before jaxeco was imported, so jaxeco's XLA options are not in "
            "force and this run will be several times slower. Restart, and import jaxeco first."
        )


def with_xla_options(flags: str) -> str:
    """`flags` with those of our options added that it does not set itself."""
    words = flags.split()
    given = [word.partition("=")[2].strip("\"'") for word in words if word.startswith(_FLAG + "=")]
    theirs = [option for option in ",".join(given).split(",") if option]
    taken = {option.partition("=")[0] for option in theirs}
    ours = [f"{name}={value}" for name, value in XLA_OPTIONS.items() if name not in taken]
    others = [word for word in words if not word.startswith(_FLAG + "=")]
    return " ".join([*others, f"{_FLAG}={','.join(theirs + ours)}"])


def _backend_has_started() -> bool:
    try:
        from jax._src.xla_bridge import backends_are_initialized
    except ImportError:  # JAX has no public way to ask
        return False
    return backends_are_initialized()


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by jit, vmap or autodiff, and so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def double_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a public function in float64 even where the process has it turned off."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if jax.dtypes.canonicalize_dtype(float).itemsize == 8 or is_traced((args, kwargs)):
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper
