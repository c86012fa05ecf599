"""The cells of an xlsx workbook, as text. Formulas are never evaluated."""

import datetime
import io
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from .._errors import InputError, unknown_name
from ._text import too_large


def sheet_rows(
    data: bytes, name: str, sheet: str | None, limit: int
) -> Iterator[tuple[int, list[str], None]]:
    """The number and the cells of each row, of `sheet` or of the only sheet in use."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never reads a member past its declared size.
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise too_large(name, limit)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not data
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
        title = _choose(formulas, name, sheet)
        pairs = zip(_rows(values[title]), _rows(formulas[title]), strict=True)
        for number, (computed, written) in enumerate(pairs, 1):
            yield number, [_text(*pair) for pair in zip(computed, written, strict=True)], None
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(
            f"{name} is not a readable .xlsx workbook ({type(error).__name__}: {error!s:.100}). "
            "Save it again as .xlsx or as CSV."
        ) from None


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare too few rows
    rows: Iterator[tuple[Any, ...]] = sheet.iter_rows()
    return rows


def _choose(book: Any, name: str, sheet: str | None) -> str:
    titles: list[str] = [each.title for each in book.worksheets]
    if sheet is not None:
        for title in titles:
            if title.strip().casefold() == str(sheet).strip().casefold():
                return title
        raise unknown_name("sheet", sheet, titles, name)
    used = [t for t in titles if any(c.value is not None for row in _rows(book[t]) for c in row)]
    if len(used) > 1:
        raise InputError(
            f"{name} has several sheets ({', '.join(used)}). Choose one, as in sheet={used[0]!r}."
        )
    return (used or titles)[0]


def _text(computed: Any, written: Any) -> str:
    value = computed.value
    if value is None:
        # A formula that was saved without its value must not pass for a gap.
        unsaved = written.data_type == "f" and computed.data_type not in ("s", "str")
        return str(getattr(written.value, "text", written.value)) if unsaved else ""
    if isinstance(value, float):
        return StoredNumber(int(value) if value.is_integer() and abs(value) < 1e15 else value)
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return unicodedata.normalize("NFC", str(value).strip())


class StoredNumber(str):
    """A number that a workbook holds as one, so that its point is certainly a decimal point."""
