"""Tables of plain numbers: observed losses, and the points of a sweep."""

import math
from dataclasses import replace

import numpy as np

from gpuloss.domains import Real
from gpuloss.jobs.tables.layout import MONEY, Family, Layout, Numbers
from gpuloss.jobs.tables.source import UNIT_PLACES, Source
from gpuloss_backends.errors import InputError, located, unknown_name, warn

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
        which is applied.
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
            filled = np.flatnonzero(~table.blank_at(position))
            if filled.size:
                raise InputError(
                    f"{table.place(filled[0])}, column {position + 1}: it has no header"
                )
    for name in table.positions:
        if (unit := table.heading(name).unit) not in (None, "y", "years", *UNIT_PLACES):
            raise InputError(f"{table.place(name=name)}: give times in years, and not in {unit}")
    return {name: table.numbers(name) for name in table.positions}
