"""CSV, TSV and their kin."""

import csv
import functools
import io
import re
from collections.abc import Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from gpuloss.jobs.tables.grid import HEAD_ROWS, TEXT, Body, Grid, as_lists, body_of, check_size
from gpuloss_backends.errors import InputError

_SEPARATORS = (",", ";", "\t", "|")
# Stands in for the separator of a single column, in which a comma is part of a number.
_NO_SEPARATOR = "\x1f"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_CODE_FENCE = re.compile(r"(?m)^```\w* *$")
_HEAD_CHARACTERS = 2**21


def text_grids(place: str, text: str) -> list[Grid]:
    """Return the text as cut at each separator that it may have."""
    if "```" in text:
        text = _CODE_FENCE.sub("", text)
    text = text.rstrip("\x1a\n")  # DOS ends a file with Ctrl-Z
    check_size(place, rows=text.count("\n"))
    top = text[:_HEAD_CHARACTERS]
    separators = ["", *(separator for separator in _SEPARATORS if separator in top)]
    if stated := _SEPARATOR_LINE.match(text):
        separators, text = [stated[1]], text[stated.end() - 1 :]
    return [_grid(place, text, separator) for separator in separators]


def _grid(place: str, text: str, separator: str) -> Grid:
    delimiter = separator or _NO_SEPARATOR
    lines = io.StringIO(text[:_HEAD_CHARACTERS])
    head, starts = [], [0]
    try:
        for row in islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), HEAD_ROWS):
            head.append(_rejoined([cell.strip() for cell in row], delimiter))
            starts.append(lines.tell())
    except csv.Error:  # the body's reader names the row, if this is the right separator
        pass
    body = functools.partial(_body, place, text, delimiter, starts)
    return Grid(place, head, body, separator=separator)


def _rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Mend a header such as ``generator[0, 1]`` that was typed without quotes."""
    whole: list[str] = []
    for cell in cells:
        if whole and re.search(r"\[\d+$", whole[-1]) and re.match(r"\d+\]", cell):
            whole[-1] += f"{delimiter} {cell}"
        else:
            whole.append(cell)
    return whole


def _body(place: str, text: str, delimiter: str, starts: list[int], first: int) -> Body:
    text = text[starts[first] :]
    check_size(place, cells=text.count(delimiter) + text.count("\n"))
    if '"' in text:
        return body_of(as_lists(_quoted_rows(place, text, delimiter, first)), first + 1)
    lines = pc.split_pattern(pa.array([text], TEXT), "\n").flatten()
    return body_of(pc.split_pattern(lines, delimiter), first + 1)


def _quoted_rows(place: str, text: str, delimiter: str, rows_above: int) -> Iterator[list[str]]:
    if '" ' in text:
        text = re.sub(f'" +(?=[{re.escape(delimiter)}\n]|$)', '"', text)
    # Strict, or a quote that is never closed would swallow the rows below it.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    row_number = rows_above + 1
    try:
        for row in reader:
            yield row
            row_number += 1
    except csv.Error:
        raise InputError(
            f"{place}, row {row_number}: a quotation mark opens a cell and does not close it"
        ) from None
