"""Measures of systemic risk, for the command ``risk``."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpuloss.display import Table
from gpuloss.domains import MAX_YEARS, Real
from gpuloss.jobs import plots
from gpuloss.jobs.formats import PERCENT, Unit, figure_table, term
from gpuloss.jobs.report import Report
from gpuloss.models.dates import checked_times
from gpuloss.models.levy_frailty import LevyFrailty
from gpuloss_backends.backend import to_numpy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LAG = Real(0.0, MAX_YEARS, batched=False)
# A larger matrix is left to the JSON.
_MOST_CLASSES_SHOWN = 12
_MOST_CLASSES_DRAWN = 3


class _Measure(NamedTuple):
    """A measure, and its labelled entries over time."""

    title: str
    unit: Unit
    curves: list[tuple[str, np.ndarray]]


def systemic_report(
    model: LevyFrailty,
    times: Any,
    lag: float = 0.0,
    classes: Sequence[str] = (),
    last_time: str | None = None,
) -> Report:
    """Report on distress by each of `times` plus `lag`, given distress by that time, in years.

    Its data are the fields of `SystemicRisk`, and the default correlation at the later times.
    A history follows the last time, under the name `last_time` if that is given.
    """
    first = checked_times(times).ravel()
    later = first + _LAG.check("lag", lag)
    found = vars(model.systemic_risk(first, later))
    found = found | {"default_correlation": model.default_correlation(later)}
    data: dict[str, Any] = {name: to_numpy(values) for name, values in found.items()}
    data["classes"] = list(classes) or [f"class {i}" for i in range(len(model.names))]
    spans = list(zip(first, later, strict=True))
    columns = [f"{term(a)} to {term(b)}" if lag else term(a) for a, b in spans]
    sections: list[Table | str] = [
        figure_table(title, columns, curves, unit.show)
        for title, unit, curves in _measures(data, _MOST_CLASSES_SHOWN)
    ]
    if len(model.names) > _MOST_CLASSES_SHOWN:
        sections.append("The matrices of so many classes are given only by --json.")
    resolved = np.where(data["joint_distress"] > data["error"], data["joint_distress"], np.nan)
    drawn = _measures(data | {"joint_distress": resolved}, _MOST_CLASSES_DRAWN)
    headline = {
        unit.label(f"{title} at {last_time or columns[-1]}"): {
            name: unit.scale * values[-1] for name, values in curves
        }
        for title, unit, curves in drawn
    }
    records = [
        {"measure": title, "of": name, "time": a, "later": b, "value": value}
        for title, _, curves in _measures(data, len(model.names))
        for name, values in curves
        for (a, b), value in zip(spans, values, strict=True)
    ]
    label = f"time of the distress seen (years), effects {term(lag)} on" if lag else plots.TIME
    draw = functools.partial(_draw, drawn, first, label)
    head = {"names": list(model.names), "times": first, "later": later}
    return Report(head | data, sections, draw, records=records, headline=headline)


def _measures(data: Mapping[str, Any], most: int) -> list[_Measure]:
    """Return the measures; with more than `most` classes, they are cut down to the pool's."""
    count, error = len(data["classes"]), data["error"].max()

    def curves(
        name: str, pattern: str = "{} given {}", shown: Callable[..., bool] = lambda *_: True
    ) -> list[tuple[str, np.ndarray]]:
        values = data[name]
        entries = np.ndindex(values.shape[1:]) if values[0].size <= most * most else ()
        return [
            (pattern.format(*(data["classes"][i] for i in entry)), values[:, *entry])
            for entry in entries
            if shown(*entry)
        ]

    def resolved(probability: float) -> str:
        return f"{probability:.4e}" if probability > error else f"< {2 * error:.0e}"

    stability = [("pool given pool", data["pool_stability_index"])]
    stability += curves("stability_index") if count > 1 else []
    cascades = curves("pool_cascade_effects", "any other name given {}")
    cascades += curves("cascade_effects", shown=operator.ne)
    correlations = curves("default_correlation", "{} and {}", operator.le)
    joint = [("all names", data["joint_distress"])]
    measures = [
        _Measure("Stability Index", Unit("defaults"), stability),
        _Measure("Distress dependence", PERCENT, curves("distress_dependence")),
        _Measure("Probability of cascade effects", PERCENT, cascades),
        _Measure("Default correlation", PERCENT, correlations),
        _Measure("Joint probability of distress", Unit("", show=resolved), joint),
    ]
    return [measure for measure in measures if measure.curves]


def _draw(measures: list[_Measure], x: np.ndarray, label: str, figure: "Figure") -> None:
    for axes, (title, unit, curves) in plots.panel_each(figure, measures):
        scaled = [(name, unit.scale * values) for name, values in curves]
        plots.trend(axes, x, scaled, (label, unit.label(title)))
