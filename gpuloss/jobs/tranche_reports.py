"""The commands ``price`` and ``calibrate``."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.calibration.bespoke import BaseCorrelationCurve, price_bespoke
from gpuloss.calibration.calibrate import calibrate
from gpuloss.calibration.quotes import Quote
from gpuloss.display import Table, number
from gpuloss.domains import entry_name
from gpuloss.jobs import plots
from gpuloss.jobs.formats import QUOTED_IN, basis_points, paragraph, percent, premium
from gpuloss.jobs.job import INSTRUMENT_TABLES, Job
from gpuloss.jobs.report import Report
from gpuloss.models.base import Model
from gpuloss.models.storage import to_keywords
from gpuloss.pricing.prices import Prices, price
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIELDS = ("spread", "upfront", "protection_leg", "annuity", "expected_loss")


def price_report(job: Job) -> Report:
    """Price the job's instruments."""
    model = job.portfolio if job.tables.base_correlation is None else job.on_curve[0]
    if not job.instruments:
        raise InputError("there is nothing to price: add [[tranches]], [[baskets]] or [[index]]")
    if job.tables.base_correlation is None:
        return _priced(job, model, price(model, job.instruments, **job.terms))
    pool, _, curve = job.on_curve
    return with_curve(
        _priced(job, pool, price_bespoke(pool, job.instruments, curve, **job.terms)), curve
    )


def with_curve(report: Report, curve: BaseCorrelationCurve) -> Report:
    """Return a report that also shows the base correlations behind it."""
    rows = [list(map(percent, p)) for p in zip(curve.detachments, curve.correlations, strict=True)]
    used = Table("Base correlations", ["detachment", "correlation"], rows, labels=0)
    return report.extended({"base_correlation": vars(curve)}, used)


def calibration_report(job: Job) -> Report:
    """Fit the job's model to its quotes, and price every instrument with the result."""
    fit = calibrate(job.portfolio, job.quotes, **job.fit_options(), **job.terms)
    all_quoted = len(fit.quotes) == len(job.entries)
    prices = fit.prices if all_quoted else price(fit.model, job.instruments, **job.terms)
    priced = _priced(job, fit.model, prices)
    outcome = {
        name: to_numpy(getattr(fit, name)).item()
        for name in ("converged", "matched", "identified", "cost", "iterations")
    }
    counted = [quote.weight > 0 and not quote.exact for quote in fit.quotes]
    residuals = to_numpy(fit.residuals)[counted if any(counted) else slice(None)]
    outcome["rmse"] = float(np.sqrt(np.mean(residuals**2)))
    fitted = by_entry(fit.parameters)
    rows = [(name, number(entry)) for name, entry in fitted.items()]
    return replace(
        priced,
        data={"parameters": fit.parameters, **outcome, "message": fit.message} | priced.data,
        sections=[
            Table("Fitted parameters", ["parameter", "value"], rows),
            *priced.sections,
            paragraph(fit.message),
        ],
        succeeded=outcome["converged"],
        model=fit.model,
        headline={"fitted parameters": fitted, "error (bp)": {"RMSE": 1e4 * outcome["rmse"]}},
    )


def by_entry(parameters: dict[str, Any]) -> dict[str, float]:
    """Return each number among some parameters by its name, such as ``generator[0, 1]``."""
    return {
        entry_name(path, index): entry
        for path, value in parameters.items()
        for index, entry in np.ndenumerate(value)
    }


def _priced(job: Job, model: Model, prices: Prices) -> Report:
    rows = _rows(job, prices)
    pairs = list(zip(job.instruments, rows, strict=True))
    data: dict[str, Any] = {
        name: [row for instrument, row in pairs if isinstance(instrument, kind)]
        for name, kind in INSTRUMENT_TABLES.items()
    }
    data |= {"dates": prices.dates, "error": prices.error, "model": to_keywords(model)}
    at_maturity = prices.dates.searchsorted([row["maturity"] for row in rows])
    records = [
        r | {"expected_loss": r["expected_loss"][k]} for r, k in zip(rows, at_maturity, strict=True)
    ]
    return Report(
        data,
        _tables(records),
        functools.partial(_draw, rows, prices.dates),
        records=records,
        headline={"spread (bp)": {row["name"]: 1e4 * row["spread"] for row in rows}},
    )


def _rows(job: Job, prices: Prices) -> list[dict[str, Any]]:
    instruments = job.instruments
    has_positions = any(instrument.notional is not None for instrument in instruments)
    fields = (*_FIELDS, "accrued", "value") if has_positions else _FIELDS
    columns = {field: to_numpy(getattr(prices, field)) for field in fields}
    columns["maturity"] = prices._book.maturities()
    names, rows = prices._book.labels, []
    for position, (instrument, entry) in enumerate(zip(instruments, job.entries, strict=True)):
        row = {"name": names[position]} | {
            k: v for k, v in vars(instrument).items() if v is not None
        }
        row |= {field: column[position] for field, column in columns.items()}
        if isinstance(entry, Quote):
            residual = row[entry.kind] - entry.value
            row |= {"quoted": entry.kind, "market": entry.value, "residual": residual}
        rows.append(row)
    return rows


def _tables(rows: list[dict[str, Any]]) -> list[Table]:
    prices, quotes, positions = [], [], []
    for row in rows:
        name, running = row["name"], premium(row["running"])
        spread, upfront = basis_points(row["spread"]), percent(row["upfront"])
        lost = percent(row["expected_loss"])
        prices.append([name, spread, upfront, running, f"{row['annuity']:.4f}", lost])
        if kind := row.get("quoted"):
            values = row["market"], row[kind], row["residual"]
            quotes.append([name, kind, *map(QUOTED_IN[kind].show, values)])
        if (size := row.get("notional")) is not None:
            amounts = size, size * row["upfront"], size * row["accrued"], row["value"]
            positions.append([name, *(f"{amount:z,.2f}" for amount in amounts)])
    columns = ["tranche", "spread", "upfront", "running", "annuity", "expected loss"]
    tables = [
        Table("Prices", columns, prices),
        Table("Quotes", ["tranche", "quote", "market", "model", "residual"], quotes, labels=2),
        Table("Positions", ["tranche", "notional", "clean value", "accrued", "value"], positions),
    ]
    return [table for table in tables if table.rows]


def by_quote(rows: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """Return the rows under the kind of their quote; one with none counts as a spread."""
    groups = {kind: [r for r in rows if r.get("quoted", "spread") == kind] for kind in QUOTED_IN}
    return {kind: group for kind, group in groups.items() if group}


def _draw(rows: list[dict[str, Any]], dates: np.ndarray, figure: "Figure") -> None:
    groups = by_quote(rows)
    *axes, last = plots.panels(figure, len(groups) + 1)
    for panel, (kind, group) in zip(axes, groups.items(), strict=True):
        unit = QUOTED_IN[kind]
        series = {"model": unit.scale * np.array([row[kind] for row in group])}
        if any("market" in row for row in group):
            series["market"] = unit.scale * np.array([row.get("market", np.nan) for row in group])
        plots.bars(panel, [row["name"] for row in group], series, ("tranche", unit.label(kind)))
        if kind == "spread":
            plots.logarithmic(panel, np.concatenate(list(series.values())), floor=1e-4)
    curves = [(row["name"], 100 * row["expected_loss"]) for row in rows]
    labels = plots.TIME, "expected loss (% of notional)"
    plots.lines(last, dates, curves, labels, marker="." if dates.size == 1 else "")
    plots.logarithmic(last, np.array([curve for _, curve in curves]), floor=1e-6)
