"""Printed figures beside ours, and the verdict on each table."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from gpuloss.display import Table
from gpuloss.jobs.formats import paragraph
from gpuloss.jobs.report import Report
from gpuloss_backends.backend import Array, to_numpy

_EXTRA_DECIMALS = 2


class Entry(NamedTuple):
    """One figure of a table.

    `printed` is text, which keeps its number of decimals. `allowed` is the largest difference
    that counts as a match, or None for a figure that is not expected to match.
    """

    label: str
    printed: str
    ours: float
    allowed: float | None

    @property
    def difference(self) -> float:
        """Ours less the printed figure."""
        return self.ours - float(self.printed)

    @property
    def ok(self) -> bool | None:
        """Whether it matches, if it should."""
        return None if self.allowed is None else abs(self.difference) <= self.allowed


class Comparison(NamedTuple):
    """A printed table. `note` says how it is reproduced, or why it cannot be."""

    name: str
    note: str
    entries: Sequence[Entry] = ()

    @property
    def failed(self) -> bool:
        """Whether a figure that should match does not."""
        return any(entry.ok is False for entry in self.entries)

    @property
    def result(self) -> str:
        """The verdict, in words."""
        judged = [entry.ok is not None for entry in self.entries]
        if not any(judged):
            return "not reproducible"
        if self.failed:
            return "DIFFERS"
        return "matches" if all(judged) else "matches in part"


def entries(
    labels: Iterable[str], printed: str, ours: Array, units: float | None = 0.5
) -> list[Entry]:
    """Pair the figures in `printed` with `ours`, in row order.

    They may differ by `units` of their last printed digit: by default only by their rounding,
    and with None by any amount.
    """
    values = to_numpy(ours).ravel().tolist()
    return [
        Entry(label, text, value, None if units is None else units * 10.0 ** -_decimals(text))
        for label, text, value in zip(labels, printed.split(), values, strict=True)
    ]


def paper_report(source: str, tables: Sequence[Comparison]) -> Report:
    """Return the report on all the tables of one paper."""
    heading = paragraph(source)
    rule = "=" * max(map(len, heading.splitlines()))
    return Report(
        {"source": source, "tables": [_record(table) for table in tables]},
        [f"{heading}\n{rule}", *map(_section, tables)],
        succeeded=not any(table.failed for table in tables),
    )


def _decimals(printed: str) -> int:
    return len(printed.partition(".")[2])


def _record(table: Comparison) -> dict[str, Any]:
    figures = [
        entry._asdict()
        | {"printed": float(entry.printed), "difference": entry.difference, "ok": entry.ok}
        for entry in table.entries
    ]
    return {"name": table.name, "result": table.result, "note": table.note, "figures": figures}


def _section(table: Comparison) -> Table | str:
    title = paragraph(f"{table.name}: {table.result}. {table.note}")
    if not table.entries:
        return title
    columns = ["figure", "printed", "ours", "difference", "result"]
    return Table(title, columns, [_cells(entry) for entry in table.entries])


def _cells(entry: Entry) -> list[str]:
    decimals = _decimals(entry.printed) + _EXTRA_DECIMALS
    return [
        entry.label,
        entry.printed,
        f"{entry.ours:z.{decimals}f}",
        f"{entry.difference:+z.{decimals}f}",
        {True: "ok", False: "DIFFERS", None: "not judged"}[entry.ok],
    ]
