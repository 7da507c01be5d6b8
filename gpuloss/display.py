"""Results as tables: text for a terminal, HTML for a notebook, and pandas DataFrames."""

import html
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from gpuloss_backends.backend import Shape, to_numpy

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 24
_MOST_COLUMNS = 16


class Table(NamedTuple):
    """Cells of text. The first `labels` columns are set left, and the rest right."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def __str__(self) -> str:
        lines = [self.columns, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligns = "<" * self.labels + ">" * len(widths)
        # Padded by hand: a table library cuts digits off to fit a narrow terminal.
        text = [
            "  ".join(f"{c:{a}{w}}" for c, a, w in zip(line, aligns, widths, strict=False)).rstrip()
            for line in [self.columns, ["-" * width for width in widths], *self.rows]
        ]
        return "\n".join([self.title, *text])

    def html(self) -> str:
        """Return the table for a notebook."""

        def row(cells: Sequence[str], heads: int) -> str:
            tags = ["th"] * heads + ["td"] * (len(cells) - heads)
            pairs = zip(tags, map(html.escape, cells), strict=True)
            return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for tag, text in pairs)}</tr>"

        head = f"<caption>{html.escape(self.title)}</caption>"
        head += f"<thead>{row(self.columns, len(self.columns))}</thead>"
        return (
            f"<table>{head}<tbody>{''.join(row(r, self.labels) for r in self.rows)}</tbody></table>"
        )


def number(value: float) -> str:
    """Format any number to seven digits, with commas from 10,000, and a large amount in full."""
    if 1e4 <= abs(value) < 1e15:
        return f"{value:,.7g}" if abs(value) < 1e6 else f"{value:,.0f}"
    return f"{value:z.7g}"


def cell(value: Any) -> str:
    """Format a number, a label or a date."""
    return number(value) if isinstance(value, float) else str(value)


def shortened(text: str, most: int = 32) -> str:
    """Return text of at most `most` characters."""
    return text if len(text) <= most else text[: most - 3] + "..."


class Columns(NamedTuple):
    """Arrays of any backend that broadcast together.

    Attributes
    ----------
    values : mapping
    axes : mapping
        The name and labels of each trailing axis, or None to number it. The rest are the batch's.
    """

    values: Mapping[str, Any]
    axes: Mapping[str, Sequence[Any] | np.ndarray | None] = {}

    def on_host(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the labels of every axis, and the columns in their full shape."""
        arrays = {name: to_numpy(array) for name, array in self.values.items()}
        shape: Shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        batch = len(shape) - len(self.axes)
        names = ["row"] if batch == 1 else [f"axis {i}" for i in range(batch)]
        given = zip((dict.fromkeys(names) | dict(self.axes)).items(), shape, strict=True)
        axes = {name: range(size) if own is None else own for (name, own), size in given}
        return axes, {name: np.broadcast_to(array, shape) for name, array in arrays.items()}


class Tabular:
    """Something that prints as a table, and converts to one."""

    # A slot keeps what only printing needs out of a value's fields.
    __slots__ = ("__dict__", "__weakref__", "_printed")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_printed": getattr(self, "_printed", {})}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)

    def _along(self, name: str, labels: Sequence[str] | np.ndarray) -> Self:
        """Have a line of `labels` printed on the axis `name`, or else on the batch's last axis."""
        if not isinstance(labels, np.ndarray) or labels.ndim == 1:
            object.__setattr__(self, "_printed", {name: labels})
        return self

    def _columns(self) -> Columns:
        raise NotImplementedError

    def _fields(self, names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names.split()}

    def _title(self) -> str:
        return type(self).__name__

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a DataFrame on the host, with an index level for each axis. It needs pandas."""
        return frame(self._columns())

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        (values, own), printed = self._columns(), getattr(self, "_printed", {})
        added = {name: labels for name, labels in printed.items() if name not in own}
        axes, columns = Columns(values, {**added, **own, **printed}).on_host()
        shape, shown = tuple(map(len, axes.values())), list(columns)[:_MOST_COLUMNS]
        more = ["..."] * (len(columns) > len(shown))
        names = [*axes, *shown, *more]

        def cells(index: Shape | None) -> list[str]:
            if index is None:
                return ["..."] * len(names)
            labels = (own[i] for own, i in zip(axes.values(), index, strict=True))
            found = (*labels, *(columns[name][index] for name in shown), *more)
            return list(map(cell, found))

        return Table(self._title(), names, [cells(index) for index in _ends(shape)], len(axes))


def _ends(shape: Shape) -> Iterator[Shape | None]:
    """Yield every index, or the first and last few with None between them."""
    size, half = math.prod(shape), _MOST_ROWS // 4
    rows = range(size) if size <= _MOST_ROWS else [*range(half), None, *range(size - half, size)]
    for row in rows:
        yield None if row is None else tuple(map(int, np.unravel_index(row, shape)))


def import_pandas() -> Any:
    """Return pandas, which gpuloss does not install."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it with: pip install pandas") from None
    return pandas


def frame(columns: Columns) -> "pandas.DataFrame":
    """Return `columns` as a DataFrame."""
    pandas = import_pandas()
    axes, values = columns.on_host()
    index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes)) if axes else None
    if len(axes) == 1:
        index = index.get_level_values(0)  # type: ignore[union-attr]
    return pandas.DataFrame({name: array.flatten() for name, array in values.items()}, index=index)
