"""Rows of totals, which would count a whole book twice. There is also a company called Total."""

import re
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.jobs.tables.grid import matches
from gpuloss.jobs.tables.numerals import MARKS
from gpuloss_backends.errors import InputError

if TYPE_CHECKING:
    from gpuloss.jobs.tables.table import Table

_TOTAL = r"(?i)^(?:(?:grand |sub-?|portfolio )?totals?|sum|summe|gesamt|average|mean):?$"
_MAY_BE_A_NAME = ("total", "sum")
# The figures that are added up may have been rounded for show.
_ROUNDING = 1e-3


def ends_in_total(table: "Table") -> bool:
    """Return whether the last row is the sum of the others; refuse any other row of totals."""
    last, found = table.rows.size - 1, False
    for position in sorted({0, table.positions.get("name", 0), *_unread(table)}):
        text = table.cells(position).text
        rows = np.flatnonzero(matches(text, _TOTAL)).tolist()
        is_name = position == table.positions.get("name")
        if len(rows) > 1 and not is_name and position > 0:
            continue  # a category, such as the kind of a loss
        for row in rows:
            label, sums = text[row].as_py(), _sums_above(table, row)
            if row == last and sums and all(sums):
                found = True
            elif (row > 1 and any(sums)) or not (is_name and label.lower() in _MAY_BE_A_NAME):
                raise InputError(
                    f"{table.place(row, position)}: {label!r} looks like a row of totals; "
                    "delete the row, or rename it"
                )
    return found


def _unread(table: "Table") -> list[int]:
    """Return the columns that we don't read and in which the last row is called a total."""
    return [at for at in table.unread() if re.match(_TOTAL, table.cells(at).text[-1].as_py())]


def _sums_above(table: "Table", row: int) -> list[bool]:
    """Return, for each number in a row, whether it is the sum of those above it."""
    found = []
    for name in table.number_columns():
        numerals = table.numerals(name)
        if row > 0 and not numerals.blank[row]:
            readings = (numerals.values(mark, numerals.places) for mark in MARKS)
            found.append(
                any(abs(v[:row].sum() - v[row]) < _ROUNDING * abs(v[row]) for v in readings)
            )
    return found
