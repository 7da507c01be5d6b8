"""The command ``loss``."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.distribution import Distribution, LatticeDistribution
from gpuloss.jobs import plots
from gpuloss.jobs.job import Job
from gpuloss.jobs.report import Report, Table, number, percent
from gpuloss.models.regimes import RegimeModel
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOT_POINTS = 400
_THINNEST_TAIL = 1e-7
_JOINT_COUNTS = 6


def loss_report(job: Job) -> Report:
    """Describe the distribution of the loss, or of the defaults, at each time."""
    table, model = job.tables.loss, job.model
    if table.times is None and "maturity" not in job.terms:
        raise InputError("loss.times is missing, and there is no contract.maturity to stand in")
    times = [job.terms["maturity"]] if table.times is None else table.times
    law = getattr(model, table.quantity)(times)
    in_percent = table.quantity == "loss" and model._loss_is_fraction
    data = {
        "quantity": table.quantity,
        "times": times,
        "levels": table.quantiles,
        "mean": to_numpy(law.mean()),
        "std": to_numpy(law.std()),
        "quantiles": to_numpy(law.quantile(table.quantiles)),
        "expected_shortfall": to_numpy(law.expected_shortfall(table.quantiles)),
        "error": law.error,
    }
    if isinstance(law, LatticeDistribution):
        data |= {"support": law.support, "probabilities": law.probabilities}
    names = [f"{time:g}Y" for time in times]
    label = "loss (% of notional)" if in_percent else table.quantity
    draw = functools.partial(_draw_law, law, names, label, 100 if in_percent else 1)
    if table.by_regime:
        if not isinstance(model, RegimeModel):
            raise InputError(f"loss.by_regime needs regimes, and {type(model).__name__} has none")
        data["regimes_and_defaults"] = model.regimes_and_defaults(times).probabilities
        draw = functools.partial(_draw_joint_law, model, max(times))
    rows = _statistics(data, percent if in_percent else number)
    return Report(data, [Table(f"Distribution of the {table.quantity}", ["", *names], rows)], draw)


def _statistics(data: dict[str, np.ndarray], show: Callable[[float], str]) -> list[list[str]]:
    lines = [("mean", data["mean"]), ("standard deviation", data["std"])]
    for key, name in ("quantiles", "quantile"), ("expected_shortfall", "expected shortfall"):
        lines += [
            (f"{name} {100 * p:.10g}%", data[key][:, i]) for i, p in enumerate(data["levels"])
        ]
    return [[name, *map(show, values)] for name, values in lines]


def _draw_law(
    law: Distribution, names: list[str], label: str, scale: float, figure: "Figure"
) -> None:
    thinnest = max(_THINNEST_TAIL, 200 * float(to_numpy(law.error).max()))
    for axes, tail in zip(plots.panels(figure, 2), (1e-3, thinnest), strict=True):
        end = float(to_numpy(law.quantile(1 - min(0.5, max(tail, thinnest)))).max()) or 1 / scale
        x = np.linspace(0, 1.05 * end, _PLOT_POINTS)
        body = tail == 1e-3
        values = to_numpy(law.cdf(x) if body else law.sf(x))
        labels = f"x, {label}", "probability of at most x" if body else "probability of more than x"
        plots.lines(axes, scale * x, list(zip(names, values, strict=True)), labels, "steps-post")
        if not body:
            plots.logarithmic(axes, values, floor=thinnest / 10)


def _draw_joint_law(model: RegimeModel, horizon: float, figure: "Figure") -> None:
    times = np.linspace(0, horizon or 1.0, 61)
    joint = to_numpy(model.regimes_and_defaults(times).probabilities)
    for count, axes in enumerate(plots.panels(figure, min(_JOINT_COUNTS, joint.shape[-1]))):
        curves = [(f"regime {j}", joint[:, j, count]) for j in range(model.regimes)]
        plots.lines(axes, times, curves, ("time (years)", f"P(regime, defaults = {count})"))
