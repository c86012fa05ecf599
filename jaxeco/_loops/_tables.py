"""The exact tables of a web: feedback, adjoint and predictions."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from ._counting import (
    MOST_NODES_COUNTED,
    MOST_NODES_SUMMED,
    check_limit,
    minor_permanents,
    permanent,
    polynomial_and_adjoint,
    principal_permanents,
)
from ._links import Digraph


def by_response_and_input(digraph: Digraph, values: Any) -> pd.DataFrame:
    """A square table with a row for each response and a column for each input."""
    rows, columns = (pd.Index(digraph.names, name=name) for name in ("response", "input"))
    return pd.DataFrame(np.array(values), rows, columns)


def term_counts(net: int, known: int, total: int) -> dict[str, int]:
    """Split `total` terms, of which `known` have signs that add up to `net`."""
    positive, negative = (known + net) // 2, (known - net) // 2
    return {"positive": positive, "negative": negative, "unknown": total - known, "net": net}


def top_feedback(signs: np.ndarray, present: np.ndarray) -> dict[str, int]:
    """The terms of the feedback through all nodes of a web, which is -1 for no nodes."""
    total = permanent(present)
    known = total if (present == (signs != 0)).all() else permanent(signs != 0)
    return term_counts(-polynomial_and_adjoint(signs)[0][-1] if known else 0, known, total)


def feedback(digraph: Digraph) -> pd.DataFrame:
    check_limit(len(digraph), MOST_NODES_COUNTED, "feedback()")
    polynomial, _ = polynomial_and_adjoint(digraph.signs)
    total = principal_permanents(digraph.present)
    known = principal_permanents(digraph.signs != 0) if digraph.unknown.any() else total
    levels = pd.RangeIndex(1, len(digraph) + 1, name="level")
    table = pd.DataFrame([term_counts(-polynomial[k], known[k], total[k]) for k in levels], levels)
    table["total"] = total[1:]
    table["weighted"] = table["net"] / table["total"]
    return table


def adjoint(digraph: Digraph) -> np.ndarray:
    check_limit(len(digraph), MOST_NODES_SUMMED, "adjoint()")
    exact = polynomial_and_adjoint(digraph.signs)[1]
    return exact.astype(np.int64) if np.abs(exact).max() < 2**63 else exact


@functools.lru_cache(maxsize=16)
def _minor_terms(links: bytes, size: int) -> np.ndarray:
    return minor_permanents(np.frombuffer(links, bool).reshape(size, size))


def absolute_feedback(links: np.ndarray, what: str = "absolute_feedback()") -> np.ndarray:
    check_limit(len(links), MOST_NODES_COUNTED, what)
    return _minor_terms(links.tobytes(), len(links))


def weighted_predictions(digraph: Digraph) -> np.ndarray:
    total = absolute_feedback(digraph.present, "weighted_predictions()")
    return np.where(total > 0, adjoint(digraph) / np.maximum(total, 1), np.nan)


def predictions(digraph: Digraph) -> np.ndarray:
    total = absolute_feedback(digraph.present, "predictions()")
    net = adjoint(digraph)
    # A response whose terms all need an uncertain link may be none at all.
    agreed = (np.abs(net) == total) & (absolute_feedback(digraph.certain) > 0)
    top = top_feedback(digraph.signs, digraph.present)
    if not top["negative"] and not top["unknown"]:
        warn(
            "This web is never stable, since its feedback through all nodes has no negative "
            "term. Predictions assume a stable equilibrium, so these describe nothing."
        )
    return np.select([total == 0, agreed & (net > 0), agreed], ["0", "+", "-"], "?")
