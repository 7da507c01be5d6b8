"""Excel workbooks."""

import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import openpyxl

from gpuloss.jobs.tables.grid import (
    HEAD_ROWS,
    Body,
    Grid,
    as_lists,
    body_of,
    check_size,
    check_unpacked,
)
from gpuloss_backends.errors import InputError, located, unknown_name

MAX_UNPACKED_BYTES = 512 * 2**20

_PROLOGUE_BYTES = 2**16
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_SHOWN_UNIT = re.compile(r"%|bp")


def workbook_grids(place: str, data: bytes, sheet: str | None) -> list[Grid]:
    """Return the sheet that is named, or else all that are visible."""
    with _reading(place):
        _check_archive(place, data)
        book = _Workbook(data)
        sheets = {page.title: page for page in book.formulas.worksheets}
        if sheet is None:
            titles = [title for title, page in sheets.items() if page.sheet_state == "visible"]
        else:
            titles = [title for title in sheets if title.strip().lower() == sheet.strip().lower()]
            if not titles:
                with located(place):
                    raise unknown_name("sheet", sheet, sheets)
        return [_grid(f"{place}, sheet {title!r}", book, title) for title in titles]


@contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{place} is not an xlsx workbook, or is damaged ({error}); save it as xlsx or CSV"
        ) from None


def _check_archive(place: str, data: bytes) -> None:
    """Refuse what unpacks past the limit. zipfile reads no more of a part than its stated size."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(part.file_size for part in archive.infolist())
        check_unpacked(place, size, MAX_UNPACKED_BYTES, "; save the table as CSV or Parquet")
        for part in archive.infolist():
            with archive.open(part) as content:
                if part.filename.endswith(".xml") and b"<!ENTITY" in content.read(_PROLOGUE_BYTES):
                    raise InputError(f"{place} defines XML entities, which no spreadsheet does")


class _Workbook:
    """A workbook's cells. openpyxl gives either formulas or their results, so it may take two."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.formulas = self._load(data_only=False)

    @functools.cached_property
    def results(self) -> Any:
        return self._load(data_only=True)

    def _load(self, data_only: bool) -> Any:
        stream = io.BytesIO(self._data)
        return openpyxl.load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)

    def rows(self, title: str) -> Iterator[list[tuple[str, bool]]]:
        """Yield each cell's text, and whether it is stored as a number."""
        results: Iterator[tuple[int, Any]] | None = None
        for number, row in enumerate(_rows(self.formulas[title])):
            if any(cell.data_type == "f" for cell in row):
                results = results or enumerate(_rows(self.results[title]))
                saved = next(cells for index, cells in results if index == number)
                # A formula that was never calculated must not pass for an empty cell.
                row = [
                    cell if result.value is None and result.data_type == "n" else result
                    for cell, result in zip(row, saved, strict=True)
                ]
            cells = [_content(cell) for cell in row]
            while cells and not cells[-1][0]:
                cells.pop()
            yield cells


def _rows(page: Any) -> Any:
    page.reset_dimensions()  # some programs state them wrongly, which would cut rows off
    return page.iter_rows()


def _content(cell: Any) -> tuple[str, bool]:
    value = cell.value
    if type(value) not in (int, float):
        return "" if value is None else str(value).strip(), False
    is_scaled, unit = _format_unit(cell.number_format)
    return (f"{Decimal(repr(value)).scaleb(2):f}" if is_scaled else repr(value)) + unit, True


@functools.lru_cache(maxsize=256)
def _format_unit(number_format: str) -> tuple[bool, str]:
    """Return whether a format shows 100 times the number, and the unit that it shows."""
    if "%" in _LITERAL.sub("", number_format):
        return True, "%"
    shown = _SHOWN_UNIT.search(re.sub(r"_.|\\|\[[^\]]*\]", "", number_format.lower()))
    return False, shown[0] if shown else ""


def _grid(place: str, book: _Workbook, title: str) -> Grid:
    head = [[text for text, _ in row] for row in islice(book.rows(title), HEAD_ROWS)]
    return Grid(place, head, functools.partial(_body, place, book, title), sheet=title)


def _body(place: str, book: _Workbook, title: str, first: int) -> Body:
    stored = bytearray()

    def texts() -> Iterator[list[str]]:
        for count, row in enumerate(islice(book.rows(title), first, None), 1):
            stored.extend(is_number for _, is_number in row)
            check_size(place, rows=count, columns=len(row), cells=len(stored))
            yield [text for text, _ in row]

    with _reading(place):
        lists = as_lists(texts())
    return body_of(lists, first + 1, np.frombuffer(stored, dtype=bool))
