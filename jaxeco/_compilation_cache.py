"""Keeping compiled programs on disk, so that a later process starts sooner."""

import contextlib
import functools
import hashlib
import os
import tempfile
from pathlib import Path

import jax
import platformdirs

from ._errors import InputError

_MOST_BYTES = 1 << 30
_SECONDS_WORTH_KEEPING = 0.1

_trace_folder: Path | None = None


def cache_folder() -> Path:
    """JAXECO_CACHE_DIR if it is set, or else jaxeco's place in the user's cache folder."""
    chosen = os.environ.get("JAXECO_CACHE_DIR")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxeco", False)


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep what this process compiles, and reuse what earlier ones compiled.

    The `jaxeco` command does this by itself. A change to the model, to what it reads from closures
    and globals, or to jaxeco or JAX gives a new entry. The oldest entries beyond 1 GB are removed.
    ``JAX_ENABLE_COMPILATION_CACHE=false`` turns the cache off.

    Args:
        folder: Where to keep it: by default JAXECO_CACHE_DIR, or else the user's cache folder. It
            holds code that will be run, so nobody else should be able to write there. A cache
            folder already given to JAX stays in use for JAX's part.

    Returns:
        The folder, which is safe to delete when nothing is running.
    """
    from jax.experimental.compilation_cache import compilation_cache

    global _trace_folder
    root = (cache_folder() if folder is None else Path(folder).expanduser()).absolute()
    if not jax.config.values["jax_enable_compilation_cache"]:
        return root
    traced, compiled = root / "traced", root / "compiled"
    try:
        for path in (root, traced, compiled):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=traced).close()
    except OSError as error:
        raise InputError(
            f"folder: cannot keep a compilation cache in {str(root)!r}: {error.strerror}. "
            "Give another folder, or set JAXECO_CACHE_DIR."
        ) from None
    with contextlib.suppress(OSError):  # another process may be pruning too
        _prune([*traced.glob("*.export"), *compiled.glob("*-cache")])
    ours = _trace_folder and str(_trace_folder.with_name("compiled"))
    if jax.config.values["jax_compilation_cache_dir"] in (None, "", ours):
        jax.config.update("jax_compilation_cache_dir", str(compiled))
        compilation_cache.reset_cache()
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _SECONDS_WORTH_KEEPING)
    _trace_folder = traced
    source_digest()  # now, before a long session's edits make the files differ from what runs
    return root


def trace_folder() -> Path | None:
    """Where traced programs are kept, or None while the cache is off."""
    return _trace_folder


@functools.cache
def source_digest() -> str:
    """A digest of jaxeco's own code, which a checkout can change without changing its version."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _prune(entries: list[Path]) -> None:
    total = 0
    for entry in sorted(entries, key=lambda path: path.stat().st_mtime, reverse=True):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            entry.unlink()
