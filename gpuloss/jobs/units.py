"""Numbers and dates as people write them: ``"40%"``, ``"17.75 bp"``, ``"6M"``, ``"20-Mar-07"``."""

import contextlib
import datetime
import math
import re
from collections.abc import Mapping
from decimal import Decimal, DecimalException
from typing import Any

_WITH_UNIT = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*([a-z%]*)")

DECIMAL_PLACES = {
    **dict.fromkeys(("%", "pct", "percent"), 2),
    **dict.fromkeys(("bp", "bps"), 4),
}
"""How far each unit of a fraction moves the decimal point."""

PER_YEAR: dict[str, int | Decimal] = {
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), 1),
    **dict.fromkeys(("m", "mo", "month", "months"), 12),
    **dict.fromkeys(("w", "wk", "week", "weeks"), Decimal(365) / 7),
    **dict.fromkeys(("d", "day", "days"), 365),
}
"""How many of each unit of time make a year."""

DATE_ORDERS = ("day-first", "month-first")

BARE_LIMITS = {"spread": 0.25, "running": 1.0, "upfront": 1.0, "rate": 1.0}
"""From this size up, a figure with no unit has lost one. Senior spreads are below 1 bp, so a bare
0.875 is as suspect as 17.75."""

_PER_ONE = {"": 1} | {unit: 10**places for unit, places in DECIMAL_PLACES.items()}
_PER_YEAR = {"": 1} | PER_YEAR

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME_OF_DAY = re.compile(r"[ t]\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?$")
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_MONTH_NAME, _GAP = r"(?P<month>[a-z]{3,9})", r"[-/., ]"
_PLAIN_DATES = (
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<year>\d{{4}}){_GAP}+(?P<month>\d\d?|[a-z]{{3,9}}){_GAP}+{_DAY}",
    rf"{_DAY}{_GAP}*{_MONTH_NAME}{_GAP}*{_YEAR}",
    rf"{_MONTH_NAME}{_GAP}*{_DAY}{_GAP}+{_YEAR}",
)
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?{_YEAR}")
_FIRST_SHORT_YEAR = 1970


class AmbiguousDateError(ValueError):
    """A date that needs to be told whether the day or the month comes first."""


def _parse(value: Any, divisors: Mapping[str, int | Decimal], example: str) -> tuple[float, str]:
    """Return a number and its unit. Decimals make ``"9.45%"`` the very float that 0.0945 is."""
    digits, unit = None, ""
    if isinstance(value, str):
        if match := _WITH_UNIT.fullmatch(value.strip().lower().replace("\N{MINUS SIGN}", "-")):
            digits, unit = match.groups()
    elif isinstance(value, int | float) and not isinstance(value, bool):
        digits = value
    try:
        number = math.nan if digits is None else float(Decimal(str(digits)) / divisors[unit])
    except (KeyError, DecimalException):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"it must be a finite number, such as {example}")
    return number, unit


def amount(value: Any) -> float:
    """Return a number that may be written in per cent or basis points."""
    return _parse(value, _PER_ONE, '0.03, "3%" or "300bp"')[0]


def market_figure(kind: str, value: Any) -> float:
    """Return a figure of a `kind` among `BARE_LIMITS`."""
    number, unit = _parse(value, _PER_ONE, '0.0125, "1.25%" or "125bp"')
    if not unit and abs(number) >= BARE_LIMITS[kind]:
        raise ValueError(
            f'with no unit it would mean {100 * number:g}%; write "{number:g}bp" or "{number:g}%"'
        )
    return number


def contract_key(key: str) -> str:
    """Return a swept key without the instrument that it may name."""
    return re.sub(r"^tranches\[\d+\]\.", "", key.replace(" ", ""))


def years(value: Any) -> float:
    """Return a time that may be written in years, months, weeks or days."""
    return _parse(value, _PER_YEAR, '5, "5Y" or "6M"')[0]


def date(value: Any, order: str | None = None) -> datetime.date:
    """Return a date that is written in any of the usual ways; a time of day is dropped.

    Parameters
    ----------
    value : str or datetime.date
        Such as ``"2007-03-20"``, ``"20070320"``, ``"20 Mar 2007"``, ``"March 20, 2007"`` or
        ``"20/03/2007"``. A year of two digits is from 1970 to 2069.
    order : {"day-first", "month-first"}, optional
        Needed for ``"01/02/2007"``, and for ``"20/03/07"``, which may begin with its year.

    Raises
    ------
    ValueError
        If it is no date, or may be either of two.
    """
    if order not in (None, *DATE_ORDERS):
        raise ValueError(f"the order of dates must be one of {', '.join(DATE_ORDERS)}")
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    text = _date_text(value)
    for pattern in _PLAIN_DATES:
        if (match := re.fullmatch(pattern, text)) and (day := _calendar_day(**match.groupdict())):
            return day
    readings = _readings(text)
    if not readings:
        raise ValueError('it must be a date, such as "2007-03-20" or "20 Mar 2007"')
    if order is not None:
        if order not in readings:
            raise ValueError(f"it is not a {order} date")
        return readings[order]
    if len(set(readings.values())) > 1 or not text[-4:].isdigit():
        raise AmbiguousDateError("the order of its day, month and year is not clear")
    return next(iter(readings.values()))


def years_or_date(value: Any) -> float | datetime.date:
    """Return a maturity."""
    with contextlib.suppress(ValueError):
        return years(value)
    try:
        return date(value)
    except AmbiguousDateError:
        raise
    except ValueError:
        raise ValueError('it must be a time or a date, such as 5, "6M" or "2012-03-20"') from None


def date_order(value: Any) -> str | None:
    """Return the order of day and month that a date proves, as ``"20/03/2007"`` does, or None."""
    text = _date_text(value)
    readings = _readings(text)
    return next(iter(readings)) if len(readings) == 1 and text[-4:].isdigit() else None


def _date_text(value: Any) -> str:
    return _TIME_OF_DAY.sub("", _WEEKDAY.sub("", " ".join(str(value).lower().split())))


def _readings(text: str) -> dict[str, datetime.date]:
    """Return what a date of three numbers that ends in its year means in each possible order."""
    if not (match := _YEAR_LAST.fullmatch(text)):
        return {}
    first, second, year = match.groups()
    days = _calendar_day(year, second, first), _calendar_day(year, first, second)
    return {order: day for order, day in zip(DATE_ORDERS, days, strict=True) if day}


def _calendar_day(year: str, month: str, day: str) -> datetime.date | None:
    full_year = int(year)
    if len(year) == 2:
        full_year = _FIRST_SHORT_YEAR + (full_year - _FIRST_SHORT_YEAR) % 100
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(month))
    with contextlib.suppress(ValueError):
        return datetime.date(full_year, next(named, 0) or int(month), int(day))
    return None


def with_amounts(value: Any) -> Any:
    """Return nested lists and tables with every string that is an amount converted."""
    if isinstance(value, list):
        # NumPy would take a boolean among numbers for 0 or 1; as text it is refused by name.
        value = [str(item).lower() if isinstance(item, bool) else item for item in value]
        return [with_amounts(item) for item in value]
    if isinstance(value, dict):
        return {
            key: _with_years(item) if key == "times" else with_amounts(item)
            for key, item in value.items()
        }
    try:
        return amount(value) if isinstance(value, str) else value
    except ValueError:  # a word, or else the model's own check names it
        return value


def _with_years(times: Any) -> Any:
    try:
        return [years(time) for time in times] if isinstance(times, list) else times
    except ValueError:
        return times
