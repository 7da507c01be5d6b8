"""Discount curves."""

import datetime
from dataclasses import replace

import numpy as np

from gpuloss.domains import MAX_YEARS, Real
from gpuloss.jobs.tables.layout import TENOR, Column, Layout, Numbers, just_below
from gpuloss.jobs.tables.source import Source
from gpuloss.laws.discount import INTEREST_RATE, DiscountCurve
from gpuloss_backends.errors import located

_DAYS_A_YEAR = 365
_TENOR = replace(TENOR, open_low=False)
_LAYOUT = Layout(
    {
        "tenor": Column("tenors time times term years year t maturity pillar", ranked=True),
        "date": Column("dates maturitydate pillardate enddate"),
        "rate": Numbers(
            "rates zero zerorate zerorates spotrate interestrate yield",
            domain=INTEREST_RATE,
            bare_limit=just_below(0.25),
        ),
        "factor": Numbers(
            "factors discountfactor discountfactors discount df",
            domain=Real(0.0, 2.0, open_low=True),
            bare_limit=2.0,
            may_mix=True,
        ),
    },
    needs=(("tenor", "date"), ("rate", "factor")),
)


def read_curve(source: Source, valuation: datetime.date | None = None) -> dict[str, np.ndarray]:
    """Read a discount curve, with its pillars in any order.

    Parameters
    ----------
    source : Source
        With the column ``tenor`` or else ``date``, and ``factor`` or else ``rate``: a
        continuously compounded zero rate.
    valuation : datetime.date, optional
        Dates become years from this one, as Act/365.

    Returns
    -------
    dict
        The keywords of `DiscountCurve`: ``times``, and ``factors`` or ``rates``, each of shape
        (pillars,).
    """
    table = source.open(_LAYOUT)
    when = "tenor" if "tenor" in table else "date"
    pillars = table.years_or_dates(when, _TENOR) if when == "tenor" else table.dates(when)
    times = np.empty(len(pillars))
    for row, pillar in enumerate(pillars):
        if not isinstance(pillar, datetime.date):
            times[row] = pillar
        elif valuation is None:
            raise table.refusal(row, when, "a curve with dates needs the contract's valuation date")
        else:
            times[row] = (pillar.toordinal() - valuation.toordinal()) / _DAYS_A_YEAR
    table.require(when, times >= 0, f"it is before the valuation date, {valuation}")
    table.require(when, times <= MAX_YEARS, f"it is more than {MAX_YEARS:g} years away")
    table.require_once(when, times, "the pillar")
    # A factor is free of the conventions that a rate comes with.
    what = "factor" if "factor" in table else "rate"
    values, order = table.numbers(what), np.argsort(times)
    if what == "factor":
        table.require(what, (times > 0) | (values == 1), "it must be 1 at time 0")
    keywords = {"times": times[order], f"{what}s": values[order]}
    with located(table.place(column=what)):
        DiscountCurve(**keywords)
    return keywords
