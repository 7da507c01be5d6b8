"""The command ``risk``: each model's own measures, after a fit if the job asks for one."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.calibration.bespoke import BaseCorrelationCurve
from gpuloss.calibration.quotes import Quote
from gpuloss.calibration.sensitivities import sensitivities
from gpuloss.jobs import plots
from gpuloss.jobs.copula_report import correlation_report, name_risk_report
from gpuloss.jobs.formats import figure_table
from gpuloss.jobs.job import Job
from gpuloss.jobs.report import Report
from gpuloss.jobs.systemic_report import systemic_report
from gpuloss.jobs.tranche_reports import calibration_report, with_curve
from gpuloss.models.base import Model
from gpuloss.models.gaussian_copula import GaussianCopula
from gpuloss.models.levy_frailty import LevyFrailty
from gpuloss.pricing.instruments import Index, labels
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def risk_report(job: Job) -> Report:
    """Report the risk measures of the job's model."""
    if job.tables.base_correlation is not None:
        if job.tables.calibrate is not None or job.tables.risk.parameters is not None:
            raise InputError("[base_correlation] leaves nothing for [calibrate] or risk.parameters")
        pool, names, curve = job.on_curve
        return with_curve(_of_copula(job, pool, names, curve), curve)
    if job.tables.calibrate is None:
        return _measures(job, job.portfolio)
    fitted = calibration_report(job)
    risk = _measures(job, fitted.model)
    return _joined(replace(fitted, data={"calibration": fitted.data}), risk, main=risk)


def _joined(first: Report, second: Report, main: Report) -> Report:
    """Return both reports as one, with the plot of the `main` one and the second's CSV rows."""
    return first.extended(
        second.data,
        *second.sections,
        draw=main.draw,
        succeeded=first.succeeded and second.succeeded,
        records=second.records,
        headline=main.headline | first.headline | second.headline,
    )


def _measures(job: Job, model: Model) -> Report:
    table = job.tables.risk
    if table.parameters is None and isinstance(model, LevyFrailty):
        times = job.times("risk.times", table.times)
        when = None if table.times else "maturity"
        return systemic_report(model, times, table.lag or 0.0, job.labels, when)
    if table.parameters is None and isinstance(model, GaussianCopula):
        return _of_copula(job, model, job.labels, None)
    return _sensitivities(job, model)


def _of_copula(
    job: Job, model: GaussianCopula, names: tuple[str, ...], curve: BaseCorrelationCurve | None
) -> Report:
    job.tables.risk.allow_only("risk", "parameters")
    quotes = [entry if isinstance(entry, Quote) else None for entry in job.entries]
    arguments = model, job.instruments, quotes, job.terms
    if model.method == "large-pool":
        return correlation_report(*arguments)
    by_name = name_risk_report(*arguments, names, curve)
    if all(isinstance(quote.instrument, Index) for quote in job.quotes):
        return by_name
    implied = correlation_report(*arguments)
    return _joined(implied, by_name, main=implied)


def _sensitivities(job: Job, model: Model) -> Report:
    job.tables.risk.allow_only("risk", "parameters")
    if not job.instruments:
        raise InputError("there is nothing at risk: add [[tranches]], [[baskets]] or [[index]]")
    found = sensitivities(
        model, job.instruments, parameters=job.tables.risk.parameters, **job.terms
    )
    names = labels(job.instruments, model._loss_is_fraction)
    slopes = {key: to_numpy(getattr(found, key)) for key in ("spread", "upfront")}
    tables = [
        figure_table(
            f"Change in {key} (bp) for a unit of each parameter",
            names,
            zip(found.parameters, 1e4 * s.T, strict=True),
            corner="parameter",
        )
        for key, s in slopes.items()
    ]
    records = [
        {"name": name, "parameter": parameter} | {key: s[i, k] for key, s in slopes.items()}
        for i, name in enumerate(names)
        for k, parameter in enumerate(found.parameters)
    ]
    by_parameter = dict(zip(found.parameters, 1e4 * slopes["spread"].T, strict=True))
    return Report(
        {"names": names, "parameters": found.parameters, **slopes},
        tables,
        functools.partial(_draw, names, by_parameter),
        records=records,
        headline={
            f"spread (bp) per unit of {parameter}": dict(zip(names, values, strict=True))
            for parameter, values in by_parameter.items()
        },
    )


def _draw(names: list[str], slopes: dict[str, np.ndarray], figure: "Figure") -> None:
    for panel, (parameter, values) in plots.panel_each(figure, slopes.items()):
        plots.bars(panel, names, {"": values}, ("tranche", "change in spread (bp per unit)"))
        panel.set_title(parameter)
