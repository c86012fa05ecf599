"""A column of times, written as numbers or as dates."""

import re
from datetime import datetime, timedelta

from .._errors import InputError
from ._numbers import Cell, is_number, number_in
from ._table import Table, key

_CLOCK = r"(?:[T, ]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}(?:([-/.])\d\d?\1\d\d?{_CLOCK}|[-/]\d\d)")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_CLOCK}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_NAMED_MONTH = re.compile(
    rf"(?:(?:{_DAY}[-/. ]*{_MONTH}|{_MONTH}[- ]{_DAY})[-/, ]+(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[-, ]+\d{{4}}){_CLOCK}",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SERIAL_DATES = (10_000, 80_000)  # its days from 1927 to 2119
_FIX = "Give each row a number or a date such as 2024-01-31, or start the row with # to skip it."


def is_date(text: str) -> bool:
    """Whether `text` has the form of a date with a year."""
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH))


def read_times(
    table: Table, cells: list[Cell], decimal: str, dayfirst: bool | None
) -> list[float] | list[datetime]:
    """The numbers or the dates of a column."""
    texts = [cell.text for cell in cells]
    if all(_COMPACT.fullmatch(text) for text in texts):
        return [_date(table, cell, False) for cell in cells]
    if sum(map(is_date, texts)) <= sum(map(is_number, texts)):
        numbers = [number_in(table, cell, decimal, _FIX) for cell in cells]
        if min(numbers) > _SERIAL_DATES[0] and max(numbers) < _SERIAL_DATES[1]:
            words = key(cells[0].label).split()
            if "date" in words:
                return [_SPREADSHEET_EPOCH + timedelta(days=number) for number in numbers]
            if "day" in words:
                table.notes.append(
                    f"Times such as {texts[0]} were kept as numbers. If they are a spreadsheet's "
                    "dates, name their column 'date'."
                )
        return numbers
    for cell in cells:
        if not is_date(cell.text):
            raise table.error(*cell, f"is not a date, as the other times are. {_FIX}")
    order = _day_comes_first(table, cells) if dayfirst is None else dayfirst
    dates = [_date(table, cell, order) for cell in cells]
    for cell, date in zip(cells, dates, strict=True):
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise table.error(*cell, "mixes times with and without a zone. Write them alike.")
    return dates


def _day_comes_first(table: Table, cells: list[Cell]) -> bool:
    fields = [
        (cell, int(match[1]), int(match[3]), match[4])
        for cell in cells
        if (match := _YEAR_LAST.fullmatch(cell.text))
    ]
    if not fields:
        return False
    cell, _, _, year = fields[0]
    if len(year) == 2 and len({f[3] for f in fields}) > len({f[1] for f in fields}):
        raise table.error(
            *cell,
            "may begin or end with its year. Write years in four digits or, if the year is last, "
            "give dayfirst=True or dayfirst=False.",
        )
    day_first = next((cell for cell, first, _, _ in fields if first > 12), None)
    month_first = next((cell for cell, _, second, _ in fields if second > 12), None)
    if day_first and month_first:
        raise table.error(
            *day_first,
            f"has the day first, but {month_first.text!r} in row {month_first.row.number} has the "
            "month first. Write all dates alike.",
        )
    doubtful = next((cell for cell, first, second, _ in fields if first != second), None)
    if doubtful and not (day_first or month_first):
        raise table.error(
            *doubtful, "may have the day or the month first. Give dayfirst=True or dayfirst=False."
        )
    return day_first is not None


def _date(table: Table, cell: Cell, dayfirst: bool) -> datetime:
    from dateutil import parser

    year_last = _YEAR_LAST.fullmatch(cell.text)
    year_first = _YEAR_FIRST.fullmatch(cell.text)
    try:
        date: datetime = parser.parse(
            cell.text, default=datetime(2000, 1, 1), dayfirst=bool(year_last) and dayfirst
        )
    except (ValueError, OverflowError):
        raise table.error(*cell, "is not a date in the calendar. Correct it.") from None
    # dateutil swaps day and month when that makes a date.
    if year_last and date.day != int(year_last[1 if dayfirst else 3]):
        raise table.error(*cell, f"is not a date with dayfirst={dayfirst}. Correct one of them.")
    if year_first and date.month != int(re.split(r"\D", cell.text)[1]):
        raise table.error(*cell, "is not a date of the form year-month-day. Correct it.")
    return date


def days_since(dates: list[datetime], origin: object) -> tuple[list[float], str]:
    """Days since `origin` or since the first of `dates`, and that moment in ISO form."""
    try:
        start = min(dates) if origin is None else datetime.fromisoformat(str(origin))
    except ValueError:
        raise InputError(f"origin must be a date such as '2024-01-31', not {origin!r}.") from None
    if start.tzinfo is None or dates[0].tzinfo is None:
        start = start.replace(tzinfo=dates[0].tzinfo)
    return [(date - start) / timedelta(days=1) for date in dates], start.isoformat()
