"""The commands ``price`` and ``calibrate``."""

import functools
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.calibration.calibrate import calibrate
from gpuloss.jobs import plots
from gpuloss.jobs.job import Job
from gpuloss.jobs.report import Report, Table, basis_points, number, percent
from gpuloss.models.base import Model
from gpuloss.models.storage import to_keywords
from gpuloss.pricing.instruments import Instrument, Tranche
from gpuloss.pricing.prices import Prices, price
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIELDS = ("spread", "upfront", "protection_leg", "annuity", "expected_loss")
_IN_MARKET_UNITS = {"spread": basis_points, "upfront": percent}


def price_report(job: Job) -> Report:
    """Price the job's instruments."""
    model = job.portfolio
    if not job.instruments:
        raise InputError("there is nothing to price: add [[tranches]] or [[index]]")
    return _priced(job, model)


def calibration_report(job: Job, save: Path | None = None) -> Report:
    """Fit the job's model to its quotes, and price every instrument with the result."""
    model = job.portfolio
    quotes = [quote for quote in job.quotes if quote is not None]
    if job.tables.calibrate is None:
        raise InputError(
            '[calibrate] is missing; it names the parameters to fit, as free = ["..."]'
        )
    if not quotes:
        raise InputError("there are no quotes to fit: give a tranche a spread or an upfront")
    fit = calibrate(model, quotes, **job.terms, **job.tables.calibrate.given())
    if save is not None and to_numpy(fit.converged):
        fit.save(save)
    priced = _priced(job, fit.model)
    outcome = {
        name: to_numpy(getattr(fit, name)).item()
        for name in ("converged", "matched", "identified", "cost", "iterations")
    }
    fitted = [
        (path + (str(list(index)) if index else ""), number(entry))
        for path, value in fit.parameters.items()
        for index, entry in np.ndenumerate(value)
    ]
    return Report(
        {"parameters": fit.parameters, **outcome, "message": fit.message} | priced.data,
        [
            Table("Fitted parameters", ["parameter", "value"], fitted),
            *priced.sections,
            textwrap.fill(fit.message, 80),
        ],
        priced.draw,
        succeeded=outcome["converged"],
    )


def _priced(job: Job, model: Model) -> Report:
    prices = price(model, job.instruments, **job.terms)
    rows = _rows(job, prices)
    maturities = {row["maturity"] for row in rows}
    names = [
        _name(instrument, model) + (f" {row['maturity']:g}Y" if len(maturities) > 1 else "")
        for instrument, row in zip(job.instruments, rows, strict=True)
    ]
    data = {
        "tranches": rows[: len(job.tables.tranches)],
        "index": rows[len(job.tables.tranches) :],
        "dates": prices.dates,
        "error": prices.error,
        "model": to_keywords(model),
    }
    named = list(zip(names, rows, strict=True))
    draw = functools.partial(_draw, named, prices.dates)
    return Report(data, _tables(named, prices.dates), draw)


def _rows(job: Job, prices: Prices) -> list[dict[str, Any]]:
    columns = {field: to_numpy(getattr(prices, field)) for field in _FIELDS}
    rows = []
    for position, (instrument, quote) in enumerate(zip(job.instruments, job.quotes, strict=True)):
        row = vars(instrument) | {"maturity": instrument.maturity or job.terms["maturity"]}
        row |= {field: column[position] for field, column in columns.items()}
        if quote is not None:
            residual = row[quote.kind] - quote.value
            row |= {"quoted": quote.kind, "market": quote.value, "residual": residual}
        rows.append(row)
    return rows


def _name(instrument: Instrument, model: Model) -> str:
    if not isinstance(instrument, Tranche):
        return "index"
    scale, unit = (100, "%") if model._loss_is_fraction else (1, "")
    return f"{scale * instrument.attach:g}-{scale * instrument.detach:g}{unit}"


def _tables(named: list[tuple[str, dict[str, Any]]], dates: np.ndarray) -> list[Table]:
    prices, quotes = [], []
    for name, row in named:
        lost = row["expected_loss"][np.abs(dates - row["maturity"]).argmin()]
        running = f"{1e4 * row['running']:g}bp"
        spread, upfront = basis_points(row["spread"]), percent(row["upfront"])
        prices.append([name, spread, upfront, running, f"{row['annuity']:.4f}", percent(lost)])
        if kind := row.get("quoted"):
            values = row["market"], row[kind], row["residual"]
            quotes.append([name, kind, *map(_IN_MARKET_UNITS[kind], values)])
    columns = ["tranche", "spread", "upfront", "running", "annuity", "expected loss"]
    against = Table("Quotes", ["tranche", "quote", "market", "model", "residual"], quotes, labels=2)
    return [Table("Prices", columns, prices), *([against] if quotes else [])]


def _draw(named: list[tuple[str, dict[str, Any]]], dates: np.ndarray, figure: "Figure") -> None:
    spreads = [(name, row) for name, row in named if row.get("quoted") != "upfront"]
    upfronts = [(name, row) for name, row in named if row.get("quoted") == "upfront"]
    groups = [("spread", "spread (bp)", 1e4, spreads), ("upfront", "upfront (%)", 100, upfronts)]
    groups = [group for group in groups if group[3]]
    *axes, last = plots.panels(figure, len(groups) + 1)
    for panel, (kind, label, scale, group) in zip(axes, groups, strict=True):
        series = {"model": scale * np.array([row[kind] for _, row in group])}
        if any("market" in row for _, row in group):
            series["market"] = scale * np.array([row.get("market", np.nan) for _, row in group])
        plots.bars(panel, [name for name, _ in group], series, label)
        if kind == "spread":
            plots.logarithmic(panel, np.concatenate(list(series.values())), floor=1e-4)
    curves = [(name, 100 * row["expected_loss"]) for name, row in named]
    plots.lines(last, dates, curves, ("time (years)", "expected loss (% of notional)"))
    plots.logarithmic(last, np.array([curve for _, curve in curves]), floor=1e-6)
