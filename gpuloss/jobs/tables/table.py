"""An open table: its columns as values, and errors that name the file, row and column."""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuloss.domains import Real
from gpuloss.files import decode, read_bytes
from gpuloss.jobs import units
from gpuloss.jobs.tables.delimited import text_grids
from gpuloss.jobs.tables.grid import TEXT, Cells, Grid, as_mask
from gpuloss.jobs.tables.headers import Heading, find_header, folded
from gpuloss.jobs.tables.layout import Layout, Numbers
from gpuloss.jobs.tables.number_columns import read_numbers
from gpuloss.jobs.tables.numerals import Numerals, blanks
from gpuloss.jobs.tables.source import Source
from gpuloss.jobs.tables.totals import ends_in_total
from gpuloss_backends.errors import InputError

T = TypeVar("T")

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_SHOWN_CHARACTERS = 40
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
        self._cells: dict[int, Cells] = {}
        self._numerals: dict[str, Numerals] = {}
        if not self.rows.size:
            raise InputError(f"{self.place()} has no rows below its header")
        self._check_widths()
        if ends_in_total(self):
            self.rows, self._numerals = self.rows[:-1], {}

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
            self._cells[position] = self._body.column(position)
        return self._cells[position].take(slice(0, self.rows.size))

    def text(self, row: int, name: str) -> str:
        """Return a cell as it is written."""
        return self.cells(self.positions[name]).text[int(row)].as_py()

    # Errors

    def place(self, row: int | None = None, name: str | None = None) -> str:
        """Return the file, and the row and the column if given, for a message."""
        place = self._header.grid.place + ("" if row is None else f", row {self.rows[row]}")
        if name is None:
            return place
        return f"{place}, column {self.heading(name).text or self.positions[name] + 1!r}"

    def refusal(self, row: int, name: str, reason: str) -> InputError:
        """Return the error for a cell."""
        text = self.text(row, name)
        shown = text[:_SHOWN_CHARACTERS] + "..." * (len(text) > _SHOWN_CHARACTERS)
        cause = f"{shown!r} is not allowed: {reason}" if text else reason
        return InputError(f"{self.place(row, name)}: {cause}")

    def require(self, name: str, holds: np.ndarray, reason: str) -> None:
        """Refuse the first cell of a column for which `holds` is false."""
        if not holds.all():
            raise self.refusal(int(holds.argmin()), name, reason)

    def require_filled(self, name: str, blank: np.ndarray) -> None:
        """Refuse the first `blank` cell of a column."""
        self.require(name, ~blank, "the value is missing")

    def require_once(self, name: str, keys: np.ndarray, what: str) -> None:
        """Refuse the first row whose entry of `keys` an earlier row has too."""
        _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
        if first_rows.size < keys.size:
            row = int((first_rows[codes] != np.arange(keys.size)).argmax())
            earlier = self.rows[first_rows[codes[row]]]
            raise self.refusal(row, name, f"{what} appears twice, here and in row {earlier}")

    def _check_widths(self) -> None:
        """Refuse cells beyond the header in text, where they show that a row has slipped."""
        width = len(self.headings)
        if self.separator is not None and (beyond := self._body.widths > width).any():
            row = int(beyond.argmax())
            raise InputError(
                f"{self.place(row)}, column {self._body.widths[row]}: the header has only {width} "
                f"columns; give this one a header, or put cells that hold {self.separator!r} "
                "in quotation marks"
            )

    # Values

    def numerals(self, name: str) -> Numerals:
        """Return a column cut into digits and units."""
        if name not in self._numerals:
            self._numerals[name] = Numerals(self.cells(self.positions[name]))
        return self._numerals[name]

    def numbers(self, name: str, optional: bool = False) -> np.ndarray:
        """Return a column in fractions or money; NaN for the empty cells of an `optional` one."""
        column = self.layout.column(name)
        assert isinstance(column, Numbers)
        return read_numbers(self, name, column, optional)

    def blank(self, name: str) -> np.ndarray:
        """Return which cells of a column are empty, or say so."""
        return self.blank_at(self.positions[name])

    def blank_at(self, position: int) -> np.ndarray:
        """Return the same for any column of the file."""
        return blanks(self.cells(position).text)

    def holds_shares(self, position: int) -> bool:
        """Return whether any column of the file holds nothing but numbers from 0 to 1."""
        return bool(as_mask(pc.match_substring_regex(self.cells(position).text, _SHARE)).all())

    def labels(self, name: str) -> Labels:
        """Return a column of text, in which no cell may be empty."""
        text = self.cells(self.positions[name]).text
        is_plain = not as_mask(pc.match_substring_regex(text, r"[^ -~]|  ")).any()
        if not is_plain:
            text = pc.replace_substring_regex(text, r"\x1b\[[\d;]*m|[\x{200b}\x{feff}]", "")
            text = pc.replace_substring_regex(text, r"[\p{Z}\p{Cc}]+", " ")
            text = pc.utf8_trim_whitespace(text)
        self.require_filled(name, as_mask(pc.equal(text, "")))
        is_error = as_mask(pc.match_substring_regex(text, _SPREADSHEET_ERROR))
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
        codes, values = encoded.indices.to_numpy(), []
        for code, text in enumerate(_as_list(encoded.dictionary)):
            try:
                values.append(parse(text))
            except ValueError as error:
                raise self.refusal(int((codes == code).argmax()), name, str(error)) from None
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
        if not domain._contains(time):
            raise ValueError(
                f'in years it must be {domain._allowed()}; write "6M", "90D" or "2012-03-20" for '
                "months, days or a date"
            )
        return time

    def _date_parser(self) -> Callable[[str], datetime.date]:
        order = self.source.dates or self._proved_date_order()

        def parse(text: str) -> datetime.date:
            try:
                return units.date(text, order)
            except units.AmbiguousDateError as error:
                choice = 'set dates = "day-first" or dates = "month-first"'
                raise ValueError(f"{error}; {choice}") from None

        return parse

    def _proved_date_order(self) -> str | None:
        """Return the order that the table's dates prove; they may not prove both."""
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
