"""Any command, on each date of a job's history."""

import datetime
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.jobs import plots
from gpuloss.jobs.job import Job
from gpuloss.jobs.report import Report, Table, number
from gpuloss_backends.errors import concerning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_IN_FULL = 12

Trends = dict[str, dict[str, np.ndarray]]


def through_history(job: Job, command: Callable[[Job], Report]) -> Report:
    """Run `command` on the job, or on each of its dates if it has several."""
    if len(job.history) <= 1:
        return command(next(iter(job.history.values()), job).checked())
    reports = {}
    for date, dated in job.history.items():
        with concerning(date):
            reports[date] = command(dated.checked())
    trends, sections = _trends(list(reports.values())), []
    for date, report in reports.items() if len(reports) <= _MOST_IN_FULL else ():
        sections += [f"== {date} ==", *report.sections]
    sections.append("== All dates ==")
    for label, series in trends.items():
        rows = [
            [str(date), *("" if np.isnan(v[i]) else number(v[i]) for v in series.values())]
            for i, date in enumerate(reports)
        ]
        sections.append(Table(label[0].upper() + label[1:], ["date", *series], rows))
    data = {"history": [{"date": date} | report.data for date, report in reports.items()]}
    succeeded = all(report.succeeded for report in reports.values())
    return Report(
        data | ({"converged": succeeded} if "converged" in data["history"][0] else {}),
        sections,
        functools.partial(_draw, list(reports), trends),
        succeeded=succeeded,
        records=[{"date": date} | row for date, r in reports.items() for row in r.rows()],
    )


def _trends(reports: list[Report]) -> Trends:
    trends: Trends = {}
    for position, report in enumerate(reports):
        for label, values in report.headline.items():
            for name, value in values.items():
                series = trends.setdefault(label, {})
                series.setdefault(name, np.full(len(reports), np.nan))[position] = value
    return trends


def _draw(dates: list[datetime.date], trends: Trends, figure: "Figure") -> None:
    shown = list(trends.items())[: plots.MOST_PANELS]
    for panel, (label, series) in zip(plots.panels(figure, len(shown)), shown, strict=True):
        plots.trend(panel, np.array(dates, "M8[D]"), list(series.items()), ("date", label))
