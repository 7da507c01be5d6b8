"""Where a table is, and what its file does not say for itself."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gpuloss.domains import Choice, Domain, Instance, refusal
from gpuloss.jobs.units import DATE_ORDERS, DECIMAL_PLACES
from gpuloss.values import Value, declare

if TYPE_CHECKING:
    from gpuloss.jobs.tables.layout import Layout
    from gpuloss.jobs.tables.table import Table

UNIT_PLACES = {"fraction": 0, **DECIMAL_PLACES}


@dataclass(frozen=True)
class _ByColumn(Domain):
    """A mapping from column names to values of another domain."""

    item: Domain

    def check(self, name: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
            raise refusal(name, value, "a table with column names as its keys")
        return {key: self.item.check(f"{name}.{key}", item) for key, item in value.items()}


class Source(Value):
    """A table in a CSV, TSV, xlsx or Parquet file; the format is told by the content.

    Parameters
    ----------
    path : str or path
    sheet : str, optional
        The worksheet; needed if several hold such a table.
    columns : mapping, optional
        From our name for a column to the file's header. With ``""``, the column is not read.
    units : mapping, optional
        From our name for a column to ``"bp"``, ``"%"`` or ``"fraction"``: the unit of those of
        its numbers that carry none.
    decimal : {".", ","}, optional
        The decimal mark; needed if the file has ``1,234`` and no number that settles it.
    dates : {"day-first", "month-first"}, optional
        Needed if the file has ``01/02/2007`` and no date that settles it.
    """

    path: str | os.PathLike[str] = declare(Instance((str, os.PathLike), "a path"), kw_only=False)
    sheet: str | None = declare(Instance(str, "a sheet's name"), default=None, kw_only=False)
    columns: Mapping[str, str] = declare(_ByColumn(Instance(str, "a header")), default=None)
    units: Mapping[str, str] = declare(_ByColumn(Choice(tuple(UNIT_PLACES))), default=None)
    decimal: str | None = declare(Choice((".", ",")), default=None)
    dates: str | None = declare(Choice(DATE_ORDERS), default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__.update(columns=self.columns or {}, units=self.units or {})

    def open(self, layout: "Layout") -> "Table":
        """Read the file, and find in it the columns of `layout`."""
        from gpuloss.jobs.tables.table import Table

        return Table(self, layout)
