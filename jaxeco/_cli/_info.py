"""jaxeco info"""

import argparse
import platform
from importlib import metadata
from typing import Any

import jax

from .._compilation_cache import cache_folder
from .._version import __version__
from ._arguments import add_command

_EXTRAS = {"cluster": ("distributed", "zarr"), "bayes": ("numpyro", "arviz")}


def register(commands: Any) -> None:
    summary = "show versions, devices and the settings in force"
    add_command(commands, "info", summary, "jaxeco info").set_defaults(run=_run)


def _versions(*packages: str) -> str:
    try:
        return ", ".join(f"{package} {metadata.version(package)}" for package in packages)
    except metadata.PackageNotFoundError:
        return "not installed"


def _run(args: argparse.Namespace) -> None:
    from .._ensemble import allowed_cores
    from .._kernel import host_target, llvm_version

    target = host_target()
    facts = {
        "jaxeco": f"{__version__} on Python {platform.python_version()}",
        "libraries": _versions("jax", "jaxlib", "diffrax", "equinox", "llvmlite"),
        **{f"{extra} extra": _versions(*packages) for extra, packages in _EXTRAS.items()},
        "devices": ", ".join(f"{device.device_kind} {device.id}" for device in jax.local_devices()),
        "CPU cores": allowed_cores(),
        "float64 by default": "on" if jax.dtypes.canonicalize_dtype(float).itemsize == 8 else "off",
        "kernel target": f"{target}, by LLVM {llvm_version()}"
        if target
        else "none: all through XLA",
        "compilation cache": cache_folder(),
    }
    for name, value in facts.items():
        print(f"{name + ':':20}{value}")
