"""Run the reproductions, print each computed value beside its reference, and save the figures."""

import argparse
import difflib
import importlib
import pkgutil
import sys
import tempfile
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

_DOTS_PER_INCH = 110
_LARGE_BYTES = 100_000


def names() -> list[str]:
    """The experiments: every public module of this folder but the report."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(
        m.name for m in modules if not (m.ispkg or m.name[0] == "_" or m.name == "report")
    )


def _shrink(file: Path) -> None:
    """Keep a busy figure small enough for the docs, by reducing it to 256 colours."""
    from PIL import Image

    if file.stat().st_size > _LARGE_BYTES:
        with Image.open(file) as image:
            reduced = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        reduced.save(file, optimize=True)


def _passes(name: str, quick: bool, figures: Path) -> bool:
    import matplotlib.pyplot as plt

    from .report import table

    started = time.perf_counter()
    module = importlib.import_module(f"{__package__}.{name}")
    title = (module.__doc__ or "").strip().partition("\n")[0]
    print(f"\n{name}: {title}", flush=True)
    outcome = module.run(quick)
    print(table(outcome.checks))
    file = figures / f"{name}.png"
    outcome.figure.savefig(file, dpi=_DOTS_PER_INCH)
    _shrink(file)
    plt.close("all")
    print(f"Drew {file} in {time.perf_counter() - started:.1f} s.", flush=True)
    return bool(outcome.checks) and all(check.passed for check in outcome.checks)


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if every value agrees with its reference, and 1 if not."""
    known = names()
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default all: {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="use coarser grids and fewer runs")
    parser.add_argument(
        "--figures", type=Path, default="figures", metavar="DIR", help="default %(default)s"
    )
    options = parser.parse_intermixed_args(arguments)
    for name in options.names:
        if name not in known:
            hint = "".join(
                f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, known, 1)
            )
            parser.error(f"unknown experiment {name!r}.{hint} Choose from: {', '.join(known)}.")
    try:
        options.figures.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=options.figures).close()
    except OSError as error:
        parser.error(f"--figures: cannot write in {options.figures}: {error.strerror}.")

    import matplotlib

    matplotlib.use("Agg")
    chosen, missed = options.names or known, []
    for name in chosen:
        try:
            passed = _passes(name, options.quick, options.figures)
        except Exception:  # one broken experiment must not hide the others' results
            traceback.print_exc()
            passed = False
        if not passed:
            missed.append(name)
    print(
        f"\n{len(chosen) - len(missed)} of {len(chosen)} experiments agree with their references."
    )
    if missed:
        print(f"Missed: {', '.join(missed)}.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
