"""When a contract pays: at whole fractions of a year, or on the standard CDS dates."""

import datetime
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuloss.domains import Domain, Real, Whole, not_allowed, refusal

FREQUENCY = Whole(1, 365)

_YEARS = Real(0.0, 100.0, open_low=True, batched=False)
# A first period shorter than this share of a whole one is rounding, not a stub.
_NO_STUB = 1e-9
_ROLL_DAY = 20


@dataclass(frozen=True)
class _Date(Domain):
    def check(self, name: str, value: Any) -> datetime.date:
        try:
            found = value.astype("M8[D]").item() if isinstance(value, np.datetime64) else value
            found = datetime.date.fromisoformat(found) if isinstance(found, str) else found
        except ValueError:
            found = None
        if not isinstance(found, datetime.date) or not 1900 <= found.year <= 2300:
            raise refusal(name, value, "a date from 1900 to 2300, such as '2007-03-20'")
        return datetime.date(found.year, found.month, found.day)


@dataclass(frozen=True)
class _Maturity(Domain):
    def check(self, name: str, value: Any) -> float | datetime.date:
        is_date = isinstance(value, str | datetime.date | np.datetime64)
        return DATE.check(name, value) if is_date else _YEARS.check(name, value)


DATE = _Date()
MATURITY = _Maturity()


class Schedule(NamedTuple):
    """The periods of one contract; each array has the shape (periods,).

    Attributes
    ----------
    ends, payments : numpy.ndarray
        When each period ends, and when its premium is paid, in years from now.
    accruals : numpy.ndarray
        The share of a year's premium that each period earns.
    elapsed : float
        The share that an existing contract has earned since its last payment.
    """

    ends: np.ndarray
    payments: np.ndarray
    accruals: np.ndarray
    elapsed: float


def schedule(maturity: Any, frequency: Any, valuation: Any = None) -> Schedule:
    """Validate the terms, and return their periods."""
    maturity = MATURITY.check("maturity", maturity)
    frequency = FREQUENCY.check("frequency", frequency)
    if valuation is not None:
        if frequency != 4:
            raise not_allowed("frequency", frequency, "a dated contract pays 4 times a year")
        return _dated(DATE.check("valuation", valuation), maturity)
    if isinstance(maturity, datetime.date):
        raise not_allowed("maturity", str(maturity), "a date needs a valuation date to count from")
    # Counted back from maturity, so that only the first period is short.
    periods = max(1, math.ceil(maturity * frequency - _NO_STUB))
    stub = periods - maturity * frequency
    # Whole periods give k / frequency exactly, so that maturities share their common dates.
    ends = (np.arange(1.0, periods + 1) - (stub if abs(stub) >= _NO_STUB else 0.0)) / frequency
    accruals = ends.copy()
    accruals[1:] -= ends[:-1]
    return Schedule(ends, ends, accruals, 0.0)


def _dated(valuation: datetime.date, maturity: float | datetime.date) -> Schedule:
    today = np.datetime64(valuation)
    end = (
        np.datetime64(maturity) if isinstance(maturity, datetime.date) else _after(today, maturity)
    )
    if not 0 < (end - today).astype(int) <= 366 * _YEARS.high:
        raise refusal("maturity", str(end), f"after valuation = {today}, by at most 100 years")
    months = np.arange(today.astype("M8[M]") - 4, end.astype("M8[M]") + 1)
    rolled = np.busday_offset(_standard_dates(months), 0, roll="following")
    ends = np.append(rolled[(today < rolled) & (rolled < end)], end)
    days, paid = ((d - today).astype(float) for d in (ends, np.busday_offset(ends, 0, "following")))
    elapsed = float((today - rolled[rolled <= today][-1]).astype(int))
    return Schedule(days / 365, paid / 365, np.diff(days, prepend=0.0) / 360, elapsed / 360)


def _standard_dates(months: Any) -> Any:
    """Return the 20th of those `months` that are March, June, September or December."""
    return months[months.astype(int) % 3 == 2].astype("M8[D]") + (_ROLL_DAY - 1)


def _after(today: Any, years: float) -> Any:
    """Return the first standard date that is at least `years` on."""
    months = round(12 * years)
    if abs(12 * years - months) > _NO_STUB:
        raise refusal("maturity", years, "a date or a whole number of months, in a dated contract")
    is_past = today.item().day > _ROLL_DAY
    return _standard_dates(today.astype("M8[M]") + months + is_past + np.arange(3))[0]
