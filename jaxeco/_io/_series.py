"""Time series from a spreadsheet."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from .._errors import InputError, unknown_name
from ._header import Columns, split_header
from ._numbers import GAPS, Cell, as_number, decimal_mark, is_number, number_in
from ._table import Row, key, read_table
from ._times import days_since, is_date, read_times

if TYPE_CHECKING:
    import pandas as pd

_TIME_WORDS = re.compile(
    r"\b(time|date|day|year|month|week|hour|minute|generation|datetime|timestamp|timepoint)s?\b"
    r"|^(t|yr|doy|zeit|datum|jahr|temps|jour|année|fecha|tiempo|día|año)$"
)
_NAME_WORDS = frozenset({"species", "variable", "name", "series", "taxon", "taxa", "state", "sp"})
_VALUE_WORDS = frozenset(
    {"value", "values", "count", "counts", "abundance", "density", "biomass", "n", "number"}
)
_REPLICATE_WORDS = frozenset({"replicate", "rep"})
_GROUP_WORDS = _REPLICATE_WORDS | {"site", "plot", "treatment", "flask", "run", "experiment"}
_FILL_VALUES = (-99.0, -999.0, -9999.0)
_FIX = "Correct it, list it in missing= if it marks a gap, or choose other columns with columns=."


def read_series(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    where: Mapping[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    names: str | None = None,
    values: str | None = None,
    missing: Sequence[Any] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    origin: Any = None,
    header: int | None = None,
    sheet: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """Read a CSV, TSV or xlsx file into a DataFrame indexed by time, with a column a series.

    The table may be wide (a column a series) or long (a column of names and one of values). The
    options are needed only where a file is ambiguous, and the error then names the one to give.
    Whatever is left out, such as a title or a column of notes, is named in a `JaxecoWarning`.
    A file may hold 50 MB after decompression, and 5 million cells.

    Args:
        time: The column of times. Columns are named in any letter case, with or without units.
        where: The rows to keep, as ``{"Treatment": "Mixture"}``. A list keeps several values.
        columns: The series to keep. The cells of other columns are not checked.
        names: In a long table, the column that names the series.
        values: In a long table, the column of values.
        missing: Marks of a gap besides empty cells, NA, NaN and the like, such as ``[-999]``.
        decimal: ``"."`` or ``","``. The other one, a space or an apostrophe separates thousands.
        dayfirst: Whether 01/02/2024 is in February.
        origin: The date that is time 0. It defaults to the first date kept.
        header: The number of the row of column names, counting from 1.
        sheet: The sheet of a workbook.
        delimiter: The character between cells.
        encoding: The encoding of a file that is not Unicode, such as ``"cp1250"``.

    Returns:
        Floats in order of time, with NaN for gaps. Repeated times stay, as replicates. Dates
        become days since `origin`. ``attrs`` holds ``units`` by column, ``origin``, and
        ``labels``: the columns of text that have one value throughout.
    """
    import pandas as pd

    table = read_table(path, sheet=sheet, encoding=encoding, delimiter=delimiter)
    data = split_header(table, header)
    gaps = GAPS | {key(mark) for mark in _listed(missing)}
    clock = _time_column(data) if time is None else data.find(time, "time")
    rows, selectors = _select(data, where)
    texts = {
        column: [text for row in rows if (text := row.at(column)).casefold() not in gaps]
        for column in data.names
        if column != clock
    }
    numeric = [c for c in texts if c not in selectors and _holds_numbers(data, c, texts[c])]
    wanted = None if columns is None else _listed(columns)
    long = _long_columns(data, texts, numeric, names, values, wanted)
    if long:
        series = [long[1]]
    else:
        series = numeric if wanted is None else [data.find(name, "columns") for name in wanted]
    if not series:
        raise InputError(
            f"{table.name} has no column of numbers besides {data.names[clock]!r}. Name a column "
            "in columns= to learn which of its cells is not a number."
        )
    every = (cell for column in (clock, *series) for cell in data.cells(column))
    mark = decimal_mark(table, every, decimal)
    # All rows, since those that `where` drops may be the ones that tell day from month.
    kept = {row.number for row in rows}
    timed = [c for c in data.cells(clock) if c.row.number in kept or is_date(c.text)]
    moments = zip(timed, read_times(table, timed, mark, dayfirst), strict=True)
    times: list[Any] = [moment for cell, moment in moments if cell.row.number in kept]
    units = {data.names[c]: data.units[c] for c in series if c in data.units}
    units |= {"time": data.units[clock]} if clock in data.units else {}
    start = None
    if isinstance(times[0], datetime):
        times, start = days_since(times, origin)
        units["time"] = "days"
    elif origin is not None:
        raise InputError(f"origin is for dates, but {data.names[clock]!r} holds numbers.")
    fills = {as_number(str(fill), ".") for fill in _listed(missing)}
    numbers = {
        data.names[c]: _numbers(data, data.cells(c, rows), mark, gaps, fills) for c in series
    }
    frame = pd.DataFrame(numbers, pd.Index(times, float, name="time"), dtype=float)
    rest = {c: found for c, found in texts.items() if c not in (*series, *(long or ()))}
    if long:
        frame = _widen(data, frame, rows, long[0], wanted)
    labels = {data.names[c]: found[0] for c, found in rest.items() if len(set(found)) == 1}
    varying = [c for c, found in rest.items() if len(set(found)) > 1 and c not in selectors]
    if wanted is None and varying:
        listed = ", ".join(repr(data.names[column]) for column in varying)
        table.notes.append(f"Left out column {listed}: not a series.")
    if frame.index.has_duplicates:
        groups = data.called(_GROUP_WORDS) + [c for c in varying if c not in numeric]
        replicates = [*data.called(_REPLICATE_WORDS), clock, *selectors, *(long or ())]
        _note_groups(data, {c: texts[c] for c in groups if c not in replicates})
    table.report()
    frame = frame.sort_index(kind="stable")
    frame.attrs = {"units": units, "origin": start, "labels": labels}
    return frame


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _time_column(data: Columns) -> int:
    words = {column: re.sub(r"[-.]", " ", key(name)) for column, name in data.names.items()}
    found = [c for c, name in words.items() if _TIME_WORDS.search(name) and " per " not in name]
    found = found or [c for c in data.names if is_date(data.rows[0].at(c))]
    if len(found) == 1:
        return found[0]
    options = [data.names[column] for column in found or data.names]
    raise InputError(
        f"{data.table.name}: cannot tell which column is time, of {', '.join(options[:12])}. "
        f"Name it, as in time={options[0]!r}."
    )


def _select(data: Columns, where: Mapping[str, Any] | None) -> tuple[list[Row], list[int]]:
    """The rows that `where` keeps, and the columns that it looks at."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where must be a dict such as {{'site': 'A'}}, not {where!r:.60}.")
    rows, selectors = data.rows, []
    for name, given in (where or {}).items():
        column = data.find(name, "where")
        present = dict.fromkeys(row.at(column) for row in rows)
        accepted: set[str] = set()
        for value in _listed(given):
            matching = _matching(value, present)
            if not matching:
                place = f"{data.table.name}, where"
                raise unknown_name(f"{data.names[column]} value", value, present, place)
            accepted |= matching
        rows = [row for row in rows if row.at(column) in accepted]
        if not rows:
            raise InputError(f"where lists no value for {name!r}. Give at least one.")
        selectors.append(column)
    return rows, selectors


def _matching(value: Any, texts: Iterable[str]) -> set[str]:
    """The texts that spell `value`. Letter case counts only if it tells two of them apart."""
    number = as_number(str(value), ".")
    if number is not None:
        readings = {text: as_number(text, "," if "," in text else ".") for text in texts}
        return {text for text, reading in readings.items() if reading == number}
    alike = {text for text in texts if key(text) == key(value)}
    return alike & {str(value)} or alike


def _holds_numbers(data: Columns, column: int, texts: list[str]) -> bool:
    """Whether a column is a series, perhaps with bad cells, and not text or row numbers."""
    if data.headings[column] == f"column {column + 1}":
        return False
    sample = texts[:: max(1, len(texts) // 500)]
    return 3 * sum(is_number(text) or text.startswith("=") for text in sample) >= len(sample)


def _long_columns(
    data: Columns,
    texts: dict[int, list[str]],
    numeric: list[int],
    names: str | None,
    values: str | None,
    wanted: list[str] | None,
) -> tuple[int, int] | None:
    """The columns of names and of values, or None for a wide table."""
    measured = [column for column in data.called(_VALUE_WORDS) if column in numeric]
    if names is not None:
        naming = [data.find(names, "names")]
    else:
        known = {key(label) for label in (*data.names.values(), *data.headings.values())}
        if values is None and wanted and all(key(name) in known for name in wanted):
            return None
        worded = [c for c in texts if c not in numeric]
        naming = [c for c in data.called(_NAME_WORDS) if c in worded or (c in texts and measured)]
        if not measured and values is None:  # one species throughout is a label of a wide table
            naming = [c for c in naming if len({row.at(c) for row in data.rows}) > 1]
        if not naming and (values is not None or (measured and len(numeric) == 1)):
            naming = [c for c in worded if 1 < len(set(texts[c])) <= len(texts[c]) / 2]
        if not naming and values is None:
            return None
    others = [column for column in numeric if column not in naming]
    holding = [data.find(values, "values")] if values is not None else measured or others
    if len(naming) != 1 or len(holding) != 1:
        raise InputError(
            f"{data.table.name} seems to be a long table, but which of its columns "
            f"({', '.join(data.names.values())}) name the series and hold the values is unclear. "
            "Give names= and values=, or columns= if it is wide."
        )
    return naming[0], holding[0]


def _numbers(
    data: Columns, cells: list[Cell], mark: str, gaps: frozenset[str], fills: set[float | None]
) -> list[float]:
    found = [
        math.nan if cell.text.casefold() in gaps else number_in(data.table, cell, mark, _FIX)
        for cell in cells
    ]
    found = [math.nan if value in fills else value for value in found]
    for fill in _FILL_VALUES:
        if fill in found:
            data.table.notes.append(
                f"{cells[0].label} holds {fill:g}. If that marks a gap, give missing=[{fill:g}]."
            )
    return found


def _widen(
    data: Columns,
    frame: "pd.DataFrame",
    rows: list[Row],
    naming: int,
    wanted: list[str] | None,
) -> "pd.DataFrame":
    """A column for each name. Repeats of a name at one time go to further rows."""
    import pandas as pd

    seen: Counter[Any] = Counter()
    wide: dict[Any, dict[str, float]] = {}
    spelled = _spellings(data, [row.at(naming) for row in rows], list(frame.index))
    spellings = dict.fromkeys(spelled.values())
    grouping = data.called(_GROUP_WORDS)
    for row, moment, value in zip(rows, frame.index, frame.iloc[:, 0], strict=True):
        name = spelled[row.at(naming)]
        if not name:
            raise data.table.error(row, naming, data.names[naming], "names no series. Fill it in.")
        group = (moment, *(row.at(column) for column in grouping if column != naming))
        wide.setdefault((*group, seen[group, name]), {})[name] = value
        seen[group, name] += 1
    chosen = list(spellings) if wanted is None else []
    for name in wanted or ():
        if not (matching := _matching(name, spellings)):
            raise unknown_name("series", name, spellings, f"{data.table.name}, columns")
        chosen += sorted(matching)
    index = pd.Index([group[0] for group in wide], float, name="time")
    return pd.DataFrame(list(wide.values()), index, chosen, float)


def _spellings(data: Columns, names: list[str], times: list[float]) -> dict[str, str]:
    """The series that each name means. Hare is hare, unless both are counted at one time."""
    counts = Counter((key(name), moment) for name, moment in set(zip(names, times, strict=True)))
    distinct = {alike for (alike, _), count in counts.items() if count > 1}
    first: dict[str, str] = {}
    meant = {
        name: name if key(name) in distinct else first.setdefault(key(name), name)
        for name in dict.fromkeys(names)
    }
    data.table.notes += [f"Read {name!r} as {to!r}." for name, to in meant.items() if name != to]
    return meant


def _note_groups(data: Columns, texts: dict[int, list[str]]) -> None:
    """Point to `where` if a column may tell apart the rows that share a time."""
    for column, found in texts.items():
        if 1 < len(set(found)) <= len(found) / 2:
            name = data.names[column]
            data.table.notes.append(
                f"Rows that differ in {name!r} share times, and so count as replicates. To keep "
                f"one group, give where={{{name!r}: {found[0]!r}}}."
            )
            return
