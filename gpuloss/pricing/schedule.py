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
        if isinstance(value, str) and not value[:4].isdigit():
            raise refusal(name, value, "a number of years, or a date such as '2012-03-20'")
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

    @property
    def middles(self) -> np.ndarray:
        """The middle of each period, in years from now."""
        middles = self.ends / 2
        middles[1:] += self.ends[:-1] / 2
        return middles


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
    counts = np.arange(1.0, periods + 1)
    ends = (counts - stub if abs(stub) >= _NO_STUB else counts) / float(frequency)
    accruals = np.empty(periods)
    accruals.fill(1 / frequency)
    accruals[0] = ends[0]
    return Schedule(ends, ends, accruals, 0.0)


def _dated(valuation: datetime.date, maturity: float | datetime.date) -> Schedule:
    end = maturity if isinstance(maturity, datetime.date) else _after(valuation, maturity)
    today, last = valuation.toordinal(), end.toordinal()
    if not 0 < last - today <= 366 * _YEARS.high:
        raise refusal("maturity", str(end), f"after valuation = {valuation}, by at most 100 years")
    quarters = range(_month(valuation) // 3 - 2, _month(end) // 3 + 1)
    rolled = [_off_weekend(_standard_date(quarter).toordinal()) - today for quarter in quarters]
    inner = [day for day in rolled if 0 < day < last - today]
    days = np.array([0, *inner, last - today], dtype=float)
    paid = np.array([*inner, _off_weekend(last) - today], dtype=float)
    elapsed = min(-day for day in rolled if day <= 0)
    return Schedule(days[1:] / 365, paid / 365, (days[1:] - days[:-1]) / 360, elapsed / 360)


def _month(date: datetime.date) -> int:
    return 12 * date.year + date.month - 1


def _standard_date(quarter: int) -> datetime.date:
    """Return the 20th of the last month of a quarter, counted from the year 0."""
    return datetime.date(quarter // 4, 3 * (quarter % 4 + 1), _ROLL_DAY)


def _off_weekend(day: int) -> int:
    """Return the ordinal of the first weekday from `day` on; day 1 is a Monday."""
    return day + (1, 0, 0, 0, 0, 0, 2)[day % 7]


def _after(today: datetime.date, years: float) -> datetime.date:
    """Return the first standard date that is at least `years` on."""
    months = round(12 * years)
    if abs(12 * years - months) > _NO_STUB:
        raise refusal("maturity", years, "a date or a whole number of months, in a dated contract")
    return _standard_date((_month(today) + months + (today.day > _ROLL_DAY)) // 3)
