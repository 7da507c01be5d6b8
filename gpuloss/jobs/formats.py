"""How figures, labels and notes are written, alike in every report."""

import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from gpuloss.display import Table, number

_WIDTH = 80


def percent(fraction: float) -> str:
    """Format a fraction in per cent."""
    return f"{100 * fraction:z.4f}%"


def basis_points(fraction: float) -> str:
    """Format a fraction in basis points."""
    return f"{1e4 * fraction:z.4f}bp" if abs(fraction) < 1e4 else f"{1e4 * fraction:.3e}bp"


def premium(fraction: float) -> str:
    """Format a running premium, which is usually a round number."""
    return f"{1e4 * fraction:g}bp"


def term(years: float) -> str:
    """Name a time."""
    return f"{years:g}Y"


def level(probability: float) -> str:
    """Name the level of a quantile."""
    return f"{100 * probability:.10g}%"


def paragraph(text: str, indent: int = 0) -> str:
    """Wrap text; lines after the first have the `indent`."""
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


class Unit(NamedTuple):
    """How a figure is shown: times `scale` in a plot or a history, and by `show` in a table."""

    name: str
    scale: float = 1.0
    show: Callable[[float], str] = number

    def label(self, figure: str) -> str:
        """Return the label of an axis."""
        return f"{figure} ({self.name})" if self.name else figure


PLAIN, MONEY = Unit(""), Unit("money")
PERCENT, BASIS_POINTS = Unit("%", 100, percent), Unit("bp", 1e4, basis_points)
QUOTED_IN = {"spread": BASIS_POINTS, "upfront": PERCENT}


def figure_table(
    title: str,
    columns: Iterable[str],
    rows: Iterable[tuple[str, Iterable[Any]]],
    show: Callable[[Any], str] = number,
    corner: str = "",
) -> Table:
    """Return a table of named rows of like figures; `corner` heads the names."""
    return Table(title, [corner, *columns], [[name, *map(show, row)] for name, row in rows])
