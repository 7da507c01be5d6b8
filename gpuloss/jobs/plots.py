"""Plots. matplotlib is imported only when one is saved, and no window ever opens."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.domains import Choice
from gpuloss.files import check_writable, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 9

_FORMAT = Choice((".png", ".svg", ".pdf", ".jpg", ".jpeg"))
_MOST_IN_A_LEGEND = 12


def check_plot_path(path: Path) -> None:
    """Refuse a path to which no plot can be saved."""
    _FORMAT.check("plot format", path.suffix.lower())
    check_writable(path)


def save_plot(draw: "Callable[[Figure], None]", path: Path) -> None:
    """Draw a figure and write it atomically, in the format that the suffix names."""
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=(10, 4.5), layout="constrained"), io.BytesIO()
    draw(figure)
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, image.getvalue())


def lines(
    axes: "Axes",
    x: np.ndarray,
    curves: Sequence[tuple[str, np.ndarray]],
    labels: tuple[str, str],
    style: str = "default",
) -> None:
    """Draw named curves over `x`; `labels` are those of the two axes."""
    for name, values in curves:
        axes.plot(x, values, label=name, drawstyle=style)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.grid(alpha=0.3)
    if 0 < len(curves) <= _MOST_IN_A_LEGEND and curves[0][0]:
        axes.legend(fontsize="small")


def trend(
    axes: "Axes", x: np.ndarray, curves: Sequence[tuple[str, np.ndarray]], labels: tuple[str, str]
) -> None:
    """Draw `lines` of computed points, over numbers, dates or words, on a scale that suits them."""
    lines(axes, x, curves, labels)
    for line in axes.lines if x.size <= 50 else ():
        line.set_marker(".")
    if x.dtype.kind not in "if":
        axes.tick_params("x", labelrotation=30)
    if is_wide(values := np.array([curve for _, curve in curves])):
        finite = values[np.isfinite(values)]
        logarithmic(axes, finite, floor=1e-9 * finite.max())


def is_wide(values: np.ndarray) -> bool:
    """Return whether values need a logarithmic scale."""
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() >= 0 and finite.max() > 100 * finite.min())


def logarithmic(axes: "Axes", values: np.ndarray, floor: float) -> None:
    """Give `values` a logarithmic axis that stops at `floor`, if those above it spread widely."""
    if (shown := values[values > floor]).size and shown.max() > 20 * shown.min():
        axes.set_ylim(shown.min() / 2, shown.max() * 2)
        axes.set_yscale("log")


def bars(axes: "Axes", names: Sequence[str], series: Mapping[str, np.ndarray], label: str) -> None:
    """Draw a group of bars for each name."""
    width = 0.8 / len(series)
    for position, (name, values) in enumerate(series.items()):
        axes.bar(np.arange(len(names)) - 0.4 + width * (position + 0.5), values, width, label=name)
    axes.set_xticks(range(len(names)), names, rotation=30 if len(names) > 5 else 0)
    spare = max(0.0, 3 - len(names)) / 2
    axes.set(ylabel=label, xlim=(-0.6 - spare, len(names) - 0.4 + spare), ymargin=0.15)
    axes.grid(axis="y", alpha=0.3)
    if len(series) > 1:
        axes.legend(fontsize="small")


def panels(figure: "Figure", count: int) -> "list[Axes]":
    """Return `count` axes, at most three to a row."""
    columns, rows = min(count, 3), math.ceil(count / 3)
    figure.set_size_inches(max(7, 4.5 * columns), 4.2 if rows == 1 else 3.5 * rows)
    return [figure.add_subplot(rows, columns, position + 1) for position in range(count)]
