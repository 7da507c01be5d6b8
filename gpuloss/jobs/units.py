"""Numbers as people write them: ``"40%"``, ``"17.75 bp"``, ``"6M"``."""

import math
import re
from decimal import Decimal, DecimalException
from typing import Any

_WITH_UNIT = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*([a-z%]*)")
_PER_ONE = {"": 1, "%": 100, "bp": 10_000, "bps": 10_000}
_PER_YEAR = {"": 1, "y": 1, "m": 12, "d": 365}


def _parse(value: Any, divisors: dict[str, int], example: str) -> tuple[float, str]:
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


def small_fraction(value: Any, bare_limit: float = 1.0) -> float:
    """Return a rate or an upfront. From `bare_limit` up it needs a unit: one was forgotten."""
    number, unit = _parse(value, _PER_ONE, '0.0125, "1.25%" or "125bp"')
    if not unit and abs(number) >= bare_limit:
        raise ValueError(
            f'with no unit it would mean {100 * number:g}%; write "{number:g}bp" or "{number:g}%"'
        )
    return number


def spread(value: Any) -> float:
    """Return a spread. Senior ones are below 1 bp, so a bare 0.875 is as suspect as 17.75."""
    return small_fraction(value, bare_limit=0.25)


def years(value: Any) -> float:
    """Return a time that may be written in years, months or days."""
    return _parse(value, _PER_YEAR, '5, "5Y" or "6M"')[0]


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
