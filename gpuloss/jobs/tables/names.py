"""The names of a portfolio, with their hazard rates or CDS spreads."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.domains import RATE, Real
from gpuloss.jobs import units
from gpuloss.jobs.tables.layout import (
    LOSS_GIVEN_DEFAULT,
    MONEY,
    NAME,
    NOT_NEGATIVE,
    RECOVERY,
    TENOR,
    Column,
    Family,
    Layout,
    Numbers,
    just_below,
)
from gpuloss.jobs.tables.source import Source
from gpuloss.pricing.instruments import SPREAD
from gpuloss_backends.errors import InputError

if TYPE_CHECKING:
    from gpuloss.jobs.tables.table import Labels, Table

_TENOR_HEADER = re.compile(
    r"(?:(?:cds|par|spreads?)[\s_-]*)*\(?(\d+(?:[.,]\d+)?)[\s_-]*([a-z]+?)\)?(?:[\s_-]*(?:cds|spreads?))*"
)
# A whole pool of spreads in per cent may lie below 0.25, though hardly below 0.1.
_SPREAD = Numbers(
    "spreads cds cdsspread parspread",
    domain=SPREAD,
    bare_limit=just_below(0.1),
    least_plausible=0.25e-4,
    units_key="spread",
)


def _tenor_name(header: str) -> str | None:
    match = _TENOR_HEADER.fullmatch(header.lower())
    if not match or match[2] not in units.PER_YEAR:
        return None
    years = units.years(match[1].replace(",", ".") + match[2])
    return f"{years!r}".removesuffix(".0") + "Y" if TENOR.contains(years) else None


_LAYOUT = Layout(
    {
        "name": NAME,
        "recovery": RECOVERY,
        "lgd": LOSS_GIVEN_DEFAULT,
        "notional": replace(MONEY, aliases="notionals nominal amount notionalamount exposure"),
        "weight": Numbers("weights indexweight", domain=NOT_NEGATIVE, bare_limit=np.inf),
        "loading": Numbers("loadings factorloading beta", domain=Real(-1.0, 1.0), may_mix=True),
        "class": Column("group"),
        "hazard": Numbers("hazards hazardrate intensity defaultintensity lambda", domain=RATE),
        "tenor": Column("term maturity"),
        "spread": _SPREAD,
    },
    needs=(("name",), ("hazard", "spread")),
    family=Family("spread", _SPREAD, _tenor_name),
)


@dataclass(frozen=True, kw_only=True)
class Names:
    """A table of names, in the file's order. What the file lacks is None.

    Attributes
    ----------
    names, classes : tuple of str
    recoveries, loadings : numpy.ndarray, shape (names,)
        Fractions.
    notionals : numpy.ndarray, shape (names,)
        In the file's unit of money; or else its weights.
    hazards : numpy.ndarray, shape (names,)
        Flat rates a year.
    tenors : numpy.ndarray, shape (tenors,)
        Increasing, in years.
    spreads : numpy.ndarray, shape (names, tenors)
        Fractions a year.
    """

    names: tuple[str, ...]
    recoveries: np.ndarray | None = None
    notionals: np.ndarray | None = None
    loadings: np.ndarray | None = None
    classes: tuple[str, ...] | None = None
    hazards: np.ndarray | None = None
    tenors: np.ndarray | None = None
    spreads: np.ndarray | None = None


def read_names(source: Source) -> Names:
    """Read a portfolio: a row for each name, or for each name and tenor.

    Parameters
    ----------
    source : Source
        With the column ``name``; any of ``recovery``, ``notional``, ``loading`` and ``class``;
        and ``hazard``, or spreads under headers like ``5Y``, or ``tenor`` and ``spread``.

    Returns
    -------
    Names
    """
    table = source.open(_LAYOUT)
    _check_one_form(table)
    names = table.labels("name")
    tenors = spreads = classes = None
    if "spread" in table:
        tenors, spreads = _long_spreads(table, names)
    else:
        table.require_once("name", names.codes, "the name")
        if columns := sorted(table.family(), key=units.years):
            tenors = np.array([units.years(column) for column in columns])
            spreads = np.stack([table.numbers(column) for column in columns], axis=1)

    def by_name(column: str, values: np.ndarray) -> np.ndarray:
        own = values[names.first_rows]
        table.require(column, values == own[names.codes], "it differs from the name's first row")
        return own

    def numbers(*columns: str) -> np.ndarray | None:
        return next((by_name(c, table.numbers(c)) for c in columns if c in table), None)

    if "class" in table:
        labels = table.labels("class")
        classes = tuple(labels.distinct[code] for code in by_name("class", labels.codes))
    recoveries = numbers("recovery")
    if recoveries is None and (lost := numbers("lgd")) is not None:
        recoveries = 1.0 - lost
    return Names(
        names=tuple(names.distinct),
        recoveries=recoveries,
        notionals=numbers("notional", "weight"),
        loadings=numbers("loading"),
        classes=classes,
        hazards=numbers("hazard"),
        tenors=tenors,
        spreads=spreads,
    )


def _check_one_form(table: "Table") -> None:
    forms = [name for name in ("hazard", "spread") if name in table] + table.family()[:1]
    if len(forms) > 1:
        one, other = (table.heading(name).text for name in forms[:2])
        raise InputError(
            f"{table.place()}: the columns {one!r} and {other!r} both give the risk of default; "
            f'leave one out, as with columns = {{ {forms[0]} = "" }}'
        )
    if "spread" in table and "tenor" not in table:
        raise InputError(
            f"{table.place(column='spread')}: the spreads have no tenor; add a column 'tenor', or "
            f'state it, as with columns = {{ 5Y = "{table.heading("spread").text}" }}'
        )


def _long_spreads(table: "Table", names: "Labels") -> tuple[np.ndarray, np.ndarray]:
    tenors, columns = np.unique(table.years("tenor", TENOR), return_inverse=True)
    table.require_once("name", names.codes * tenors.size + columns, "this name and tenor")
    counts = np.bincount(names.codes)
    if (short := counts < tenors.size).any():
        code = short.argmax()
        absent = np.delete(tenors, columns[names.codes == code])[0]
        reason = f"it has no spread at {absent:g}Y, and other names do"
        raise table.refusal(names.first_rows[code], "name", reason)
    spreads = np.empty((counts.size, tenors.size))
    spreads[names.codes, columns] = table.numbers("spread")
    return tenors, spreads
