"""Tables on the host: arrays by name, with one leading entry a row."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._store import Table


def take(table: Table, which: Any) -> Table:
    """The rows that a mask selects or that positions list."""
    return {name: values[which] for name, values in table.items()}


def stacked(tables: Iterable[Table]) -> Table:
    """The rows of all tables, in the columns of the first."""
    tables = list(tables)
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def overwrite(table: Table, which: Any, again: Mapping[str, Any]) -> None:
    """Put some rows that were computed again in their places."""
    for name, values in table.items():
        values[which] = again[name]


def in_order(finished: Iterable[tuple[range, Table]]) -> Table:
    """The results of a stream, joined in the order of their members."""
    return stacked(part for _, part in sorted(finished, key=lambda pair: pair[0].start))
