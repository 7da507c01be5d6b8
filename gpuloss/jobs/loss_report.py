"""The command ``loss``."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloss.distribution import DiscreteDistribution, Distribution, LatticeDistribution
from gpuloss.jobs import loss_plots, shock_plots
from gpuloss.jobs.job import Job
from gpuloss.jobs.loan_report import loan_report
from gpuloss.jobs.quantities import checked_quantity
from gpuloss.jobs.report import Report, Table, number, percent
from gpuloss.models.compound import Compound
from gpuloss.models.credit_risk_plus import CreditRiskPlus
from gpuloss.models.groups import GroupedPool
from gpuloss.models.recovery import RecoveryProcess
from gpuloss.models.regimes import RegimeModel
from gpuloss.models.semi_markov import SemiMarkovShocks
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import InputError

# A longer lattice is summarised, and not printed.
_MOST_POINTS_IN_JSON = 2**16


def loss_report(job: Job) -> Report:
    """Describe the distribution that the job's model gives."""
    if isinstance(job.model, CreditRiskPlus):
        _only(job)
        describe = functools.partial(_described, job, quantity="loss", times=None, in_percent=False)
        return loan_report(job.model, job.labels, job.tables.loss.quantiles, describe)
    if isinstance(job.model, Compound):
        return _compound(job, job.model)
    if isinstance(job.model, RecoveryProcess):
        return _recovery(job, job.model)
    return _portfolio(job)


def _portfolio(job: Job) -> Report:
    _only(job, "times", "quantity", "by_regime")
    model, times = job.portfolio, _times(job)
    quantity = _quantity(job)
    in_percent = quantity == "loss" and model._loss_is_fraction
    report = _described(job, getattr(model, quantity)(times), quantity, times, in_percent)
    if isinstance(model, GroupedPool) and model._is_grouped:
        report = _with_groups(report, model, times)
    if isinstance(model, SemiMarkovShocks):
        draw = functools.partial(shock_plots.shock_figures, model, max(times))
        rate = {"long_run_loss_rate": to_numpy(model.long_run_loss_rate())}
        report = replace(report, data=report.data | rate, draw=draw)
    if not job.tables.loss.by_regime:
        return report
    if not isinstance(model, RegimeModel):
        raise InputError(f"loss.by_regime needs regimes, and {type(model).__name__} has none")
    joint = {"regimes_and_defaults": model.regimes_and_defaults(times).probabilities}
    draw = functools.partial(loss_plots.joint_law, model, max(times))
    return replace(report, data=report.data | joint, draw=draw)


def _with_groups(report: Report, model: GroupedPool, times: list[float]) -> Report:
    law = model.defaults_by_group(times)
    means = np.array([to_numpy(law.marginal(group).mean()) for group in range(len(model.names))])
    data = {"group_mean_defaults": means.T}
    if law.joint.size <= _MOST_POINTS_IN_JSON * len(times):
        data["defaults_by_group"] = law.joint
    rows = [
        [f"group {group + 1}, {size} names", *map(number, means[group])]
        for group, size in enumerate(model.names)
    ]
    table = Table("Mean number of defaults", ["", *_names(times)], rows)
    return replace(report, data=report.data | data, sections=[*report.sections, table])


def _compound(job: Job, model: Compound) -> Report:
    _only(job)
    law = model.loss()
    report = _described(job, law, "loss", None, in_percent=False)
    step, points, beyond = float(law.step), law.probabilities.shape[-1], float(law.mass_beyond)
    note = (
        f"The grid has {points:,} points {step:g} apart; a probability of {beyond:.1e} is beyond."
    )
    grid = {"step": step, "points": points, "mass_beyond": beyond}
    return replace(report, data=report.data | grid, sections=[*report.sections, note])


def _recovery(job: Job, model: RecoveryProcess) -> Report:
    _only(job, "times", "quantity", "paths", "seed")
    table, times = job.tables.loss, _times(job)
    quantity = _quantity(job)
    is_rate = quantity == "recovery-rate"
    law = model.recovery_rate(times) if is_rate else model.remaining_debt(times)
    report = _described(job, law, quantity, times, in_percent=is_rate)
    ends = to_numpy(law.mass_at_zero), to_numpy(law.mass_at_maximum)
    unpaid, paid_off = ends if is_rate else ends[::-1]
    mean_time = to_numpy(model.completion_time_mean(times))
    data: dict[str, Any] = {
        "no_recovery_probability": unpaid,
        "completion_probability": paid_off,
        "completion_time_mean": mean_time,
    }
    rows = [
        ["nothing recovered", *map(percent, unpaid)],
        ["paid off", *map(percent, paid_off)],
        ["E[time; paid off], years", *map(number, mean_time)],
    ]
    sections = [*report.sections, Table("Completion", ["", *_names(times)], rows)]
    if table.paths is not None:
        simulated = model.simulate(times, paths=table.paths, seed=table.seed or 0)
        estimate = simulated if is_rate else simulated.remaining_debt
        found = {key: to_numpy(getattr(estimate, key)) for key in ("mean", "std", "standard_error")}
        data["simulation"] = found
        show = percent if is_rate else number
        rows = [[key.replace("_", " "), *map(show, values)] for key, values in found.items()]
        sections.append(Table(f"Simulation of {table.paths:,} paths", ["", *_names(times)], rows))
    draw = functools.partial(loss_plots.recovery_histogram, model, max(times))
    return replace(
        report, data=report.data | data, sections=sections, draw=draw if is_rate else report.draw
    )


def _only(job: Job, *keys: str) -> None:
    if unused := sorted(set(job.tables.loss.given("quantiles")) - set(keys)):
        raise InputError(f"loss.{unused[0]} does not apply to this kind of model")


def _quantity(job: Job) -> str:
    return checked_quantity("loss.quantity", job.model, job.tables.loss.quantity)


def _times(job: Job) -> list[float]:
    return job.times("loss.times", job.tables.loss.times)


def _names(times: list[float] | None) -> list[str]:
    return ["value"] if times is None else [f"{time:g}Y" for time in times]


def _described(
    job: Job, law: Distribution, quantity: str, times: list[float] | None, in_percent: bool
) -> Report:
    """Report on a law of shape (times,), or on a single one if there are no `times`."""
    levels, words, names = job.tables.loss.quantiles, quantity.replace("-", " "), _names(times)
    data = {
        "quantity": quantity,
        **({} if times is None else {"times": times}),
        "levels": levels,
        "mean": to_numpy(law.mean()),
        "std": to_numpy(law.std()),
        "quantiles": to_numpy(law.quantile(levels)),
        "expected_shortfall": to_numpy(law.expected_shortfall(levels)),
        "error": law.error,
    }
    if (
        isinstance(law, LatticeDistribution | DiscreteDistribution)
        and law.probabilities.shape[-1] <= _MOST_POINTS_IN_JSON
    ):
        data |= {"support": law.support, "probabilities": law.probabilities}
    rows = _statistics(data, percent if in_percent else number)
    label, scale = (f"{words} (%)", 100) if in_percent else (words, 1)
    draw = functools.partial(loss_plots.body_and_tail, law, names, label, scale)
    table = Table(f"Distribution of the {words}", ["", *names], rows)
    figures = _statistics(data, float)
    records = [dict(zip(["figure", *names], row, strict=True)) for row in figures]
    headline = {f"{label} at {names[-1]}": {row[0]: scale * row[-1] for row in figures}}
    return Report(data, [table], draw, records=records, headline=headline)


def _statistics(data: dict[str, Any], show: Callable[[float], Any]) -> list[list[Any]]:
    lines = [("mean", data["mean"]), ("standard deviation", data["std"])]
    for key, name in ("quantiles", "quantile"), ("expected_shortfall", "expected shortfall"):
        levels = enumerate(data["levels"])
        lines += [(f"{name} {100 * p:.10g}%", data[key][..., i]) for i, p in levels]
    return [[name, *map(show, np.atleast_1d(values))] for name, values in lines]
