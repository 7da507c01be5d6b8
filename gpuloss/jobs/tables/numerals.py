"""Columns of numbers as people write them, parsed a whole column at a time."""

import functools
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuloss.jobs.tables.grid import TEXT, Cells, as_mask, matches
from gpuloss.jobs.units import DECIMAL_PLACES

MARKS = (".", ",")

_BLANKS = ("", "-", "–", "—", "n/a", "na", "n.a.")
_EXPONENT = r"(?:e[+-]?\d{1,3})?"
_CURRENCY = "[$€£¥]|usd|eur|gbp|jpy|chf"
_DECORATED = (
    rf"^(?P<open>\(?)(?P<sign>[+-]?) ?(?P<before>{_CURRENCY}|) ?(?P<digits>[+-]?[\d.,' ]*\d\.?"
    rf"{_EXPONENT}) ?(?P<unit>{'|'.join(DECIMAL_PLACES)}|)(?P<after>{_CURRENCY}|)(?P<close>\)?)$"
)
_LOOK_ALIKES = {r"[\p{Zs}]+": " ", "[−–]": "-", "’": "'", r"\p{Cf}": ""}


def _grammar(mark: str) -> str:
    groupings = [rf"[1-9]\d{{0,2}}(?:[{gap}]\d{{3}})+" for gap in ".,' " if gap != mark]
    if mark == ".":
        groupings.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # lakhs and crores
    return rf"^[+-]?(?:(?:\d+|{'|'.join(groupings)})(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}$"


def _joined(*parts: Any) -> Any:
    texts = [pa.scalar(part, TEXT) if isinstance(part, str) else part.cast(TEXT) for part in parts]
    return pc.binary_join_element_wise(*texts, pa.scalar("", TEXT))


def blanks(text: Any) -> np.ndarray:
    """Return which cells are empty, or hold a dash or "n/a" to say so."""
    return as_mask(pc.is_in(pc.ascii_lower(text), pa.array(_BLANKS, TEXT)))


class Numerals:
    """A column's cells, cut into digits and units, before the decimal mark is known.

    Attributes
    ----------
    blank, stored : numpy.ndarray of bool
    places : numpy.ndarray of int
        How far a cell's own unit moves the decimal point; 0 if it has none.
    currencies : pyarrow array or None
        The sign on each cell, if any has one.
    """

    def __init__(self, cells: Cells) -> None:
        self.stored, self.blank = cells.stored, blanks(cells.text)
        self.places = np.zeros(self.blank.size, dtype=np.int64)
        self.currencies: Any = None
        self._digits = pc.if_else(self.blank, pa.scalar("0", TEXT), pc.ascii_lower(cells.text))
        try:
            self._plain = self._digits.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            self._plain = None
            if not matches(self._digits, rf"^[+-]?[\d.,]+{_EXPONENT}$").all():
                self._strip_decorations()

    def _strip_decorations(self) -> None:
        text = self._digits
        if not as_mask(pc.string_is_ascii(text)).all():
            for pattern, plain in _LOOK_ALIKES.items():
                text = pc.replace_substring_regex(text, pattern, plain)
        parts = pc.extract_regex(text, _DECORATED)
        part = {
            field.name: pc.struct_field(parts, field.name).fill_null("") for field in parts.type
        }
        # Accountants write a negative number in brackets.
        opens, closes = (as_mask(pc.not_equal(part[side], "")) for side in ("open", "close"))
        sign = np.array(["", "?", "-"])[opens.astype(int) + closes]
        self._digits = _joined(pa.array(sign), part["sign"], part["digits"])
        for unit, places in DECIMAL_PLACES.items():
            self.places[as_mask(pc.equal(part["unit"], unit))] = places
        currencies = _joined(part["before"], part["after"])
        if as_mask(pc.not_equal(currencies, "")).any():
            self.currencies = currencies

    @functools.cached_property
    def valid(self) -> dict[str, np.ndarray]:
        """Which cells are numbers, with each decimal mark."""
        if self._plain is not None and self.stored.all():
            return dict.fromkeys(MARKS, np.isfinite(self._plain))
        point, comma = (matches(self._digits, _grammar(mark)) for mark in MARKS)
        return {".": point, ",": np.where(self.stored, point, comma)}

    @functools.cached_property
    def proofs(self) -> dict[str, int]:
        """For each decimal mark that some cell must have, the first such cell."""
        only = {mark: self.valid[mark] & ~self.valid[other] for mark, other in (MARKS, MARKS[::-1])}
        return {mark: int(cells.argmax()) for mark, cells in only.items() if cells.any()}

    def ambiguous(self, marks: str = ".,") -> np.ndarray:
        """Return the cells like 1,234, which have one of `marks` and a value for each reading."""
        either = self.valid["."] & self.valid[","] & ~self.stored
        return either & matches(self._digits, f"[{marks}]") if either.any() else either

    def values(self, mark: str, places: np.ndarray) -> np.ndarray:
        """Return the numbers, with the point moved left by `places`; NaN where there is none."""
        usable = self.valid[mark] & ~self.blank
        if self._plain is not None and mark == "." and not places.any():
            return np.where(usable, self._plain, np.nan)
        digits = self._digits
        if self._plain is None or mark == ",":
            for gap in ".,' ".replace(mark, ""):
                digits = pc.replace_substring(digits, gap, "")
            digits = pc.if_else(self.stored, self._digits, pc.replace_substring(digits, mark, "."))
        digits = pc.if_else(usable, digits, pa.scalar("0", TEXT))
        if places.any():
            digits = _shifted(digits, places)
        return np.where(usable, digits.cast(pa.float64()).to_numpy(), np.nan)


def _shifted(digits: Any, places: np.ndarray) -> Any:
    """Divide in the text, so that 17.75 bp is the very float that 0.001775 is."""
    exponents = -places
    if as_mask(pc.match_substring(digits, "e")).any():
        own = pc.replace_substring_regex(digits, r"^[^e]*e?\+?", "")
        exponents = exponents + pc.utf8_lpad(own, 1, "0").cast(pa.int64()).to_numpy()
        digits = pc.replace_substring_regex(digits, "e.*", "")
    return _joined(digits, "e", pa.array(exponents))
