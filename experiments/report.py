"""What an experiment returns, and how it is printed."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Check:
    """A computed value beside its reference.

    Numbers, and arrays of them, must agree within the absolute `tolerance`. Anything else must be
    equal.
    """

    label: str
    computed: Any
    reference: Any
    tolerance: float = 0.0

    @property
    def passed(self) -> bool:
        computed, reference = _numbers(self.computed), _numbers(self.reference)
        if computed is None or reference is None:
            return bool(np.all(self.computed == self.reference))
        if computed.size == 0 or reference.shape not in ((), computed.shape):
            return computed.shape == reference.shape
        return bool(np.isclose(computed, reference, rtol=0, atol=self.tolerance).all())


@dataclass(frozen=True)
class Outcome:
    """An experiment's figure and its checks."""

    figure: Figure
    checks: Sequence[Check]


def _numbers(value: Any) -> np.ndarray | None:
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        return None
    return array if array.dtype.kind in "fiuc" else None


def _shown(value: Any) -> str:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(_shown, value))) + "}"
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(_shown, value)) + ")"
    array = _numbers(value)
    if array is None:
        return str(value)
    return _shown(array.tolist()) if array.ndim else f"{array.item():.7g}"


def table(checks: Sequence[Check]) -> str:
    """The checks in aligned columns, one a line."""
    rows = [("", "quantity", "computed", "reference", "within")]
    for check in checks:
        mark = "ok" if check.passed else "MISS"
        within = f"{check.tolerance:g}" if check.tolerance else ""
        rows.append((mark, check.label, _shown(check.computed), _shown(check.reference), within))
    widths = [min(48, max(map(len, column))) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
