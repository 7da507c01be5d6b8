"""What a command has to say, as tables for people or as JSON for programs."""

import datetime
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from gpuloss.display import Table as Table
from gpuloss.display import number as number
from gpuloss_backends.backend import to_numpy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Report:
    """The outcome of a command.

    Attributes
    ----------
    data : dict
        The JSON object; arrays of any backend may stand in it.
    sections : sequence of Table or str
        The readable form.
    draw : callable, optional
        Draws the plot on an empty figure.
    succeeded : bool
    records : sequence of dict, optional
        The rows for ``--csv``, with every digit; by default those of the first table.
    headline : dict
        What to follow through a history: for the label of each panel, some named numbers.
    model : Model, optional
        What was fitted.
    """

    data: dict[str, Any]
    sections: Sequence[Table | str]
    draw: "Callable[[Figure], None] | None" = None
    succeeded: bool = field(default=True, kw_only=True)
    records: Sequence[dict[str, Any]] = field(default=(), kw_only=True)
    headline: dict[str, dict[str, float]] = field(default_factory=dict, kw_only=True)
    model: Any = field(default=None, kw_only=True)

    def rows(self) -> Sequence[dict[str, Any]]:
        """Return the rows for ``--csv``."""
        if self.records:
            return self.records
        table = next(section for section in self.sections if isinstance(section, Table))
        return [dict(zip(table.columns, row, strict=True)) for row in table.rows]

    def text(self) -> str:
        """Return the readable form."""
        return "\n\n".join(map(str, self.sections))

    def json(self, **extra: Any) -> str:
        """Return strict JSON, in which infinity is the string ``"inf"``."""
        return json.dumps(_plain(self.data | extra), allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "shape"):
        value = to_numpy(value).tolist()
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def percent(fraction: float) -> str:
    """Format a fraction in per cent."""
    return f"{100 * fraction:z.4f}%"


def basis_points(fraction: float) -> str:
    """Format a fraction in basis points."""
    return f"{1e4 * fraction:z.4f}bp" if abs(fraction) < 1e4 else f"{1e4 * fraction:.3e}bp"
