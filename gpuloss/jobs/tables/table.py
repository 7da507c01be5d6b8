"""An open table: its columns as values, and errors that name the file, row and column."""

import copy
import datetime
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuloss.display import shortened
from gpuloss.domains import Real
from gpuloss.files import decode, read_bytes
from gpuloss.jobs import units
from gpuloss.jobs.tables.delimited import text_grids
from gpuloss.jobs.tables.grid import TEXT, Cells, Grid, as_mask, matches
from gpuloss.jobs.tables.headers import Heading, find_header, folded
from gpuloss.jobs.tables.layout import Layout, Numbers
from gpuloss.jobs.tables.number_columns import read_numbers
from gpuloss.jobs.tables.numerals import Numerals, blanks
from gpuloss.jobs.tables.source import Source
from gpuloss.jobs.tables.totals import ends_in_total
from gpuloss_backends.errors import InputError

T = TypeVar("T")

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_TIME = re.compile(r"(?!\d{8})[-+]?\d*(?:[.,]\d*)?(?:e[-+]?\d+)?\s*[a-z]*|o/n")
_SHARE = r"^(?:0?[.,]\d+|[01](?:[.,]0*)?|[\d.,]+ ?%|[\d.,]+[eE]-\d+)$"
_SPREADSHEET_ERROR = r"^#(?:N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)"


class Labels(NamedTuple):
    """A column of text. Letter case, kinds of space and a final full stop make no difference.

    Attributes
    ----------
    distinct : list of str
        In order of first appearance, as first written.
    codes : numpy.ndarray of int, shape (rows,)
        Each row's index into `distinct`.
    first_rows : numpy.ndarray of int, shape (distinct,)
    """

    distinct: list[str]
    codes: np.ndarray
    first_rows: np.ndarray


class _CellError(InputError):
    """Cells that are wrong each on its own, which casts no doubt on other rows."""

    rows: np.ndarray
    explain: Callable[[int], InputError]


def _grids(source: Source) -> list[Grid]:
    place, data = str(source.path), read_bytes(source.path)
    if data.startswith(b"PK\x03\x04"):
        from gpuloss.jobs.tables.workbook import workbook_grids

        return workbook_grids(place, data, source.sheet)
    if data.startswith(_OLD_OFFICE):
        raise InputError(f"{place} is an old xls file, or has a password; save it as xlsx or CSV")
    if source.sheet is not None:
        raise InputError(f"{place} is not an xlsx workbook, so it has no sheet {source.sheet!r}")
    if data.startswith(b"PAR1") and b"\0" in data:
        from gpuloss.jobs.tables.parquet import parquet_grid

        return [parquet_grid(place, data)]
    return text_grids(place, decode(data, place))


class Table:
    """The rows of a file, with its columns under our names. ``name in table`` tests for one.

    Attributes
    ----------
    source : Source
    layout : Layout
    rows : numpy.ndarray of int
        The file's number for each row. Methods take an index into this.
    units : dict
        The source's, by our names.
    separator : str or None
        Of a text file.
    """

    def __init__(self, source: Source, layout: Layout) -> None:
        self.source, self.layout = source, layout
        self._header, self.units = find_header(_grids(source), source, layout)
        self.separator = self._header.grid.separator
        self._body = self._header.grid.body(self._header.first_row)
        self.rows = self._body.rows
        self._kept: np.ndarray | None = None
        self._cells: dict[int, Cells] = {}
        self._numerals: dict[str, Numerals] = {}
        if not self.rows.size:
            raise InputError(f"{self.place()} has no rows below its header")
        self._check_widths()
        if ends_in_total(self):
            self._keep(np.arange(self.rows.size - 1))

    def __contains__(self, name: str) -> bool:
        return name in self._header.positions

    @property
    def positions(self) -> dict[str, int]:
        """Where each of our columns is, from left to right."""
        return self._header.positions

    @property
    def headings(self) -> list[Heading]:
        """The whole header."""
        return self._header.headings

    def heading(self, name: str) -> Heading:
        """Return the file's heading of one of our columns."""
        return self.headings[self.positions[name]]

    def family(self) -> list[str]:
        """Return our names of the columns of the layout's family."""
        return [name for name in self.positions if name not in self.layout.columns]

    def number_columns(self) -> list[str]:
        """Return our names of the columns of numbers."""
        return [name for name in self.positions if isinstance(self.layout.column(name), Numbers)]

    def unread(self) -> list[int]:
        """Return the positions of the columns that are none of ours."""
        return sorted(set(range(len(self.headings))) - set(self.positions.values()))

    def cells(self, position: int) -> Cells:
        """Return any column of the file."""
        if position not in self._cells:
            whole = self._body.column(position)
            self._cells[position] = whole if self._kept is None else whole.take(self._kept)
        return self._cells[position]

    def text(self, row: int, name: str) -> str:
        """Return a cell as it is written."""
        return self.cells(self.positions[name]).text[int(row)].as_py()

    def empty_rows(self) -> np.ndarray:
        """Return the file's numbers of the empty rows between the header and the last row."""
        first = 1 if self._header.grid.has_schema else self._header.first_row + 1
        return np.setdiff1d(np.arange(first, self.rows[-1]), self.rows, assume_unique=True)

    def _keep(self, rows: np.ndarray) -> None:
        self._kept = rows if self._kept is None else self._kept[rows]
        self.rows, self._cells, self._numerals = self.rows[rows], {}, {}

    # Errors

    def sifted(self, read: Callable[["Table"], T]) -> tuple[T, np.ndarray, dict[int, str]]:
        """Return `read` of the rows without faulty cells, those rows, and each other's fault.

        A fault that may affect a whole column, or that leaves no row, is still raised.
        """
        table, rows = self, np.arange(self.rows.size)
        faults: dict[int, str] = {}
        while True:
            try:
                return read(table), rows, faults
            except _CellError as error:
                if error.rows.size == rows.size:
                    raise
                faults |= {int(rows[row]): str(error.explain(row)) for row in error.rows}
                sound = np.delete(np.arange(rows.size), error.rows)
            table, rows = copy.copy(table), rows[sound]
            table._keep(sound)

    def place(self, row: int | None = None, column: str | int | None = None) -> str:
        """Return the file for a message, and any row, and column by our name or its position."""
        place = self._header.grid.place + ("" if row is None else f", row {self.rows[row]}")
        if column is None:
            return place
        position = self.positions[column] if isinstance(column, str) else column
        text = self.headings[position].text if position < len(self.headings) else ""
        return f"{place}, column {text or position + 1!r}"

    def refusal(self, row: int, name: str, reason: str) -> InputError:
        """Return the error for a cell."""
        text = self.text(row, name)
        cause = f"{shortened(text, 40)!r} is not allowed: {reason}" if text else reason
        return InputError(f"{self.place(row, name)}: {cause}")

    def require(self, name: str, holds: np.ndarray, reason: str | Callable[[int], str]) -> None:
        """Refuse the cells for which `holds` is false, naming the first; `sifted` omits them."""

        def explain(row: int) -> InputError:
            return self.refusal(row, name, reason if isinstance(reason, str) else reason(row))

        if (rows := np.flatnonzero(~holds)).size:
            error = _CellError(str(explain(rows[0])))
            error.rows, error.explain = rows, explain
            raise error

    def require_filled(self, name: str, blank: np.ndarray) -> None:
        """Refuse the `blank` cells of a column."""
        self.require(name, ~blank, "the value is missing")

    def require_once(self, name: str, keys: np.ndarray, what: str) -> None:
        """Refuse the rows whose entry of `keys` an earlier row has too."""
        _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
        first = first_rows[codes]
        self.require(
            name,
            first == np.arange(keys.size),
            lambda row: f"{what} appears twice, here and in row {self.rows[first[row]]}",
        )

    def _check_widths(self) -> None:
        """Refuse cells beyond the header in text, where they show that a row has slipped."""
        width = len(self.headings)
        if self.separator is not None and (beyond := self._body.widths > width).any():
            row = int(beyond.argmax())
            raise InputError(
                f"{self.place(row, int(self._body.widths[row]) - 1)}: the header has only {width} "
                f"columns; give this one a header, or put cells that hold {self.separator!r} "
                "in quotation marks"
            )

    # Values

    def numerals(self, name: str) -> Numerals:
        """Return a column cut into digits and units."""
        if name not in self._numerals:
            self._numerals[name] = Numerals(self.cells(self.positions[name]))
        return self._numerals[name]

    def numbers(self, name: str, optional: bool = False, kind: Numbers | None = None) -> np.ndarray:
        """Return a column in fractions or money; NaN for the empty cells of an `optional` one.

        `kind` takes the place of the layout's declaration.
        """
        column = kind or self.layout.column(name)
        assert isinstance(column, Numbers)
        return read_numbers(self, name, column, optional)

    def blank(self, column: str | int) -> np.ndarray:
        """Return which cells of a column, by our name or its position, are empty or say so."""
        return blanks(
            self.cells(self.positions[column] if isinstance(column, str) else column).text
        )

    def holds_shares(self, position: int) -> bool:
        """Return whether any column of the file holds nothing but numbers from 0 to 1."""
        return bool(matches(self.cells(position).text, _SHARE).all())

    def labels(self, name: str) -> Labels:
        """Return a column of text, in which no cell may be empty."""
        text = self.cells(self.positions[name]).text
        is_plain = not matches(text, r"[^ -~]|  ").any()
        if not is_plain:
            text = pc.replace_substring_regex(text, r"\x1b\[[\d;]*m|[\x{200b}\x{feff}]", "")
            text = pc.replace_substring_regex(text, r"[\p{Z}\p{Cc}]+", " ")
            text = pc.utf8_trim_whitespace(text)
        self.require_filled(name, as_mask(pc.equal(text, "")))
        is_error = matches(text, _SPREADSHEET_ERROR)
        self.require(name, ~is_error, "it is a spreadsheet's error")
        keys = pc.ascii_lower(text) if is_plain else pa.array(map(folded, _as_list(text)), TEXT)
        codes = pc.utf8_rtrim(keys, ".").dictionary_encode().indices.to_numpy().astype(np.int64)
        # Codes are handed out in order of first appearance.
        first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        return Labels(_as_list(text.take(first_rows)), codes, first_rows)

    def parsed(self, name: str, parse: Callable[[str], T]) -> list[T]:
        """Return a column through `parse`, which raises `ValueError` with its reason."""
        self.require_filled(name, self.blank(name))
        encoded = self.cells(self.positions[name]).text.dictionary_encode()
        codes, values, reasons = encoded.indices.to_numpy(), {}, {}
        for code, text in enumerate(_as_list(encoded.dictionary)):
            try:
                values[code] = parse(text)
            except ValueError as error:
                reasons[code] = str(error)
        self.require(name, ~np.isin(codes, list(reasons)), lambda row: reasons[codes[row]])
        return [values[code] for code in codes.tolist()]

    def dates(self, name: str) -> list[datetime.date]:
        """Return a column of dates."""
        return self.parsed(name, self._date_parser())

    def years(self, name: str, domain: Real) -> list[float]:
        """Return a column of times such as 5, "5Y" or "6M", in years."""
        return self.parsed(name, lambda text: self._years(name, text, domain))

    def years_or_dates(self, name: str, domain: Real) -> list[float | datetime.date]:
        """Return a column in which each cell is a time or a date."""
        as_date = self._date_parser()

        def parse(text: str) -> float | datetime.date:
            if _TIME.fullmatch(text.lower()):
                return self._years(name, text, domain)
            return as_date(text)

        return self.parsed(name, parse)

    def _years(self, name: str, text: str, domain: Real) -> float:
        unit = self.heading(name).unit
        text = {"on": "1d", "o/n": "1d"}.get(text.lower(), text.lower())
        if unit in units.PER_YEAR and not text[-1].isalpha():
            text += unit
        if re.search(r"[.,]\d{3}\s*d", text):
            raise ValueError("write a number of days with no mark for thousands")
        time = units.years(text.replace(",", "."))
        if not domain.contains(time):
            raise ValueError(
                f'in years it must be {domain.allowed()}; write "6M", "90D" or "2012-03-20" for '
                "months, days or a date"
            )
        return time

    def _date_parser(self) -> Callable[[str], datetime.date]:
        order = self.source.dates or self._proved_date_order

        def parse(text: str) -> datetime.date:
            try:
                return units.date(text, order)
            except units.AmbiguousDateError as error:
                choice = 'set dates = "day-first" or dates = "month-first"'
                raise ValueError(f"{error}; {choice}") from None

        return parse

    @functools.cached_property
    def _proved_date_order(self) -> str | None:
        """The order that the table's dates prove; they may not prove both."""
        proofs: dict[str, str] = {}
        for name in (name for name in ("date", "maturity", "tenor") if name in self):
            text = self.cells(self.positions[name]).text
            for written in _as_list(text.unique()):
                if (order := units.date_order(written)) and order not in proofs:
                    row = pc.index(text, written).as_py()
                    if proofs:
                        other, place = next(iter(proofs.items()))
                        raise self.refusal(row, name, f"it is {order}, and {place} is {other}")
                    proofs[order] = f"{written!r} in row {self.rows[row]}"
        return next(iter(proofs), None)


def _as_list(text: Any) -> list[str]:
    return text.to_numpy(zero_copy_only=False).tolist()
