"""The command ``compare``: several models fitted to the same quotes."""

import functools
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.display import Table, number
from gpuloss.jobs import plots, schema
from gpuloss.jobs.formats import QUOTED_IN, basis_points
from gpuloss.jobs.job import Job
from gpuloss.jobs.report import Report
from gpuloss.jobs.tranche_reports import by_entry, by_quote, calibration_report
from gpuloss_backends.errors import InputError, concerning, located

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare_report(job: Job, *others: Job) -> Report:
    """Fit the models of a job, and of `others` with its quotes, and set them side by side."""
    rivals = _rivals(job, job.path.stem if others else None)
    for other in others:
        with located(other.path):
            other = other.history.get(job.date, other) if job.date else other
            if other.quotes != job.quotes or other.terms != job.terms:
                raise InputError("it has other quotes or another contract, so it is no comparison")
        rivals += _rivals(other, other.path.stem)
    if len(rivals) < 2:
        raise InputError("there is only one model: add [[compare]] tables, or name more job files")
    names = [name for name, _ in rivals]
    models = [
        _fitted(name if names.count(name) == 1 else f"{name} {names[: i + 1].count(name)}", rival)
        for i, (name, rival) in enumerate(rivals)
    ]
    converged = all(model["converged"] for model in models)
    return Report(
        {"models": models, "converged": converged},
        _tables(models),
        functools.partial(_draw, models),
        succeeded=converged,
        records=[{"model": m["name"]} | quote for m in models for quote in m["quotes"]],
        headline={"RMSE (bp)": {model["name"]: 1e4 * model["rmse"] for model in models}},
    )


def _rivals(job: Job, name: str | None) -> list[tuple[str, Job]]:
    tables = job.tables
    rivals = [(name or str(tables.model.get("kind", "model")), job)] if tables.model else []
    for table in tables.compare:
        fit = schema.CalibrateTable(**table.given("name", "model"))
        own = table.name or str(table.model.get("kind", "model"))
        rivals.append((own, job.with_model(table.model, fit)))
    return rivals


def _fitted(name: str, job: Job) -> dict[str, Any]:
    start = time.perf_counter()
    with concerning(name):
        report = calibration_report(job)
    quotes = [
        {key: row[key] for key in ("name", "quoted", "market", "residual")}
        | {"value": row[row["quoted"]]}
        for row in report.records
        if "quoted" in row
    ]
    relative = [quote["residual"] / quote["market"] for quote in quotes if quote["market"]]
    return report.data | {
        "name": name,
        "quotes": quotes,
        "relative_rmse": float(np.sqrt(np.mean(np.square(relative or [np.nan])))),
        "seconds": time.perf_counter() - start,
    }


def _tables(models: list[dict[str, Any]]) -> list[Table]:
    names, errors = [model["name"] for model in models], []
    for quotes in zip(*(model["quotes"] for model in models), strict=True):
        first, show = quotes[0], QUOTED_IN[quotes[0]["quoted"]].show
        cells = [show(first["market"]), *(show(quote["residual"]) for quote in quotes)]
        errors.append([first["name"], first["quoted"], *cells])
    measures = {
        "RMSE": lambda model: basis_points(model["rmse"]),
        "relative RMSE": lambda model: f"{100 * model['relative_rmse']:.2f}%",
        "converged": lambda model: "yes" if model["converged"] else "no",
        "identified": lambda model: "yes" if model["identified"] else "no",
        "seconds": lambda model: f"{model['seconds']:.2f}",
    }
    fits = [[label, *map(show, models)] for label, show in measures.items()]
    fitted = [
        [model["name"], name, number(entry)]
        for model in models
        for name, entry in by_entry(model["parameters"]).items()
    ]
    return [
        Table("Model less market", ["tranche", "quote", "market", *names], errors, labels=2),
        Table("Fits", ["", *names], fits),
        Table("Fitted parameters", ["model", "parameter", "value"], fitted, labels=2),
    ]


def _draw(models: list[dict[str, Any]], figure: "Figure") -> None:
    """Draw the errors of each kind of quote in its own unit, and then all in proportion."""
    quotes = [quote | {"position": i} for i, quote in enumerate(models[0]["quotes"])]
    errors = {m["name"]: np.array([quote["residual"] for quote in m["quotes"]]) for m in models}
    views: list[tuple[list[dict[str, Any]], str, Any]] = [
        (group, QUOTED_IN[kind].label(f"model less market, {kind}"), QUOTED_IN[kind].scale)
        for kind, group in by_quote(quotes).items()
    ]
    sizes = np.array([abs(quote["market"]) or np.nan for quote in quotes])
    views.append((quotes, "model less market (% of the quote)", 100 / sizes))
    for panel, (group, label, scale) in plots.panel_each(figure, views):
        own = [quote["position"] for quote in group]
        series = {name: scale * values[own] for name, values in errors.items()}
        plots.bars(panel, [quote["name"] for quote in group], series, ("tranche", label))
        panel.axhline(0, color="black", linewidth=0.8)
    plots.share_legend(figure, figure.axes)
