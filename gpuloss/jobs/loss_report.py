"""The command ``loss``."""

import functools
from typing import Any

import numpy as np

from gpuloss.display import Table, number
from gpuloss.distribution import DiscreteDistribution, Distribution, LatticeDistribution
from gpuloss.jobs import loss_plots, shock_plots
from gpuloss.jobs.formats import MONEY, PERCENT, PLAIN, Unit, figure_table, level, percent, term
from gpuloss.jobs.job import Job
from gpuloss.jobs.loan_report import loan_report
from gpuloss.jobs.quantities import checked_quantity, distribution_of
from gpuloss.jobs.report import Report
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
        describe = functools.partial(_described, job, quantity="loss", times=None, unit=MONEY)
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
    by_regime = job.tables.loss.by_regime
    if by_regime and not isinstance(model, RegimeModel):
        raise InputError(f"loss.by_regime needs regimes, and {type(model).__name__} has none")
    unit = PLAIN if quantity == "defaults" else PERCENT if model._loss_is_fraction else MONEY
    report = _described(job, distribution_of(model, quantity, times), quantity, times, unit)
    if isinstance(model, GroupedPool) and model._is_grouped:
        report = _with_groups(report, model, times, job.labels)
    if isinstance(model, SemiMarkovShocks):
        draw = functools.partial(shock_plots.shock_figures, model, max(times))
        rate = {"long_run_loss_rate": to_numpy(model.long_run_loss_rate())}
        report = report.extended(rate, draw=draw)
    if by_regime and isinstance(model, RegimeModel):
        joint = {"regimes_and_defaults": model.regimes_and_defaults(times).probabilities}
        draw = functools.partial(loss_plots.joint_law, model, max(times))
        report = report.extended(joint, draw=draw)
    return report


def _with_groups(
    report: Report, model: GroupedPool, times: list[float], labels: tuple[str, ...]
) -> Report:
    law = model.defaults_by_group(times)
    means = np.array([to_numpy(law.marginal(group).mean()) for group in range(len(model.names))])
    data = {"group_mean_defaults": means.T}
    if law.joint.size <= _MOST_POINTS_IN_JSON * len(times):
        data["defaults_by_group"] = law.joint
    groups = labels or [f"group {group}" for group in range(len(model.names))]
    names = [f"{group}, {size} names" for group, size in zip(groups, model.names, strict=True)]
    rows = zip(names, means, strict=True)
    return report.extended(data, figure_table("Mean number of defaults", _names(times), rows))


def _compound(job: Job, model: Compound) -> Report:
    _only(job)
    law = model.loss()
    report = _described(job, law, "loss", None, MONEY)
    step, points, beyond = float(law.step), law.probabilities.shape[-1], float(law.mass_beyond)
    return report.extended(
        {"step": step, "points": points, "mass_beyond": beyond},
        f"The grid has {points:,} points {number(step)} apart; "
        f"a probability of {beyond:.1e} is beyond.",
    )


def _recovery(job: Job, model: RecoveryProcess) -> Report:
    _only(job, "times", "quantity", "paths", "seed")
    table, times = job.tables.loss, _times(job)
    quantity = _quantity(job)
    is_rate = quantity == "recovery-rate"
    law = model.recovery_rate(times) if is_rate else model.remaining_debt(times)
    unit = PERCENT if is_rate else MONEY
    report = _described(job, law, quantity, times, unit)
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
    sections = [Table("Completion", ["", *_names(times)], rows)]
    if table.paths is not None:
        simulated = model.simulate(times, paths=table.paths, seed=table.seed or 0)
        estimate = simulated if is_rate else simulated.remaining_debt
        found = {key: to_numpy(getattr(estimate, key)) for key in ("mean", "std", "standard_error")}
        data["simulation"] = found
        named = ((key.replace("_", " "), values) for key, values in found.items())
        title = f"Simulation of {table.paths:,} paths"
        sections.append(figure_table(title, _names(times), named, unit.show))
    draw = functools.partial(loss_plots.recovery_histogram, model, max(times))
    return report.extended(data, *sections, draw=draw if is_rate else report.draw)


def _only(job: Job, *keys: str) -> None:
    job.tables.loss.allow_only("loss", "quantiles", *keys)


def _quantity(job: Job) -> str:
    return checked_quantity("loss.quantity", job.model, job.tables.loss.quantity)


def _times(job: Job) -> list[float]:
    return job.times("loss.times", job.tables.loss.times)


def _names(times: list[float] | None) -> list[str]:
    return ["value"] if times is None else list(map(term, times))


def _described(
    job: Job, law: Distribution, quantity: str, times: list[float] | None, unit: Unit
) -> Report:
    """Report on a law of shape (times,), or on a single one if there are no `times`."""
    levels, names = job.tables.loss.quantiles, _names(times)
    words = "number of defaults" if quantity == "defaults" else quantity.replace("-", " ")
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
    rows = _statistics(data)
    # On each date of a history, the maturity may be another time away.
    when = "" if times is None else f" at {names[-1] if job.tables.loss.times else 'maturity'}"
    return Report(
        data,
        [figure_table(f"Distribution of the {words}", names, rows, unit.show)],
        functools.partial(loss_plots.body_and_tail, law, names if times else [""], words, unit),
        records=[{"figure": name} | dict(zip(names, row, strict=True)) for name, row in rows],
        headline={unit.label(words + when): {name: unit.scale * row[-1] for name, row in rows}},
    )


def _statistics(data: dict[str, Any]) -> list[tuple[str, np.ndarray]]:
    rows = [("mean", data["mean"]), ("standard deviation", data["std"])]
    for key, name in ("quantiles", "quantile"), ("expected_shortfall", "expected shortfall"):
        rows += [(f"{name} {level(p)}", data[key][..., i]) for i, p in enumerate(data["levels"])]
    return [(name, np.atleast_1d(values)) for name, values in rows]
