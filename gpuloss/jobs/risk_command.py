"""The command ``risk``: each model's own measures, after a fit if the job asks for one."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.calibration.sensitivities import sensitivities
from gpuloss.jobs import plots
from gpuloss.jobs.job import Job
from gpuloss.jobs.report import Report, Table, number
from gpuloss.jobs.tranche_reports import calibration_report
from gpuloss.models.base import Model
from gpuloss.pricing.instruments import labels
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def risk_of_job(job: Job) -> Report:
    """Report the risk measures of the job's model."""
    if job.tables.calibrate is None:
        return _measures(job, job.portfolio)
    fitted = calibration_report(job)
    risk = _measures(job, fitted.model)
    return replace(
        risk,
        data=risk.data | {"calibration": fitted.data, "converged": fitted.succeeded},
        sections=[*fitted.sections, *risk.sections],
        succeeded=fitted.succeeded,
        records=risk.rows(),
        headline=risk.headline | fitted.headline,
    )


def _measures(job: Job, model: Any) -> Report:
    return _sensitivities(job, model)


def _only(job: Job, *keys: str) -> None:
    if unused := sorted(job.tables.risk.model_fields_set - set(keys)):
        raise InputError(f"risk.{unused[0]} does not apply to this kind of model")


def _sensitivities(job: Job, model: Model) -> Report:
    _only(job, "parameters")
    if not job.instruments:
        raise InputError("there is nothing at risk: add [[tranches]], [[baskets]] or [[index]]")
    found = sensitivities(
        model, job.instruments, parameters=job.tables.risk.parameters, **job.terms
    )
    names = labels(job.instruments, model._loss_is_fraction)
    slopes = {key: to_numpy(getattr(found, key)) for key in ("spread", "upfront")}
    tables = [
        Table(
            f"Change in {key} (bp) for a unit of each parameter",
            ["parameter", *names],
            [
                [name, *map(number, 1e4 * row)]
                for name, row in zip(found.parameters, s.T, strict=True)
            ],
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
            f"bp per unit of {k}": dict(zip(names, v, strict=True)) for k, v in by_parameter.items()
        },
    )


def _draw(names: list[str], slopes: dict[str, np.ndarray], figure: "Figure") -> None:
    shown = list(slopes.items())[: plots.MOST_PANELS]
    for panel, (parameter, values) in zip(plots.panels(figure, len(shown)), shown, strict=True):
        plots.bars(panel, names, {parameter: values}, f"spread (bp) per unit of {parameter}")
