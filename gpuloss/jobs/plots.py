"""Plots. matplotlib is imported only when one is saved, and no window ever opens."""

import io
import math
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from gpuloss.display import shortened
from gpuloss.domains import Choice
from gpuloss.files import check_writable, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TIME = "time (years)"

_FORMAT = Choice((".png", ".svg", ".pdf", ".jpg", ".jpeg"))
_MOST_PANELS, _MOST_IN_A_LEGEND = 9, 12
_MOST_BESIDE_CURVES = 4
_LETTERS_ACROSS, _LETTERS_UP, _LETTERS_IN_A_LEGEND = 36, 40, 48

T = TypeVar("T")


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


def literal(name: str) -> str:
    """Return a user's name as a label: brief, and with no dollar signs to start mathematics."""
    return shortened(name, 48).replace("$", r"\$")


def lines(
    axes: "Axes",
    x: np.ndarray,
    curves: Iterable[tuple[str, np.ndarray]],
    labels: tuple[str, str],
    **style: Any,
) -> None:
    """Draw named curves over `x`; `labels` are those of the two axes."""
    for name, values in curves:
        axes.plot(x, values, label=literal(name), **style)
    axes.set(xlabel=labels[0], ylabel=textwrap.fill(labels[1], _LETTERS_UP))
    axes.grid(alpha=0.3)
    if 0 < len(axes.get_legend_handles_labels()[0]) <= _MOST_IN_A_LEGEND:
        axes.legend(fontsize="small")


def share_legend(figure: "Figure", panels: "Sequence[Axes]") -> None:
    """Put one legend beside panels that have the same curves, in the place of their own."""
    handles = panels[0].get_legend_handles_labels()[0]
    for panel in panels:
        if legend := panel.get_legend():
            legend.remove()
    figure.legend(handles=handles[:_MOST_IN_A_LEGEND], loc="outside right center", fontsize="small")


def trend(
    axes: "Axes", x: np.ndarray, curves: Sequence[tuple[str, np.ndarray]], labels: tuple[str, str]
) -> None:
    """Draw `lines` of computed points, over numbers, dates or words, on a scale that suits them."""
    lines(axes, x, curves, labels, marker="." if x.size <= 50 else "")
    # Among many curves there is seldom room for a legend; above them there is for two columns.
    is_brief = all(2 * len(name) <= _LETTERS_IN_A_LEGEND for name, _ in curves)
    if len(curves) > _MOST_BESIDE_CURVES and is_brief and axes.get_legend():
        axes.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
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
        if shown.max() < 1000 * shown.min():  # powers of ten alone would be two or three ticks
            from matplotlib.ticker import LogLocator

            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")


def bars(
    axes: "Axes", names: Sequence[str], series: Mapping[str, np.ndarray], labels: tuple[str, str]
) -> None:
    """Draw a group of bars for each name; `labels` are those of the two axes."""
    width = 0.8 / len(series)
    for position, (name, values) in enumerate(series.items()):
        middles = np.arange(len(names)) - 0.4 + width * (position + 0.5)
        axes.bar(middles, values, width, label=literal(name))
    name_places(axes, names, labels)
    axes.set(ymargin=0.15, axisbelow=True)
    if len(series) > 1:
        axes.legend(fontsize="small")


def name_places(axes: "Axes", names: Sequence[str], labels: tuple[str, str]) -> None:
    """Give the places 0, 1, ... of the x axis their `names`, and both axes their `labels`."""
    slant: dict[str, Any] = {}
    if len(names) * max(map(len, names)) > _LETTERS_ACROSS:
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(names)), list(map(literal, names)), **slant)
    spare = max(0.0, 3 - len(names)) / 2
    axes.set(xlabel=labels[0], ylabel=labels[1], xlim=(-0.6 - spare, len(names) - 0.4 + spare))
    axes.grid(axis="y", alpha=0.3)


def panels(figure: "Figure", count: int) -> "list[Axes]":
    """Return `count` axes, at most three to a row, and four as a square."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_size_inches(max(7, 4.7 * columns), 4.2 if rows == 1 else 3.6 * rows)
    return [figure.add_subplot(rows, columns, position + 1) for position in range(count)]


def panel_each(figure: "Figure", items: Collection[T]) -> "list[tuple[Axes, T]]":
    """Return a panel for each of the first `items`; the figure says if some are left out."""
    if not (shown := min(len(items), _MOST_PANELS)):
        figure.suptitle("there is no result to draw")
        return []
    if shown < len(items):
        figure.supxlabel(f"the first {shown} of {len(items)} panels", fontsize="medium")
    return list(zip(panels(figure, shown), items, strict=False))
