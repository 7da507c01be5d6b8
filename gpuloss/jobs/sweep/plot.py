"""A sweep's curves or heat maps, gathered part by part."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.display import shortened
from gpuloss.jobs import plots
from gpuloss.jobs.formats import BASIS_POINTS, PLAIN, level, term
from gpuloss.jobs.sweep.outcome import column_names, read_parts
from gpuloss.jobs.sweep.plan import OK

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MOST_VALUES = 4096
_MOST_IN_A_MAP = 256
_MOST_TICKS = 6
_IN_A_LABEL = re.compile(r"tranches\[(\d+)\]\.(?:attach|detach|first|last|maturity)")
_BY_ROW = {"spread": BASIS_POINTS, "expected_shortfall": PLAIN}


class _Axis:
    """The cells along one key: its own values if they are few, and else equal bins."""

    def __init__(self, paths: Sequence[Path], key: str, most: int, bins: int) -> None:
        self.key, seen = key, None
        for part in read_parts(paths, [key]):
            values = part[key].to_numpy()
            values = values[np.isfinite(values)] if values.dtype.kind == "f" else values
            seen = np.unique(values if seen is None else np.concatenate([seen, values]))
            if seen.size > _MOST_VALUES and seen.dtype.kind in "if":  # keeps the ends
                seen = seen[np.linspace(0, seen.size - 1, _MOST_VALUES + 1).astype(int)]
        assert seen is not None
        self.values, self._starts = seen, seen
        is_number = seen.dtype.kind in "if" and seen.size > 2
        self.is_log = is_number and _is_geometric(seen)
        # A sample's values are uneven, and would leave a map nearly empty.
        if is_number and seen.size > most:
            edges = (np.geomspace if self.is_log else np.linspace)(seen[0], seen[-1], 2 * bins + 1)
            self.values, self._starts = edges[1::2], edges[:-1:2]

    def edges(self) -> np.ndarray:
        """Return the borders of the cells in a map; words and dates are counted from 0."""
        if self.values.dtype.kind not in "if":
            return np.arange(self.values.size + 1) - 0.5
        x = np.log(self.values) if self.is_log else self.values
        middles = (x[1:] + x[:-1]) / 2
        edges = np.concatenate([[2 * x[0] - middles[0]], middles, [2 * x[-1] - middles[-1]]])
        return np.exp(edges) if self.is_log else edges

    def cells(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self._starts.searchsorted(values, "right") - 1, 0)


def _is_geometric(values: np.ndarray) -> bool:
    """Return whether sorted values spread widely, and more evenly by factors than by amounts."""
    low, high = float(values[0]), float(values[-1])
    if not 0 < 6 * low < high:
        return False
    return bool(2 * np.median(values) < (low * high) ** 0.5 + (low + high) / 2)


def _label(name: str) -> str:
    return _BY_ROW[name].label(name.replace("_", " ")) if name in _BY_ROW else name


def draw(paths: Sequence[Path], keys: Sequence[str], points: int, figure: "Figure") -> None:
    """Draw each figure over the first key that varies, or over the first two."""
    if not (names := column_names(paths)):
        figure.suptitle("this shard has no points")
        return
    keys = ["date"] * ("date" in names) + list(keys)
    varying = [a for key in keys if (a := _Axis(paths, key, _MOST_VALUES, 500)).values.size > 1]
    axes = varying[:2] or [_Axis(paths, "point", _MOST_VALUES, 500)]
    if axes[1:]:
        is_grid = axes[0].values.size * axes[1].values.size <= points
        bins = int(np.clip(np.sqrt(points / 4), 2, _MOST_IN_A_MAP))
        axes = [_Axis(paths, a.key, _MOST_IN_A_MAP if is_grid else bins, bins) for a in axes]
    fitted = [name for name in names if name.startswith("fitted.")]
    by_row = [] if fitted else [name for name in _BY_ROW if name in names]
    by_point = [name for name in ("cost", *fitted) if name in names]
    moving = {int(match[1]) for key in keys if (match := _IN_A_LABEL.fullmatch(key))}
    series = _means(paths, axes, by_row, by_point, moving)
    if axes[1:]:
        # The cost comes first, to keep its panel among too many.
        maps = sorted(series, key=lambda key: key[0] != "cost")
        for panel, (name, row) in plots.panel_each(figure, maps):
            _heat_map(panel, axes, series[name, row], _label(name), row)
    else:
        for panel, name in plots.panel_each(figure, dict.fromkeys(name for name, _ in series)):
            curves = [(row, means) for (own, row), means in series.items() if own == name]
            plots.trend(panel, axes[0].values, curves, (axes[0].key, _label(name)))
            if axes[0].is_log:
                panel.set_xscale("log")
            elif axes[0].values.dtype.kind == "O":
                _name_ticks(panel.xaxis, axes[0].values)
    if series and (others := [axis.key for axis in varying[2:]]):
        figure.suptitle(f"means over {', '.join(others)}", fontsize="medium")


def _means(
    paths: Sequence[Path],
    axes: list[_Axis],
    by_row: list[str],
    by_point: list[str],
    moving: set[int],
) -> dict[tuple[str, str], np.ndarray]:
    """Return, by figure and by kind of row, the mean over the sound points of each cell.

    The instruments at the positions `moving` change their label from point to point.
    """
    import pyarrow as pa

    shape = tuple(axis.values.size for axis in axes)
    row_names = [name for name in ("tranche", "time", "level") if name in column_names(paths)]
    totals: dict[tuple[str, str], Any] = {}
    columns = [*(axis.key for axis in axes), *row_names, *by_row, *by_point, "status", "point"]
    for part in read_parts(paths, columns):
        part = part.filter(part["status"].to_numpy() == OK)
        if moving:
            numbers, labels = part["point"].to_numpy(), part["tranche"].to_numpy().copy()
            positions = np.arange(numbers.size) - numbers.searchsorted(numbers)
            for position in moving:
                labels[positions == position] = f"tranches[{position}]"
            part = part.drop_columns("tranche").append_column("tranche", pa.array(labels, "string"))
        cells = np.ravel_multi_index([a.cells(part[a.key].to_numpy()) for a in axes], shape)
        groups: list[tuple[tuple[str, str], Any]] = []
        kinds = part.select(row_names).group_by(row_names, False).aggregate([]).to_pylist()
        for row in kinds if "tranche" in row_names else sorted(kinds, key=lambda r: [*r.values()]):
            chosen: Any = np.all([part[name].to_numpy() == row[name] for name in row], axis=0)
            groups += [((name, _row_name(row)), chosen) for name in by_row]
        groups += [((name, ""), slice(None)) for name in by_point]
        for (name, row_name), chosen in groups if cells.size else ():
            values = _BY_ROW.get(name, PLAIN).scale * part[name].to_numpy()[chosen]
            sums = [np.bincount(cells[chosen], w, np.prod(shape)) for w in (values, None)]
            totals[name, row_name] = totals.get((name, row_name), 0.0) + np.array(sums)
    with np.errstate(invalid="ignore"):
        return {key: (sums / counts).reshape(shape) for key, (sums, counts) in totals.items()}


def _row_name(row: dict[str, Any]) -> str:
    if "tranche" in row:
        return row["tranche"]
    return (f"{term(row['time'])}, " if "time" in row else "") + level(row["level"])


def _heat_map(panel: "Axes", axes: list[_Axis], means: np.ndarray, label: str, title: str) -> None:
    is_log = plots.is_wide(means)
    shown = np.maximum(means, 1e-9 * means[np.isfinite(means)].max()) if is_log else means
    x, y = (axis.edges() for axis in axes)
    mesh = panel.pcolormesh(x, y, shown.T, norm="log" if is_log else None, rasterized=True)
    panel.figure.colorbar(mesh, ax=panel, label=label)
    panel.set(xlabel=axes[0].key, ylabel=axes[1].key, title=title)
    for axis, name, side in zip(axes, "xy", (panel.xaxis, panel.yaxis), strict=True):
        if axis.values.dtype.kind not in "if":
            _name_ticks(side, axis.values)
        elif axis.is_log:
            panel.set(**{f"{name}scale": "log"})
        elif axis.values.size <= _MOST_TICKS:
            side.set_ticks(axis.values, [f"{value:.4g}" for value in axis.values])
    if axes[0].values.dtype.kind not in "if":
        panel.tick_params("x", labelrotation=30)


def _name_ticks(side: "Axis", values: np.ndarray) -> None:
    """Label a few of some words, lists or laws, briefly."""
    places = range(0, values.size, -(-values.size // _MOST_TICKS))
    texts = (re.sub(r'"\w+": |["{}]', "", str(values[place])) for place in places)
    side.set_ticks(places, [shortened(text) for text in texts])
