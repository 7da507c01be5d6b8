"""Tranches and the index, with their market quotes."""

import math
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.domains import Real
from gpuloss.jobs import units
from gpuloss.jobs.tables.layout import NOT_NEGATIVE, TENOR, Column, Layout, Numbers, just_below
from gpuloss.jobs.tables.source import Source
from gpuloss.pricing.instruments import SPREAD

if TYPE_CHECKING:
    from gpuloss.jobs.tables.table import Table

_POINT = Numbers(domain=NOT_NEGATIVE, units_key="tranche")
_PREMIUM = Numbers(domain=SPREAD, bare_limit=just_below(units.BARE_LIMITS["spread"]))
_LAYOUT = Layout(
    {
        "tranche": Column("tranches range instrument", ranked=True),
        "attach": replace(_POINT, aliases="attachment attachmentpoint attachpoint lower k1"),
        "detach": replace(_POINT, aliases="detachment detachmentpoint detachpoint upper k2"),
        "running": replace(_PREMIUM, aliases="runningspread runningcoupon runningpremium coupon"),
        "maturity": Column("maturitydate tenor term expiry"),
        "spread": replace(_PREMIUM, aliases="parspread marketspread"),
        "upfront": Numbers(
            "upfrontfee upfrontpayment pointsupfront",
            domain=Real(-5.0, 2.0),
            bare_limit=just_below(units.BARE_LIMITS["upfront"]),
        ),
        "weight": Numbers("weights", domain=NOT_NEGATIVE, bare_limit=math.inf, may_mix=True),
        "date": Column("quotedate tradedate valuationdate valuation asof asofdate"),
    },
    needs=(("tranche", "attach"), ("tranche", "detach")),
)

_END = r"(\d+(?:[.,]\d+)?|\.\d+) ?(%|bps?|)"
_RANGE = re.compile(rf"(?:[a-z][a-z ]*)?[(\[]? ?{_END} ?(?:[-–—−/;]|to|, ) ?{_END} ?[)\]]? ?(%?)")


def read_quotes(source: Source) -> list[dict[str, Any]]:
    """Read a row for each tranche, or for the index.

    Parameters
    ----------
    source : Source
        With the columns ``attach`` and ``detach``, or ``tranche`` (``3-6%`` or ``index``); and any
        of ``running``, ``maturity``, ``spread``, ``upfront``, ``weight`` and ``date``.

    Returns
    -------
    list of dict
        The cells of each row that are not empty, as fractions, years and `datetime.date`, and its
        ``place`` for messages. The index has no ``attach`` and ``detach``. A faulty cell spoils
        only its own date, so its row has just ``date`` and the message ``fault``.
    """
    table = source.open(_LAYOUT)
    if "date" not in table:
        return _rows(table)
    dates = table.dates("date")
    rows, _, faults = table.sifted(_rows)
    return rows + [{"date": dates[row], "fault": faults[row]} for row in sorted(faults)]


def _rows(table: "Table") -> list[dict[str, Any]]:
    columns: dict[str, list[Any]] = {}
    columns["attach"], columns["detach"] = (points.tolist() for points in _points(table))
    for name in "running", "spread", "upfront", "weight":
        if name in table:
            columns[name] = table.numbers(name, optional=True).tolist()
    if "maturity" in table:
        columns["maturity"] = table.years_or_dates("maturity", TENOR)
    if "date" in table:
        columns["date"] = table.dates("date")
    _check_one_quote(table)
    rows = [
        {name: cell for name, cell in zip(columns, cells, strict=True) if cell == cell}  # not NaN
        for cells in zip(*columns.values(), strict=True)
    ]
    identity = "attach", "detach", "maturity", "date", "running"
    keys = np.array([repr([row.get(name) for name in identity]) for row in rows])
    table.require_once("attach" if "attach" in table else "tranche", keys, "the instrument")
    return [row | {"place": table.place(index)} for index, row in enumerate(rows)]


def _points(table: "Table") -> tuple[np.ndarray, np.ndarray]:
    """Return the attachment and detachment points, which are NaN for the index."""
    if "attach" not in table or "detach" not in table:
        unit = table.units.get("tranche") or table.heading("tranche").unit
        attach, detach = np.array(table.parsed("tranche", lambda text: _range(text, unit))).T
        return attach, detach
    is_index = np.zeros(table.rows.size, dtype=bool)
    if "tranche" in table:
        is_index[:] = [_is_index(table.text(row, "tranche")) for row in range(is_index.size)]
    attach, detach = (table.numbers(name, optional=True) for name in ("attach", "detach"))
    table.require_filled("attach", np.isnan(attach) & ~is_index)
    table.require_filled("detach", np.isnan(detach) & ~is_index)
    table.require("detach", ~(detach <= attach), "it must be above the attachment point")
    is_part = is_index & ((attach > 0) | (detach < 1))
    table.require("attach", ~is_part, "the index covers the whole pool")
    return np.where(is_index, np.nan, attach), np.where(is_index, np.nan, detach)


def _is_index(text: str) -> bool:
    return text.lower() == "index"


def _range(text: str, column_unit: str | None) -> tuple[float, float]:
    if _is_index(text):
        return math.nan, math.nan
    if not (match := _RANGE.fullmatch(" ".join(text.lower().split()))):
        raise ValueError('it must be a range such as "3-6%", or "index"')
    low, low_unit, high, high_unit, last_unit = match.groups()
    unit = high_unit or last_unit or low_unit or column_unit or ""
    attach, detach = (
        units.amount(digits.replace(",", ".") + (own or unit).removesuffix("fraction"))
        for digits, own in ((low, low_unit), (high, high_unit))
    )
    if not unit and detach > 1:
        raise ValueError('it has no unit; write "3-6%", or set units = { tranche = "%" }')
    if detach > 1 and (unit != "fraction" or re.search(r",\d{3}", text)):
        raise ValueError("it must end at 100% or below")
    if attach >= detach:
        raise ValueError("it must end above its start")
    return attach, detach


def _check_one_quote(table: "Table") -> None:
    """Require one quote in each row, unless the table only lists instruments."""
    quoted = {name: ~table.blank(name) for name in ("spread", "upfront") if name in table}
    if quoted:
        count = np.sum(list(quoted.values()), axis=0)
        first = next(iter(quoted))
        table.require(first, count > 0, f"the value is missing: give the {' or '.join(quoted)}")
        table.require(
            first,
            count < 2,
            "the row has both a spread and an upfront; the premium that goes with an upfront "
            "belongs in a column 'running'",
        )
