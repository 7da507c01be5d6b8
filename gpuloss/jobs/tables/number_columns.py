"""From numerals to numbers: the decimal mark, the unit and the plausible range."""

import functools
from typing import TYPE_CHECKING

import numpy as np
import pyarrow.compute as pc

from gpuloss.jobs.tables.grid import as_mask
from gpuloss.jobs.tables.layout import Numbers
from gpuloss.jobs.tables.numerals import Numerals
from gpuloss.jobs.tables.source import UNIT_PLACES
from gpuloss_backends.errors import InputError, warn

if TYPE_CHECKING:
    from gpuloss.jobs.tables.table import Table

_MARK_NAMES = {".": "point", ",": "comma"}


def read_numbers(table: "Table", name: str, column: Numbers, optional: bool) -> np.ndarray:
    """Return a column as float64, with NaN for the empty cells of an `optional` one."""
    numerals = table.numerals(name)
    if not optional:
        table.require_filled(name, numerals.blank)
    mark = _decimal_mark(table, name, column)
    is_read = numerals.valid[mark] | numerals.blank
    table.require(name, is_read, lambda row: _why_no_number(table, name, row, mark))
    _check_signs(table, name, column, numerals)
    unit, is_stated = _unit(table, name, column)
    has_unit = numerals.places > 0
    values = numerals.values(mark, np.where(has_unit, numerals.places, UNIT_PLACES.get(unit, 0)))
    table.require(name, ~np.isinf(values), "it must be a finite number")
    bare = ~has_unit & ~numerals.blank & (values != 0)
    if not unit:
        too_large = bare & (np.abs(values) > column.bare_limit)
        if too_large.any():
            reason = functools.partial(_lost_unit, name, column, values, np.abs(values[bare]).max())
            if not has_unit.any():  # the smaller numbers may have lost it as well
                raise table.refusal(row := int(too_large.argmax()), name, reason(row))
            table.require(name, ~too_large, reason)
        if has_unit.any() and not column.may_mix:
            advice = _settle(name, column)
            table.require(name, ~bare, f"it has no unit, and others in the column do; {advice}")
    elif not is_stated and bare.any() and np.abs(values[bare]).max() <= column.least_plausible:
        raise table.refusal(
            int(bare.argmax()),
            name,
            f"the header says {unit}, and the whole column looks like fractions; correct the "
            f"header, or confirm it with {_units_key(name, column, unit)}",
        )
    inside = column.domain.contains(values) | numerals.blank
    table.require(name, inside, f"it must be {column.domain.allowed()}")
    return values + 0.0  # -0 becomes 0


def _decimal_mark(table: "Table", name: str, column: Numbers) -> str:
    """Return the mark that is stated, or that the column proves, or else the other columns."""
    if table.source.decimal:
        return table.source.decimal
    numerals = table.numerals(name)
    if len(numerals.proofs) > 1:
        (earlier, one), (later, other) = sorted((r, mark) for mark, r in numerals.proofs.items())
        reason = (
            f"it is written with a decimal {_MARK_NAMES[other]}, and row {table.rows[earlier]} "
            f"with a decimal {_MARK_NAMES[one]}"
        )
        raise table.refusal(later, name, reason)
    if numerals.proofs or not (ambiguous := numerals.ambiguous()).any():
        return next(iter(numerals.proofs), ".")
    proved = {mark for other in table.number_columns() for mark in table.numerals(other).proofs}
    if len(proved) == 1:
        # Where semicolons separate cells, points usually separate an amount's thousands.
        is_doubtful = column.is_money and table.separator == ";" and "." in proved
        if is_doubtful and (pointed := numerals.ambiguous(".")).any():
            row = int(pointed.argmax())
            warn(
                f"{table.place(row, name)}: {table.text(row, name)!r} is read with a decimal "
                'point, like the other columns; set decimal = "." to confirm it, or remove the '
                "points if they mark thousands"
            )
        return proved.pop()
    # 1.234 is what every program writes in a plain CSV file.
    if not proved and table.separator in (",", "") and not numerals.ambiguous(",").any():
        return "."
    reason = 'its mark may be for decimals or for thousands; set decimal = "." or decimal = ","'
    raise table.refusal(int(ambiguous.argmax()), name, reason)


def _why_no_number(table: "Table", name: str, row: int, mark: str) -> str:
    if table.text(row, name).startswith("="):
        return "it is a formula with no saved result; open the file in a spreadsheet and save it"
    if any(valid[row] for valid in table.numerals(name).valid.values()):
        return f'it is not a number with decimal = "{mark}"'
    if not table.layout.needs:
        return f'it must be a number; to leave the column out, set columns = {{ "{name}" = "" }}'
    return "it must be a number"


def _check_signs(table: "Table", name: str, column: Numbers, numerals: Numerals) -> None:
    if column.is_money:
        table.require(name, numerals.places == 0, "it must be an amount, with no % or bp")
    if (signs := numerals.currencies) is not None:
        unsigned = as_mask(pc.equal(signs, ""))
        table.require(name, unsigned | column.is_money, "it must not be an amount of money")
        first = int(unsigned.argmin())
        alike = unsigned | as_mask(pc.equal(signs, signs[first]))
        table.require(name, alike, f"its currency is not that of row {table.rows[first]}")


def _unit(table: "Table", name: str, column: Numbers) -> tuple[str, bool]:
    """Return the unit of the column's bare numbers, or "", and whether the source states it."""
    heading = table.heading(name)
    own = heading.unit if heading.unit in UNIT_PLACES else None
    stated = table.units.get(name) or table.units.get(column.units_key)
    conflict = None
    if "‰" in heading.text or "mille" in heading.text.lower():
        conflict = "per mille is not a known unit; use %, bp or fractions"
    elif own and stated and UNIT_PLACES[own] != UNIT_PLACES[stated]:
        conflict = f"the header says {own}, and units says {stated}"
    elif column.is_money and UNIT_PLACES[stated or own or "fraction"]:
        conflict = f"it holds amounts, which cannot be in {stated or own}"
    if conflict:
        raise InputError(f"{table.place(column=name)}: {conflict}")
    return stated or own or "", stated is not None


def _units_key(name: str, column: Numbers, unit: str) -> str:
    key = column.units_key or name
    return f'units = {{ {key if key.isidentifier() else repr(key)} = "{unit}" }}'


def _settle(name: str, column: Numbers, likely: str = "%") -> str:
    others = " or ".join(f'"{unit}"' for unit in ("bp", "%", "fraction") if unit != likely)
    return f"state the unit, as with {_units_key(name, column, likely)} (or {others})"


def _lost_unit(name: str, column: Numbers, values: np.ndarray, largest: float, row: int) -> str:
    value = values[row]
    if column.may_mix and not column.domain.contains(value / 100):
        return f"it must be {column.domain.allowed()}, or a percentage"
    is_premium = (column.units_key or name) in ("spread", "running")
    likely = "bp" if is_premium and largest > 10 else "%"
    return f"with no unit it would mean {100 * value:g}%; {_settle(name, column, likely)}"
