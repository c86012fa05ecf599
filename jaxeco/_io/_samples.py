"""Tables whose columns are samples, as plate readers and sequencers write them."""

import dataclasses
from collections import Counter
from itertools import takewhile

from .._errors import InputError
from ._header import DEEPEST_HEADER, TOTALS, Columns, is_value, split_header
from ._numbers import GAPS, is_number
from ._table import Row, Table, key
from ._times import is_date, is_elapsed, names_time

_OF_TAXA = frozenset(
    {
        "otu id",
        "otu",
        "asv",
        "asv id",
        "feature id",
        "featureid",
        "taxon",
        "taxa",
        "species",
        "well",
    }
)


def as_columns(
    table: Table, transpose: bool | None, header: int | None, time: object
) -> tuple[Columns, list[int]]:
    """The table with a column a series, and the columns that only describe their samples."""
    if transpose is False or (transpose is None and header is not None):
        return split_header(table, header), []
    rows = sorted(table.rows[:DEEPEST_HEADER] + table.comments[:DEEPEST_HEADER])
    heads = [row for row in rows if len(_samples(row)) >= 2 - bool(transpose)]
    if header is not None:
        heads = [row for row in heads if row.number == header]
    named = [row for row in heads if _names_times(row, time)]
    if transpose:
        if not heads:
            raise InputError(
                f"{table.name}: found no row of times. Above the samples, add a row that begins "
                "with 'time', or leave out transpose."
            )
        return _turned(table, (named or [_row_of_names(table, rows, heads[0])])[0], time)
    if named and _has_series_below(table, named[0]):
        return _turned(table, named[0], time)
    if heads and key(heads[0].at(0)) in _OF_TAXA and _has_series_below(table, heads[0]):
        raise InputError(
            f"{table.name} seems to be transposed, with a column for each sample. If row "
            f"{heads[0].number} holds their times, give transpose=True. Or else add a row of them "
            "that begins with 'time'."
        )
    return split_header(table, header), []


def _samples(row: Row) -> list[int]:
    """The columns that hold values, if most do beyond the labels at the left."""
    values = [column for column in row.filled if column and is_value(row.cells[column])]
    beyond = [c for c in row.filled if values and c >= values[0] and key(row.cells[c]) not in GAPS]
    return values if 2 * len(values) > len(beyond) else []


def _label(row: Row) -> str:
    return next((cell for cell in reversed(row.cells[: _samples(row)[0]]) if cell), "")


def _names_times(row: Row, time: object) -> bool:
    if time is not None and key(time) in (key(_label(row)), key(_label(row).partition("(")[0])):
        return True
    spelled = all(is_date(row.cells[c]) or is_elapsed(row.cells[c]) for c in _samples(row))
    return time is None and not is_value(row.at(0)) and (spelled or names_time(_label(row)))


def _row_of_names(table: Table, rows: list[Row], first: Row) -> Row:
    """`first`, unless it is data under a row of names that are not times."""
    for row in rows[: rows.index(first)]:
        if all(map(row.at, _samples(first))):
            problem = "is no time. Above the samples, add a row that begins with 'time'."
            raise table.error(row, _samples(first)[0], "", problem)
    return first


def _has_series_below(table: Table, top: Row) -> bool:
    """Whether most rows have a name, and then numbers."""
    below, samples = [row for row in table.rows if row.number > top.number][:200], _samples(top)
    labels = [tuple(row.cells[: samples[0]]) for row in below]
    named = [label for label in labels if any(label) and not any(map(is_value, label))]
    numbers = sum(is_number(row.at(column)) for row in below for column in samples[:20])
    is_dense = 3 * numbers >= len(below) * len(samples[:20]) > 0
    return is_dense and 2 * len(named) > len(below)


def _turned(table: Table, times: Row, time: object) -> tuple[Columns, list[int]]:
    first, last = _samples(times)[0], _samples(times)[-1]
    above = [row for row in table.rows if row.number < times.number]
    below = [row for row in table.rows if row.number > times.number]
    describing = [row for row in above if row.at(0) and sum(map(bool, row.cells[first:])) > 1]
    table.leave_out([row for row in above if row not in describing], "above the header")
    totals = list(takewhile(lambda row: key(row.at(row.filled[0])) in TOTALS, reversed(below)))
    table.leave_out(totals[::-1], "a summary of the data")
    below = below[: len(below) - len(totals)]
    if not below:
        raise InputError(f"{table.name} has times in row {times.number}, but no data below them.")
    naming = max(range(first), key=lambda column: len({row.at(column) for row in below} - {""}))
    aside = {c for row in below for c in row.filled if c != naming and not first <= c <= last}
    if aside:
        listed = ", ".join(str(column + 1) for column in sorted(aside)[:8])
        table.notes.append(f"Left out column {listed}: not a sample.")
    clock = _label(times) if time is not None or names_time(_label(times)) else "time"
    lines = [[row.at(0), *_filled_on(row, first, last)] for row in describing]
    lines.append([clock, *times.cells[first : last + 1]])
    lines += [[row.at(naming), *map(row.at, range(first, last + 1))] for row in below]
    numbers = [naming + 1, *range(first + 1, last + 2)]
    rows = [Row(n, list(cells)) for n, cells in zip(numbers, zip(*lines, strict=True), strict=True)]
    turned = dataclasses.replace(
        table,
        rows=[row for row in rows if row.filled],
        comments=[],
        turned_from=[row.number for row in (*describing, times, *below)],
    )
    counts = Counter(row.at(naming) for row in below)
    for row in below:
        if not row.at(naming):
            raise table.error(row, naming, "", "names no series. Fill it in.")
        if counts[row.at(naming)] > 1:
            raise table.error(
                row,
                naming,
                "",
                "names two rows. Rename one or, if they are of two subjects, give each subject its "
                "own columns, under a row that names it.",
            )
    return split_header(turned, naming + 1), list(range(len(describing)))


def _filled_on(row: Row, first: int, last: int) -> list[str]:
    """A merged cell is saved once, in the first of its columns."""
    cells = [row.at(first)]
    for column in range(first + 1, last + 1):
        cells.append(row.at(column) or cells[-1])
    return cells
