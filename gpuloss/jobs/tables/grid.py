"""What every format is turned into: cells of text, within the size limits."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuloss_backends.errors import InputError

MAX_ROWS = 5_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 50_000_000
HEAD_ROWS = 100
"""The header is among so many rows from the top."""

TEXT = pa.large_string()
_BLOCK_ROWS = 4096


class Cells(NamedTuple):
    """A column.

    Attributes
    ----------
    text : pyarrow array
        Trimmed, and ``""`` where a cell is empty.
    stored : numpy.ndarray of bool
        Where the file holds a number and not text, so that a point is surely a decimal point.
    """

    text: Any
    stored: np.ndarray

    def take(self, rows: np.ndarray) -> "Cells":
        """Return some of the rows."""
        return Cells(self.text.take(rows), self.stored[rows])


class Body(NamedTuple):
    """The rows below a header, without the empty ones.

    Attributes
    ----------
    rows : numpy.ndarray of int
        The number of each, as a spreadsheet shows it.
    column : callable
        Returns the cells at a position.
    widths : numpy.ndarray of int
        How many cells each row has, up to its last that is not empty.
    """

    rows: np.ndarray
    column: Callable[[int], Cells]
    widths: np.ndarray


class Grid(NamedTuple):
    """One way to see a file as rows and columns: a worksheet, or text cut at one separator.

    Attributes
    ----------
    place : str
        The file and the sheet, for messages.
    head : list of list of str
        The first rows, empty ones too.
    body : callable
        Reads the rows from an index into `head` on.
    sheet, separator : str or None
        The separator of text with a single column is ``""``.
    has_schema : bool
        Whether the format itself says that the first row is the header.
    """

    place: str
    head: list[list[str]]
    body: Callable[[int], Body]
    sheet: str | None = None
    separator: str | None = None
    has_schema: bool = False


def check_size(place: str, *, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Refuse a table that passes a size limit."""
    sizes = {"rows": (rows, MAX_ROWS), "columns": (columns, MAX_COLUMNS)}
    for what, (size, limit) in (sizes | {"cells": (cells, MAX_CELLS)}).items():
        if size > limit:
            raise InputError(f"{place} has more {what} than the limit of {limit:,}")


def check_unpacked(place: str, size: int, limit: int, advice: str = "") -> None:
    """Refuse a compressed file whose content passes a limit in bytes."""
    if size > limit:
        raise InputError(
            f"{place} unpacks to more than the limit of {limit // 2**20:,} MiB{advice}"
        )


def matches(text: Any, pattern: str) -> np.ndarray:
    """Return which cells of a pyarrow array hold a regular expression."""
    return as_mask(pc.match_substring_regex(text, pattern))


def as_lists(rows: Iterable[Sequence[str]]) -> Any:
    """Return rows as a pyarrow array of lists, keeping few Python objects alive at a time."""
    kind, remaining = pa.large_list(TEXT), iter(rows)
    blocks = iter(lambda: list(islice(remaining, _BLOCK_ROWS)), [])
    return pa.chunked_array([pa.array(block, kind) for block in blocks], kind).combine_chunks()


def as_mask(flags: Any) -> np.ndarray:
    """Return pyarrow booleans as NumPy's."""
    return np.asarray(flags.to_numpy(zero_copy_only=False), dtype=bool)


def body_of(lists: Any, first_row: int, stored: np.ndarray | None = None) -> Body:
    """Return the body whose rows are `lists` of any lengths; `stored` has a flag for each cell."""
    offsets = lists.offsets.to_numpy()
    flat = pc.utf8_trim_whitespace(lists.flatten())
    filled = np.flatnonzero(pc.binary_length(flat).to_numpy())
    filled_before = filled.searchsorted(offsets)
    kept = np.flatnonzero(np.diff(filled_before))
    starts = offsets[kept]
    widths = filled[filled_before[kept + 1] - 1] - starts + 1

    def column(position: int) -> Cells:
        absent = position >= widths
        index = np.where(absent, 0, starts + position)
        text = flat.take(pa.array(index, mask=absent)).fill_null("")
        return Cells(text, np.zeros_like(absent) if stored is None else stored[index] & ~absent)

    return Body(kept + first_row, column, widths)
