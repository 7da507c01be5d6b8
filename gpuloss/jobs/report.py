"""What a command has to say, as tables for people or as JSON for programs."""

import datetime
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from gpuloss.display import Table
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
        The rows for ``--csv``, with every digit.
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

    def extended(self, data: dict[str, Any], *sections: Table | str, **changes: Any) -> "Report":
        """Return the report with more data and sections, and with other fields replaced."""
        return replace(self, data=self.data | data, sections=[*self.sections, *sections], **changes)

    def rows(self) -> Sequence[dict[str, Any]]:
        """Return the rows for ``--csv``."""
        return self.records

    def text(self) -> str:
        """Return the readable form."""
        return "\n\n".join(map(str, self.sections))

    def json(self, **extra: Any) -> str:
        """Return strict JSON, in which infinity is the string ``"inf"``."""
        return json.dumps(_plain(self.data | extra), allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "ndim"):
        value = to_numpy(value).tolist()
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
