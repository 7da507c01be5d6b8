"""Tables of plain numbers: observed losses, and the points of a sweep."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.domains import Real
from gpuloss.jobs import units
from gpuloss.jobs.tables.layout import MONEY, Family, Layout, Numbers, just_below
from gpuloss.jobs.tables.source import UNIT_PLACES, Source
from gpuloss_backends.errors import InputError, located, unknown_name, warn

if TYPE_CHECKING:
    from gpuloss.jobs.tables.table import Table

_LOSS = replace(
    MONEY,
    aliases="losses lossamount amount claim claims claimamount claimsize severity payment value",
)
_SAMPLE = Layout({"loss": _LOSS}, needs=(("loss",),), lone_column="loss")
_ANY = Numbers(domain=Real(-math.inf, math.inf), bare_limit=math.inf)
_POINTS = Layout(family=Family("", _ANY, lambda header: header.strip() or None))
# Fewer losses than this may well add up to the next by chance.
_FEW_LOSSES = 5


def read_sample(source: Source) -> np.ndarray:
    """Read observed losses.

    Parameters
    ----------
    source : Source
        With the column ``loss``, or a single column with any header or none.

    Returns
    -------
    numpy.ndarray, shape (losses,)
        In the file's order and unit of money.
    """
    table = source.open(_SAMPLE)
    losses = table.numbers("loss")
    _warn_of_empty_cells(table)
    last = losses.size - 1
    if last >= _FEW_LOSSES and losses[last] and math.isclose(losses[:last].sum(), losses[last]):
        warn(
            f"{table.place(last, 'loss')}: the last loss is the sum of all the others; delete it "
            "if it is a total",
            UserWarning,
        )
    return losses


def read_points(source: Source) -> dict[str, np.ndarray]:
    """Read a table in which every column holds numbers.

    Returns
    -------
    dict
        An array of shape (rows,) for each header as it is written, less any ``%`` or ``bp``,
        which is applied. A faulty cell is NaN, with a warning, so that only its point fails.
    """
    table = source.open(_POINTS)
    for name in table.units:
        if name not in table:
            with located(table.place()):
                raise unknown_name("key of units", name, table.positions)
    left_out = [name for name, header in source.columns.items() if not header]
    for position in table.unread():
        # The first column may be the row labels that pandas and R write.
        if position > 0 and table.headings[position].stem not in left_out:
            filled = np.flatnonzero(~table.blank(position))
            if filled.size:
                raise InputError(f"{table.place(filled[0], position)}: it has no header")
    for name in table.positions:
        if (unit := table.heading(name).unit) not in (None, "y", "years", *UNIT_PLACES):
            raise InputError(f"{table.place(column=name)}: give times in years, and not in {unit}")
    _warn_of_empty_cells(table)
    return {name: _swept_values(table, name) for name in table.positions}


def _swept_values(table: "Table", name: str) -> np.ndarray:
    limit = units.BARE_LIMITS.get(units.contract_key(name))
    kind = _ANY if limit is None else replace(_ANY, bare_limit=just_below(limit))
    sound, rows, faults = table.sifted(lambda rest: rest.numbers(name, kind=kind))
    if faults:
        warn(f"{faults[min(faults)]}; its points fail{_in_all(len(faults))}", UserWarning)
    values = np.full(table.rows.size, np.nan)
    values[rows] = sound
    return values


def _warn_of_empty_cells(table: "Table") -> None:
    """In a single column, a missing value looks like the empty rows that people leave."""
    is_single = sum(bool(heading.text) for heading in table.headings) <= 1
    if is_single and (empty := table.empty_rows()).size:
        warn(
            f"{table.place()}, row {empty[0]}: an empty cell is left out{_in_all(empty.size)}; "
            "write 0 if that is its value",
            UserWarning,
        )


def _in_all(count: int) -> str:
    return f" ({count:,} such cells in all)" if count > 1 else ""
