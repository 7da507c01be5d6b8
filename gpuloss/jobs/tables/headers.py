"""Finding the header among a file's rows, and our columns in the header."""

import difflib
import functools
import re
import unicodedata
from typing import NamedTuple

from gpuloss.display import shortened
from gpuloss.jobs.tables.grid import HEAD_ROWS, MAX_COLUMNS, Grid, check_size
from gpuloss.jobs.tables.layout import Layout
from gpuloss.jobs.tables.source import UNIT_PLACES, Source
from gpuloss.jobs.units import PER_YEAR
from gpuloss_backends.errors import InputError, located, unknown_name, warn

_UNIT_WORDS = {
    **{word: word for word in (*UNIT_PLACES, *PER_YEAR)},
    **{"per cent": "%", "percentage": "%", "basis points": "bp", "decimal": "fraction"},
}
_FRACTION_WORD = "|".join(word for word, unit in _UNIT_WORDS.items() if unit in UNIT_PLACES)
_UNIT_IN_NOTE = re.compile(rf"(?<![a-z])(?:{_FRACTION_WORD})(?![a-z])")
_NOTE = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_UNIT_AT_END = re.compile(
    rf"(?:[ _,/-]+(?:in[ _])?({_FRACTION_WORD}|years|months|days)|(%))$", re.IGNORECASE
)
_NUMBER = re.compile(r"[-+−($€£¥ ]*[.,]?\d[\d.,' ]*(?:e[-+]?\d+)? ?(?:%|bps?|[$€£¥])?\)?", re.I)
_MOST_LISTED = 12


class Heading(NamedTuple):
    """A cell of the header: as written, without its unit, and that unit."""

    text: str
    stem: str
    unit: str | None


class Header(NamedTuple):
    """The header of a table.

    Attributes
    ----------
    grid : Grid
    headings : list of Heading
    positions : dict
        Where each of our columns is.
    first_row : int
        The index of the first row below it.
    """

    grid: Grid
    headings: list[Heading]
    positions: dict[str, int]
    first_row: int


def folded(text: str) -> str:
    """Return text without its letter case and its kinds of space."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _key(text: str) -> str:
    return re.sub(r"[\W_]", "", folded(text))


def _unit_in(note: str) -> str | None:
    words = folded(note).strip("()[] ").removeprefix("in ")
    found = _UNIT_IN_NOTE.search(words)
    return _UNIT_WORDS.get(found[0] if found else words)


@functools.lru_cache(maxsize=4096)
def _heading(cell: str) -> Heading:
    text = " ".join(cell.replace("\ufeff", "").split())
    for pattern in _NOTE, _UNIT_AT_END:
        if (match := pattern.search(text)) and (unit := _unit_in(match[match.lastindex or 0])):
            return Heading(text, text[: match.start()].strip() or text, unit)
    return Heading(text, text, None)


class _Matcher:
    """Tells which of our columns a heading is, by the layout and by the source's ``columns``."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self.layout = layout
        with located(source.path):
            self.stated = {self.our_name("columns", k): v for k, v in source.columns.items()}
            self.units = {self.our_name("units", k): v for k, v in source.units.items()}
        self._aliases = {
            alias: (name, rank)
            for name, column in layout.columns.items()
            for rank, alias in enumerate([_key(name), *column.aliases.split()])
        }

    def our_name(self, table: str, key: str) -> str:
        """Return the column that a key of ``columns`` or ``units`` stands for."""
        if folded(key) in self.layout.columns:
            return folded(key)
        if self.layout.family and (name := self.layout.family.name_of(key)):
            return name
        raise unknown_name(f"key of {table}", key, self.layout.columns)

    def claims(self, headings: list[Heading]) -> dict[str, list[tuple[int, int]]]:
        """Return, for each of our columns, the rank and position of each heading that may be it."""
        found: dict[str, list[tuple[int, int]]] = {}
        for position, heading in enumerate(headings):
            for name, rank in self._meanings(heading) if heading.text else ():
                found.setdefault(name, []).append((rank, position))
        return found

    def _meanings(self, heading: Heading) -> list[tuple[str, int]]:
        spellings = [folded(heading.text), folded(heading.stem)]
        if stated := [
            (name, spellings.index(folded(text)))
            for name, text in self.stated.items()
            if folded(text) in spellings
        ]:
            return stated
        family = self.layout.family
        if family and (name := family.name_of(heading.stem)):
            is_wanted = name not in self.stated and family.key not in self.stated
            return [(name, 0)] if is_wanted else []
        name, rank = self._aliases.get(_key(_NOTE.sub("", heading.stem)), ("", 0))
        return [(name, rank)] if name and name not in self.stated else []

    def lacking(self, found: dict[str, list[tuple[int, int]]]) -> list[tuple[str, ...]]:
        """Return the groups of needed columns of which none was found."""
        family, names = self.layout.family, set(found)
        if family and names - set(self.layout.columns):
            names.add(family.key)
        stated = [(name,) for name, text in self.stated.items() if text]
        return [group for group in (*stated, *self.layout.needs) if names.isdisjoint(group)]


class _Candidate(NamedTuple):
    grid: Grid
    row: int
    merit: tuple[int, ...]
    is_complete: bool


def find_header(grids: list[Grid], source: Source, layout: Layout) -> tuple[Header, dict[str, str]]:
    """Return the header of the one table of this kind, and the source's units by our names."""
    matcher = _Matcher(source, layout)
    candidates = [found for grid in grids for found in _candidates(grid, matcher)]
    if not candidates:
        raise InputError(f"{source.path} is empty, or has nothing in its first {HEAD_ROWS} rows")
    if layout.lone_column and not matcher.stated and not any(c.is_complete for c in candidates):
        lone = [header for grid in grids if (header := _lone_column(grid, grids, source, layout))]
        if lone:
            _check_one_sheet(source, [header.grid for header in lone])
            return lone[0], matcher.units
    _check_one_sheet(source, [found.grid for found in candidates if found.is_complete])
    best = max(candidates, key=lambda found: (found.is_complete, found.merit))
    grid, cells = best.grid, best.grid.head[best.row]
    check_size(grid.place, columns=_width(cells))
    place = grid.place if grid.has_schema else f"{grid.place}, row {best.row + 1}"
    headings = [_heading(cell) for cell in cells[: _width(cells)]]
    claims = matcher.claims(headings)
    with located(place):
        if not best.is_complete:
            raise _missing(matcher, claims, headings)
        positions = {name: _chosen(layout, name, claims[name], headings) for name in claims}
    _check_nothing_above(grid, best.row)
    _warn_of_near_misses(place, matcher, positions, headings)
    first_row = best.row + 1
    if (below := _next_filled(grid, best.row)) and _is_units(grid.head[below]):
        stated = [*grid.head[below], *[""] * len(headings)]
        pairs = zip(headings, stated, strict=False)
        headings = [h._replace(unit=_unit_in(cell) or h.unit) for h, cell in pairs]
        first_row = below + 1
    return Header(grid, headings, positions, first_row), matcher.units


def _width(cells: list[str]) -> int:
    return max((position for position, cell in enumerate(cells, 1) if cell), default=0)


def _count_numbers(cells: list[str]) -> int:
    return sum(len(cell) < 100 and bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _next_filled(grid: Grid, row: int) -> int | None:
    return next((below for below in range(row + 1, len(grid.head)) if any(grid.head[below])), None)


def _is_units(cells: list[str]) -> bool:
    """Return whether a row holds units, such as ``bp`` or ``(EUR)``, and no data."""
    filled = [cell for cell in cells if cell]
    if any(character.isdigit() for cell in filled for character in cell):
        return False
    # A single letter may as well be a ticker.
    known = any(_unit_in(cell) and (len(cell) > 1 or cell == "%") for cell in filled)
    no_unit = "-" if len(cells) > 1 else None  # alone, a dash is a missing value
    return known or all(_NOTE.fullmatch(cell) or cell == no_unit for cell in filled)


def _candidates(grid: Grid, matcher: _Matcher) -> list[_Candidate]:
    found = []
    for row, cells in enumerate(grid.head):
        if not any(cell.strip("-") for cell in cells):
            continue
        filled, numbers = sum(map(bool, cells)), _count_numbers(cells)
        claims = matcher.claims([_heading(cell[:200]) for cell in cells[: MAX_COLUMNS + 1]])
        is_complete, fit = not matcher.lacking(claims), len(claims)
        below = _next_filled(grid, row)
        if below and _is_units(grid.head[below]):
            below = _next_filled(grid, below)
        data = [] if below is None else grid.head[below]
        if not matcher.layout.needs and not grid.has_schema:
            # Any word may head a column, so the header is told by the numbers beneath it.
            fit = _count_numbers(data[: len(cells)])
            is_complete &= not numbers and (fit > 0 or not data)
        # Between separators that do equally well, the right one cuts the next row alike.
        merit = fit, filled - numbers, _width(data) <= _width(cells), -row, len(cells)
        found.append(_Candidate(grid, row, merit, is_complete))
    return found


def _lone_column(grid: Grid, grids: list[Grid], source: Source, layout: Layout) -> Header | None:
    """Return the header of a single column that has an unknown heading, or none at all."""
    top = _next_filled(grid, -1)
    if top is None or grid.separator or max(map(_width, grid.head)) > 1:
        return None
    text, positions = grid.head[top][0], {layout.lone_column or "": 0}
    if grid.has_schema or not re.match(r"[-+.,]?\d", text):
        is_cut = any(_width(other.head[top]) > 1 for other in grids if other.separator)
        return None if is_cut else Header(grid, [_heading(text)], positions, top + 1)
    # With no header, 1,5 may be two columns.
    if source.decimal is None and grid.separator == "" and len(grids) > 1:
        return None
    return Header(grid, [Heading("", "", None)], positions, top)


def _check_one_sheet(source: Source, grids: list[Grid]) -> None:
    sheets = list(dict.fromkeys(grid.sheet for grid in grids))
    if len(sheets) > 1:
        raise InputError(
            f"{source.path}: the sheets {', '.join(map(repr, sheets))} each hold such a table; "
            f'choose one, as with sheet = "{sheets[0]}"'
        )


def _missing(
    matcher: _Matcher, claims: dict[str, list[tuple[int, int]]], headings: list[Heading]
) -> InputError:
    texts = [shortened(heading.text, 40) for heading in headings if heading.text]
    listed = ", ".join(map(repr, texts[:_MOST_LISTED])) + ", ..." * (len(texts) > _MOST_LISTED)
    if not (lacking := matcher.lacking(claims)):
        return InputError(f"a header with numbers below it is needed, and this row has {listed}")
    group = lacking[0]
    if stated := matcher.stated.get(group[0]):
        return InputError(f"columns.{group[0]} = {stated!r} is not among the headers {listed}")
    return InputError(
        f"there is no column {' or '.join(map(repr, group))} among the headers {listed}; "
        f'name it, as with columns = {{ {group[0]} = "its header" }}'
    )


def _chosen(
    layout: Layout, name: str, claims: list[tuple[int, int]], headings: list[Heading]
) -> int:
    (rank, position), *others = sorted(claims)
    if others and (others[0][0] == rank or (rank > 0 and not layout.column(name).ranked)):
        one, other = (headings[at].text for at in (position, others[0][1]))
        choice = f'choose, as with columns = {{ "{name}" = "{one}" }}'
        raise InputError(
            f"columns {position + 1} and {others[0][1] + 1}, {one!r} and {other!r}, may both be "
            f"{name!r}; {'rename one' if folded(one) == folded(other) else choice}"
        )
    return position


def _check_nothing_above(grid: Grid, header_row: int) -> None:
    """Refuse to pass over rows of data as if they were titles."""
    width = sum(map(bool, grid.head[header_row]))
    for row, cells in enumerate(grid.head[:header_row]):
        numbers = _count_numbers(cells)
        if numbers >= min(width, max(2, width / 2)):
            raise InputError(
                f"{grid.place}, row {row + 1}: there are numbers above the header, which is in "
                f"row {header_row + 1}; keep one table in a file or a sheet"
            )


def _warn_of_near_misses(
    place: str, matcher: _Matcher, positions: dict[str, int], headings: list[Heading]
) -> None:
    """A misspelt optional column would otherwise give way to a default in silence."""
    absent = [name for name in matcher.layout.columns if name not in positions | matcher.stated]
    needed = {name for group in matcher.layout.needs for name in group}
    for position, heading in enumerate(headings):
        words = re.findall(r"[^\W_]+", folded(heading.stem))
        for name in () if position in positions.values() else absent:
            if name not in needed | {"name", "date"} and difflib.get_close_matches(
                name, words, 1, 0.85
            ):
                warn(
                    f"{place}: the column {heading.text!r} is not read; if it is {name!r}, set "
                    f'columns = {{ {name} = "{heading.text}" }}, and if not, {name} = ""',
                    UserWarning,
                )
