"""Any command, on each date of a job's history."""

import datetime
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.display import number
from gpuloss.jobs import plots
from gpuloss.jobs.formats import figure_table
from gpuloss.jobs.job import Job
from gpuloss.jobs.report import Report
from gpuloss_backends.errors import concerning, located

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_IN_FULL = 12

Trends = dict[str, dict[str, np.ndarray]]


def through_history(job: Job, command: Callable[[Job], Report]) -> Report:
    """Run `command` on the job, or on each of its dates if it has several."""
    if len(job.history) <= 1:
        return command(next(iter(job.history.values()), job).checked())
    for date, dated in job.history.items():  # before any work is spent
        with located(date):
            dated.checked()
    reports = {}
    for date, dated in job.history.items():
        with concerning(date):
            reports[date] = command(dated)
    trends, sections = _trends(list(reports.values())), []
    if len(reports) <= _MOST_IN_FULL or not trends:
        for date, report in reports.items():
            sections += [f"== {date} ==", *report.sections]
    sections += ["== All dates =="] if trends else []
    for label, series in trends.items():
        rows = zip(map(str, reports), zip(*series.values(), strict=True), strict=True)
        sections.append(figure_table(label[0].upper() + label[1:], series, rows, _cell, "date"))
    data = {"history": [{"date": date} | report.data for date, report in reports.items()]}
    succeeded = all(report.succeeded for report in reports.values())
    return Report(
        data | ({"converged": succeeded} if "converged" in data["history"][0] else {}),
        sections,
        functools.partial(_draw, list(reports), trends),
        succeeded=succeeded,
        records=[{"date": date} | row for date, r in reports.items() for row in r.rows()],
    )


def _cell(value: float) -> str:
    return "" if np.isnan(value) else number(value)


def _trends(reports: list[Report]) -> Trends:
    trends: Trends = {}
    for position, report in enumerate(reports):
        for label, values in report.headline.items():
            for name, value in values.items():
                series = trends.setdefault(label, {})
                series.setdefault(name, np.full(len(reports), np.nan))[position] = value
    return trends


def _draw(dates: list[datetime.date], trends: Trends, figure: "Figure") -> None:
    for panel, (label, series) in plots.panel_each(figure, trends.items()):
        plots.trend(panel, np.array(dates, "M8[D]"), list(series.items()), ("date", label))
