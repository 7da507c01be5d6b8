"""The command ``loss`` for a loan book: its risk figures, and who contributes to them."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.display import Table, number, shortened
from gpuloss.distribution import Distribution
from gpuloss.jobs import plots
from gpuloss.jobs.formats import MONEY, figure_table, level
from gpuloss.jobs.report import Report
from gpuloss.models.credit_risk_plus import CreditRiskPlus
from gpuloss_backends.backend import to_numpy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LISTED, _MOST_IN_JSON = 10, 2**16


def loan_report(
    model: CreditRiskPlus,
    names: Sequence[str],
    levels: Sequence[float],
    describe: Callable[[Distribution], Report],
) -> Report:
    """Report on one book.

    Parameters
    ----------
    model : CreditRiskPlus
    names : sequence of str
        Of the obligors; with none, their positions serve.
    levels : sequence of float
    describe : callable
        Returns the report that any law has.
    """
    found = model.contributions(levels)
    law, names = found.distribution, names or [str(i) for i in range(model.obligors)]
    parts = {"exposure": model.exposures} | {
        key: to_numpy(getattr(found, key))
        for key in ("expected_loss", "std", "value_at_risk", "expected_shortfall")
    }
    columns = _columns(parts, levels, [int(np.argmax(levels))] if levels else [])
    measure, sizes = list(columns.items())[-1]
    ranking = np.argsort(-sizes, kind="stable")
    kept, largest = np.sort(ranking[:_MOST_IN_JSON]), ranking[:_LISTED]
    step, points = float(law.step), law.probabilities.shape[-1]
    data: dict[str, Any] = {
        "obligors": model.obligors,
        "step": step,
        "points": points,
        "added_variance": law.added_variance,
        "contributions": {"names": [names[i] for i in kept]}
        | {key: values[..., kept] for key, values in parts.items()},
    }
    general = describe(law)
    sections: list[Table | str] = [_largest(columns, names, largest)]
    if model.sectors is not None:
        data["sectors"], table = _by_sector(model, parts, columns)
        sections.append(table)
    sections.append(
        f"The lattice has {points:,} points {number(step)} apart, and adds "
        f"{float(law.added_variance):.3%} to the variance."
    )
    if (sizes > model.exposures * model.lgd).any():
        sections.append(
            "A contribution exceeds its obligor's whole loss: in CreditRisk+ one may default twice."
        )
    bars = [shortened(names[i]) for i in largest], sizes[largest], measure
    return general.extended(
        data,
        *sections,
        draw=functools.partial(_draw, general, *bars),
        records=_Records(names, _columns(parts, levels, range(len(levels)))),
    )


@dataclass(frozen=True)
class _Records(Sequence[dict[str, Any]]):
    """A row for each obligor, made only when it is asked for: there may be millions."""

    names: Sequence[str]
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: Any) -> Any:
        figures = {key: values.item(index) for key, values in self.columns.items()}
        return {"name": self.names[index], **figures}


def _columns(
    parts: dict[str, np.ndarray], levels: Sequence[float], shown: Sequence[int]
) -> dict[str, np.ndarray]:
    columns = {key.replace("_", " "): values for key, values in parts.items() if values.ndim == 1}
    for index in shown:
        for key, name in ("value_at_risk", "VaR"), ("expected_shortfall", "ES"):
            columns[f"{name} {level(levels[index])}"] = parts[key][index]
    return columns


def _in_money(title: str, columns: Iterable[str], rows: list[tuple[str, np.ndarray]]) -> Table:
    """Give all figures the same decimals, enough to show six digits of the largest mean."""
    largest_mean = max(row[1] for _, row in rows)
    decimals = max(0, 5 - math.floor(math.log10(largest_mean or 1.0)))
    named = ((shortened(name), row) for name, row in rows)
    return figure_table(title, columns, named, lambda amount: f"{amount:z,.{decimals}f}")


def _largest(columns: dict[str, np.ndarray], names: Sequence[str], largest: np.ndarray) -> Table:
    figures = np.stack(list(columns.values()), axis=1)
    rows = [(names[i], figures[i]) for i in largest]
    if others := len(names) - largest.size:
        rows.append((f"{others:,} more", np.delete(figures, largest, axis=0).sum(axis=0)))
    rows.append(("total", figures.sum(axis=0)))
    return _in_money("Contributions by obligor", columns, rows)


def _by_sector(
    model: CreditRiskPlus, parts: dict[str, np.ndarray], columns: dict[str, np.ndarray]
) -> tuple[dict[str, Any], Table]:
    count, labels = model._sector_count(), model.sectors.astype(np.int64)
    names = model.sector_names or [str(sector) for sector in range(count)]

    def summed(values: np.ndarray) -> Any:
        if values.ndim > 1:
            return [summed(row) for row in values]
        return np.bincount(labels, values, count)

    figures = np.stack([summed(values) for values in columns.values()], axis=1)
    data = {"names": names} | {key: summed(values) for key, values in parts.items()}
    return data, _in_money(
        "Contributions by sector", columns, list(zip(names, figures, strict=True))
    )


def _draw(
    general: Report, names: list[str], sizes: np.ndarray, measure: str, figure: "Figure"
) -> None:
    """Draw the law, and beneath it the largest contributions."""
    assert general.draw is not None
    general.draw(figure)
    figure.set_size_inches(10, 8)
    layout = figure.add_gridspec(2, 2)
    for position, panel in enumerate(figure.axes):
        panel.set_subplotspec(layout[0, position])
    labels = "obligor", MONEY.label(f"contribution to {measure}")
    plots.bars(figure.add_subplot(layout[1, :]), names, {measure: sizes}, labels)
