"""Measures of systemic risk, for the command ``risk``."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.domains import MAX_YEARS, Real
from gpuloss.jobs import plots
from gpuloss.jobs.report import Report, Table, number, percent
from gpuloss.models.base import checked_times
from gpuloss.models.levy_frailty import LevyFrailty
from gpuloss_backends.backend import to_numpy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LAG = Real(0.0, MAX_YEARS, batched=False)
# A larger matrix is left to the JSON.
_MOST_CLASSES_SHOWN = 12
_MOST_CLASSES_DRAWN = 3


def systemic_report(
    model: LevyFrailty, times: Any, lag: float = 0.0, classes: Sequence[str] = ()
) -> Report:
    """Report on distress by each of `times` plus `lag`, given distress by that time, in years.

    Its data are the fields of `SystemicRisk`, and the default correlation at the later times.
    """
    first = checked_times(times).ravel()
    later = first + _LAG.check("lag", lag)
    found = vars(model.systemic_risk(first, later))
    found = found | {"default_correlation": model.default_correlation(later)}
    data = {name: to_numpy(values).tolist() for name, values in found.items()}
    data["classes"] = list(classes) or [f"class {i}" for i in range(len(model.names))]
    columns = [f"{a:g}Y to {b:g}Y" if lag else f"{a:g}Y" for a, b in zip(first, later, strict=True)]
    label = f"time of the distress seen (years), effects {lag:g}Y on" if lag else "time (years)"
    draw = functools.partial(_draw, data, first, label)
    head = {"names": list(model.names), "times": first, "later": later}
    joint = np.where(
        np.greater(data["joint_distress"], data["error"]), data["joint_distress"], np.nan
    )
    groups = _groups(data | {"joint_distress": joint}, _MOST_CLASSES_DRAWN)
    headline = {
        f"{title} at {columns[-1]}": {name: values[-1] for name, values in curves}
        for title, curves in groups.items()
        if curves
    }
    records = [
        {"measure": title, "of": name, "time": a, "later": b, "value": value}
        for title, curves in _groups(data, len(model.names)).items()
        for name, values in curves
        for a, b, value in zip(first, later, values, strict=True)
    ]
    tables = _tables(data, columns)
    return Report(head | data, tables, draw, records=records, headline=headline)


def _curves(
    data: Mapping[str, Any],
    name: str,
    pattern: str,
    most: int,
    shown: Callable[..., bool] = lambda *_: True,
) -> list[tuple[str, np.ndarray]]:
    """Return the labelled entries of a measure, each over the first axis."""
    values = np.asarray(data[name])
    entries = np.ndindex(values.shape[1:]) if values.shape[1] <= most else ()
    return [
        (pattern.format(*(data["classes"][i] for i in e)), values[:, *e])
        for e in entries
        if shown(*e)
    ]


def _groups(data: Mapping[str, Any], most: int) -> dict[str, list[tuple[str, np.ndarray]]]:
    """Return the measures by title; those of many classes are cut down to the pool's."""
    pair, several = "{} given {}", len(data["stability_index"][0]) > 1
    return {
        "Stability Index": [
            ("pool given pool", np.asarray(data["pool_stability_index"])),
            *_curves(data, "stability_index", pair, most * several),
        ],
        "Distress dependence": _curves(data, "distress_dependence", pair, most),
        "Probability of cascade effects": [
            *_curves(data, "pool_cascade_effects", "any other name given {}", most * most),
            *_curves(data, "cascade_effects", pair, most, operator.ne),
        ],
        "Default correlation": _curves(data, "default_correlation", "{} and {}", most, operator.le),
        "Joint probability of distress": [("all names", np.asarray(data["joint_distress"]))],
    }


def _tables(data: Mapping[str, Any], columns: Sequence[str]) -> list[Table | str]:
    error, groups = max(data["error"]), _groups(data, _MOST_CLASSES_SHOWN)

    def resolved(probability: float) -> str:
        return f"{probability:.4e}" if probability > error else f"< {2 * error:.0e}"

    formats: list[Callable[[float], str]] = [number, percent, percent, percent, resolved]
    sections: list[Table | str] = [
        Table(title, ["", *columns], [[name, *map(show, values)] for name, values in curves])
        for (title, curves), show in zip(groups.items(), formats, strict=True)
        if curves
    ]
    if len(data["stability_index"][0]) > _MOST_CLASSES_SHOWN:
        sections.append("The matrices of so many classes are given only by --json.")
    return sections


def _draw(data: Mapping[str, Any], x: np.ndarray, label: str, figure: "Figure") -> None:
    groups = {title: c for title, c in _groups(data, _MOST_CLASSES_DRAWN).items() if c}
    for axes, (title, curves) in zip(
        plots.panels(figure, len(groups)), groups.items(), strict=True
    ):
        unit, scale = ("expected defaults", 1) if title == "Stability Index" else ("per cent", 100)
        plots.lines(axes, x, [(name, scale * values) for name, values in curves], (label, unit))
        for line in axes.lines:
            line.set(marker="o" if len(x) <= 30 else "", markersize=4)
        axes.set_title(title)
