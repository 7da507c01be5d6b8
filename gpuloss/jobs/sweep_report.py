"""The command ``sweep``."""

import dataclasses
import datetime
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gpuloss.domains import not_allowed
from gpuloss.jobs import schema, units
from gpuloss.jobs.job import Job
from gpuloss.jobs.quantities import has_times
from gpuloss.jobs.report import Report
from gpuloss.jobs.sweep import plot
from gpuloss.jobs.sweep.identity import describe
from gpuloss.jobs.sweep.outcome import sections
from gpuloss.jobs.sweep.plan import Plan
from gpuloss.jobs.sweep.run import carry_out, make_plan
from gpuloss.laws import LAWS
from gpuloss.models.storage import from_keywords
from gpuloss_backends.errors import AccuracyError, BackendError, InputError, located, warn

_IN_A_BOOTSTRAP = re.compile(r"(recovery|rate|frequency|convention|valuation)\b")
_READERS: dict[str, Callable[[Any], Any]] = {
    "maturity": units.years_or_date,
    "valuation": units.date,
    **{kind: functools.partial(units.market_figure, kind) for kind in units.BARE_LIMITS},
}


def sweep_report(job: Job, out: Path, **where: Any) -> Report:
    """Run the job's sweep into `out`; `where` has ``workers``, ``scheduler`` and ``shard``."""
    table = job.tables.sweep or schema.SweepTable()
    with located(job.path):
        plan, seed = _plan(job, table)
    identity = {"job": describe(job.document), "inputs": job.inputs.hashes(), "seed": seed}
    sweep = carry_out(plan, identity, out, table.part_size, progress=True, **where)
    shown = (field.name for field in dataclasses.fields(sweep) if field.repr)
    return Report(
        {name: getattr(sweep, name) for name in shown} | {"folder": str(sweep.folder)},
        sections(sweep),
        functools.partial(plot.draw, sweep.files, plan.points.keys, sweep.points),
        succeeded=sweep.failed < sweep.points or not sweep.points,
    )


def _plan(job: Job, table: schema.SweepTable) -> tuple[Plan, int]:
    if job.tables.sweep is None and not job.history:
        raise InputError("[sweep] is missing; it gives the points, as grid.beta = [1.5, 2]")
    if job.tables.base_correlation is not None:
        raise InputError("a sweep cannot price by [base_correlation]; give model.correlation")
    history: dict[datetime.date, dict[str, Any] | InputError] = {}
    for date, dated in job.history.items():
        try:
            history[date] = _case(dated, table.task)
        except BackendError:
            raise
        except (InputError, AccuracyError) as error:
            history[date] = InputError(str(error))
    sound = [job.history[date] for date, case in history.items() if isinstance(case, dict)]
    if history and not sound:
        raise InputError(f"{min(history)}: {history[min(history)]}")
    quoted = [dated for dated in sound if table.task == "calibrate" and dated.quotes]
    first = (quoted or sound or [job])[0]
    options = _options(first, table.task)
    seeds = {table.seed, options.pop("seed", None)} - {None}
    if len(seeds) > 1:
        raise InputError("sweep.seed and calibrate.seed differ, and a sweep has one seed")
    seed = next(iter(seeds), 0) or 0
    places = {name: _by_key(name, getattr(table, name)) for name in ("grid", "sobol")}
    if table.table is not None and isinstance(table.table.get("file"), str):
        from gpuloss.jobs.tables import read_points

        with located("sweep.table"):
            places["table"] = job.inputs.read(
                read_points, schema.validate(schema.FileTable, table.table)
            )
    else:
        places["table"] = _by_key("table", table.table)
    base = {"model": None, "tranches": None} if history else _case(job, table.task)
    with located("sweep"):
        options |= {"task": table.task, "count": table.count, "seed": seed}
        plan = make_plan(**base, **places, history=history or None, **options)[0]
    _warn_of_fixed_hazards(first, plan.points.keys)
    return plan, seed


def _warn_of_fixed_hazards(job: Job, keys: Sequence[str]) -> None:
    from gpuloss.jobs.tables import read_names

    swept = [key for key in keys if _IN_A_BOOTSTRAP.match(key)]
    if not swept or not hasattr(job.model, "hazards"):
        return
    names = job.tables.names
    if job.tables.cds or (names.file and job.inputs.read(read_names, names).spreads is not None):
        warn(
            f"the hazards are fitted to the CDS spreads once, and not again for each {swept[0]}",
            UserWarning,
        )


def _case(job: Job, task: str) -> dict[str, Any]:
    if task == "risk":
        return {"model": job.model, "tranches": None}
    return {"model": job.portfolio, "tranches": job.entries or None, **job.terms}


def _options(job: Job, task: str) -> dict[str, Any]:
    fit, loss = job.tables.calibrate, job.tables.loss
    if task == "risk":
        times = job.times("loss.times", loss.times) if has_times(job.model) else loss.times
        return {"times": times, "quantiles": loss.quantiles, "quantity": loss.quantity}
    if task == "calibrate":
        return job.fit_options()
    return {"errors": fit.errors} if fit is not None and fit.errors else {}


def _by_key(name: str, table: dict[str, Any] | None) -> dict[str, Any] | None:
    if table is None:
        return None
    return {
        key: _numbers(f"sweep.{name}.{key}", values, _READERS.get(units.contract_key(key)))
        for key, values in _flat(table)
    }


def _flat(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted keys, such as ``severity.mean``, that TOML reads as nested tables."""
    for key, values in table.items():
        is_range = isinstance(values, dict) and any(
            not isinstance(part, dict | list) for part in values.values()
        )
        if isinstance(values, dict) and values and not is_range:
            yield from _flat(values, f"{prefix}{key}.")
        else:
            yield prefix + key, values


def _numbers(place: str, values: Any, read: Callable[[Any], Any] | None) -> Any:
    """Return a list, a range or a law with its units applied."""
    if isinstance(values, dict) and "kind" in values:
        with located(place):
            return from_keywords(units.with_amounts(values), LAWS)
    if isinstance(values, dict):
        return values | {
            k: _numbers(place, values[k], read) for k in ("start", "stop") if k in values
        }
    if isinstance(values, list):
        return [_numbers(place, value, read) for value in values]
    try:
        return (read or units.with_amounts)(values)
    except ValueError as error:
        raise not_allowed(place, values, str(error)) from None
