"""Reports on a Gaussian copula: the correlations that quotes imply, and the risk of each name."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.calibration.bespoke import COPULA, BaseCorrelationCurve, price_bespoke
from gpuloss.calibration.implied_correlation import (
    ImpliedCorrelations,
    base_correlation,
    compound_correlation,
)
from gpuloss.calibration.name_risk import name_risk
from gpuloss.calibration.quotes import Quote
from gpuloss.display import Table
from gpuloss.jobs import plots
from gpuloss.jobs.formats import MONEY, QUOTED_IN, Unit, paragraph, percent, premium
from gpuloss.jobs.report import Report
from gpuloss.models.base import Model
from gpuloss.pricing.instruments import Index, Instrument, Tranche
from gpuloss.pricing.instruments import labels as instrument_labels
from gpuloss.pricing.prices import price
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import InputError, collect_warnings, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMES_IN_A_PLOT = 15


def correlation_report(
    model: Model,
    instruments: Sequence[Instrument],
    quotes: Sequence[Quote | None],
    terms: Mapping[str, Any],
) -> Report:
    """Report the compound and base correlation of each quote."""
    pool, labels = COPULA.check("model", model), instrument_labels(instruments, True)
    # The index does not depend on correlation.
    market = {i: q for i, q in enumerate(quotes) if q and not isinstance(q.instrument, Index)}
    if not market:
        raise InputError("there are no quotes to imply a correlation from: add a spread or upfront")
    rows: dict[int, dict[str, Any]] = {
        i: vars(quote.instrument)
        | {"label": labels[i], "maturity": _maturity(quote.instrument, terms)}
        | {"quoted": quote.kind, "market": quote.value, "base": None}
        for i, quote in market.items()
    }
    notes: list[str] = []
    said: set[str] = set()

    def record(kind: str, members: list[int], found: ImpliedCorrelations) -> None:
        fields = {
            name: to_numpy(getattr(found, name)) for name in ("correlation", "other", "residual")
        }
        for position, i in enumerate(members):
            values = {name: float(array[position]) for name, array in fields.items()}
            rows[i][kind] = {name: None if np.isnan(x) else x for name, x in values.items()}
            rows[i][kind]["status"] = str(found.status[position])
        notes.extend(f"{kind} correlation of {line}" for line in found.message.splitlines())
        said.add("; ".join(found.message.splitlines()))

    with collect_warnings() as warnings:
        record("compound", list(market), compound_correlation(pool, market.values(), **terms))
        tranches = [i for i, quote in market.items() if isinstance(quote.instrument, Tranche)]
        for maturity in dict.fromkeys(rows[i]["maturity"] for i in tranches):
            own = [i for i in tranches if rows[i]["maturity"] == maturity]
            if chain := _from_zero({i: rows[i] for i in own}):
                record("base", chain, base_correlation(pool, [market[i] for i in chain], **terms))
            notes += [
                f"base correlation of {labels[i]}: no quoted tranches lead up to it from 0"
                for i in own
                if i not in chain
            ]
    # The report itself says which quotes have no solution, or two.
    for message in dict.fromkeys(str(w) for w in warnings if str(w) not in said):
        warn(message)
    listed = list(rows.values())
    columns = ["tranche", "quote", "compound", "second compound", "base"]
    table = Table("Implied correlations", columns, list(map(_correlation_cells, listed)))
    sections: list[Table | str] = [
        table,
        *(["\n".join(paragraph(note, 2) for note in notes)] if notes else []),
    ]
    draw = functools.partial(_draw_correlations, listed)
    data = {"correlations": listed, "notes": notes}
    records = [_correlation_record(row) for row in listed]
    bases = {r["tranche"]: 100 * r["base"] for r in records if r["base"] is not None}
    compounds = {r["tranche"]: 100 * r["compound"] for r in records if r["compound"] is not None}
    headline = {"base correlation (%)": bases, "compound correlation (%)": compounds}
    return Report(data, sections, draw, records=records, headline=headline)


def _correlation_record(row: Mapping[str, Any]) -> dict[str, Any]:
    compound, base = row["compound"], row["base"] or {}
    return {
        "tranche": row["label"],
        "quoted": row["quoted"],
        "market": row["market"],
        "compound": compound["correlation"],
        "second_compound": compound["other"],
        "compound_status": compound["status"],
        "base": base.get("correlation"),
        "base_status": base.get("status"),
    }


def _from_zero(rows: Mapping[int, Mapping[str, Any]]) -> list[int]:
    """Return the tranches that follow each other from 0; of two with one start, the thinner."""
    chain, reached = [], 0.0
    for i in sorted(rows, key=lambda i: rows[i]["detach"]):
        if abs(rows[i]["attach"] - reached) < 1e-12:
            chain.append(i)
            reached = rows[i]["detach"]
    return chain


def _maturity(instrument: Instrument, terms: Mapping[str, Any]) -> float | str:
    maturity = instrument.maturity or terms.get("maturity")
    return maturity if isinstance(maturity, int | float) else str(maturity)


def _correlation_cells(row: Mapping[str, Any]) -> list[str]:
    def shown(found: Mapping[str, Any] | None) -> str:
        if found is None:
            return "-"
        return found["status"] if found["correlation"] is None else percent(found["correlation"])

    quote = QUOTED_IN[row["quoted"]].show(row["market"])
    other = row["compound"]["other"]
    second = "-" if other is None else percent(other)
    return [row["label"], quote, shown(row["compound"]), second, shown(row["base"])]


def _draw_correlations(rows: Sequence[Mapping[str, Any]], figure: "Figure") -> None:
    (axes,) = plots.panels(figure, 1)
    for label, kind, field, style in (
        ("base", "base", "correlation", "o"),
        ("compound", "compound", "correlation", "x"),
        ("second compound", "compound", "other", "+"),
    ):
        values = np.array([(row[kind] or {}).get(field) for row in rows], dtype=float)
        if np.isfinite(values).any():
            axes.plot(100 * values, style, label=label, markersize=9, clip_on=False)
    plots.name_places(axes, [row["label"] for row in rows], ("tranche", "correlation (%)"))
    axes.set_ylim(0, 100)
    if axes.lines:
        axes.legend(fontsize="small")


def name_risk_report(
    model: Model,
    instruments: Sequence[Instrument],
    quotes: Sequence[Quote | None],
    terms: Mapping[str, Any],
    names: Sequence[str] | None = None,
    curve: BaseCorrelationCurve | None = None,
) -> Report:
    """Report each name's spread sensitivity and jump to default.

    An instrument with no running premium and no quoted upfront is taken as struck at its quoted
    spread, or else at the model's.
    """
    pool, labels = COPULA.check("model", model), instrument_labels(instruments, True)
    if not instruments:
        raise InputError("there is nothing at risk: add [[tranches]] or [[index]]")
    names = list(names or (f"name {i + 1}" for i in range(pool.size)))
    if curve is None:
        with collect_warnings():  # `name_risk` gives the same ones
            fair = to_numpy(price(pool, instruments, **terms).spread)
    else:
        fair = to_numpy(price_bespoke(pool, instruments, curve, **terms).spread)
    positions = list(map(_struck, instruments, quotes, fair))
    risk = name_risk(pool, positions, curve=curve, **terms)
    measures = {
        "spread_sensitivity": "change in value for 1bp on the name's spread",
        "jump_to_default": "change in value if the name defaults now",
    }
    found = {field: to_numpy(getattr(risk, field)) for field in [*measures, "fair_spread_change"]}
    rows: list[dict[str, Any]] = [
        vars(position)
        | {"label": labels[i], "maturity": _maturity(position, terms)}
        | {field: array[i] for field, array in found.items()}
        for i, position in enumerate(positions)
    ]
    in_money = any(position.notional is not None for position in positions)
    of_notional = Unit("bp of notional", 1e4), Unit("% of notional", 100)
    shown = [
        (field.replace("_", " "), unit, unit.scale * found[field], meaning)
        for (field, meaning), unit in zip(
            measures.items(), (MONEY, MONEY) if in_money else of_notional, strict=True
        )
    ]
    digits = [5 if not in_money else 8 if p.notional is None else 2 for p in positions]
    tables = [
        Table(
            unit.label(f"{title.capitalize()}: {meaning}"),
            ["name", *labels],
            [
                [name, *(f"{x:z,.{d}f}" for x, d in zip(column, digits, strict=True))]
                for name, column in zip(names, values.T, strict=True)
            ],
        )
        for title, unit, values, meaning in shown
    ]
    premiums = (f"{k} {premium(p.running)}" for k, p in zip(labels, positions, strict=True))
    note = paragraph(f"For the protection buyer, at the running premiums: {', '.join(premiums)}")
    draw = functools.partial(_draw_name_risk, names, labels, shown)
    records = [
        {"name": name, "tranche": row["label"]} | {field: float(row[field][i]) for field in found}
        for i, name in enumerate(names)
        for row in rows
    ]
    data = {"names": names, "name_risk": rows, "error": risk.error}
    title, unit, values, _ = shown[0]
    totals = dict(zip(labels, values.sum(axis=1), strict=True))
    headline = {unit.label(f"{title}, all names"): totals}
    return Report(data, [*tables, note], draw, records=records, headline=headline)


def _struck(instrument: Instrument, quote: Quote | None, fair: float) -> Instrument:
    if instrument.running or (quote is not None and quote.kind == "upfront"):
        return instrument
    return instrument.replace(running=min(max(fair, 0.0), 10.0) if quote is None else quote.value)


def _draw_name_risk(
    names: Sequence[str], labels: Sequence[str], shown: Sequence[Any], figure: "Figure"
) -> None:
    panels = plots.panels(figure, len(shown))
    figure.set_size_inches(11, 5)
    for axes, (title, unit, values, _) in zip(panels, shown, strict=True):
        largest = np.argsort(-np.abs(values).sum(axis=0), kind="stable")[:_NAMES_IN_A_PLOT]
        for label, row in zip(labels, values, strict=True):
            axes.plot(row[largest], range(largest.size), "o", label=label)
        axes.set_yticks(range(largest.size), [plots.literal(names[i]) for i in largest])
        axes.invert_yaxis()
        axes.set(xlabel=unit.label(title), ylabel="name")
        if largest.size < len(names):
            axes.set_title(f"the {largest.size} largest of {len(names):,} names")
        axes.grid(alpha=0.3)
    plots.share_legend(figure, panels)
