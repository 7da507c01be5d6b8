"""`sweep`: from its arguments to a plan, and from the plan to a finished folder."""

import datetime
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from gpuloss.calibration.quotes import Quote
from gpuloss.domains import Instance, Whole, refusal
from gpuloss.jobs import progress as meters
from gpuloss.jobs.sweep.case import TERMS, Case
from gpuloss.jobs.sweep.folder import claimed
from gpuloss.jobs.sweep.identity import describe, digest
from gpuloss.jobs.sweep.keys import Keys
from gpuloss.jobs.sweep.local import compute_here
from gpuloss.jobs.sweep.locks import Shard
from gpuloss.jobs.sweep.outcome import Sweep, summarised
from gpuloss.jobs.sweep.plan import Plan
from gpuloss.jobs.sweep.points import Points
from gpuloss.jobs.sweep.tasks import Calibrate, Risk, Task, task_named
from gpuloss.laws.discount import discounting
from gpuloss.pricing.instruments import Instrument, listed
from gpuloss.pricing.schedule import DATE
from gpuloss.values import Value
from gpuloss_backends.errors import (
    BackendError,
    InputError,
    collect_warnings,
    located,
    unknown_name,
)

MAX_PARTS = 10**6

_USUAL_PARTS = 64
_PART_BYTES = 2**28
_PART_CELLS = 2**22
_ENTRY = Instance((Instrument, Quote), "a Tranche, a Basket, an Index or a Quote")
_OF_A_DATE = ("model", "tranches", "rate", *TERMS)
_PATH = Instance((str, os.PathLike), "the path of a folder")


def sweep(
    model: Value,
    tranches: Any = None,
    *,
    out: str | os.PathLike[str],
    task: str = "price",
    grid: Mapping[str, Any] | None = None,
    sobol: Mapping[str, Any] | None = None,
    count: int | None = None,
    seed: int = 0,
    table: Any = None,
    history: Mapping[Any, Any] | None = None,
    part_size: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    shard: str | tuple[int, int] | None = None,
    progress: bool = True,
    **keywords: Any,
) -> Sweep:
    """Price, calibrate or take risk figures at many points, into a folder of Parquet files.

    The same call resumes a run that was stopped in any way. The points are all combinations of
    `history`, `table`, `sobol` and the axes of `grid`. Their keys name a keyword of the model
    (``"alpha"``, ``"generator[0, 1]"``, ``"names"``), of the contract (``"rate"``), or of an
    instrument or its quote (``"tranches[1].spread"``).

    Parameters
    ----------
    model : Model
        One parameter set, which gives all that is not swept.
    tranches : sequence of Tranche, Basket, Index or Quote
        Not for ``task="risk"``.
    out : str or path
        A new or empty folder, or that of an earlier run of this same sweep.
    task : {"price", "calibrate", "risk"}, default "price"
    grid : mapping, optional
        For each key a list of values, or a mapping of ``start``, ``stop``, ``count``, and
        ``scale="log"`` if wanted.
    sobol : mapping, optional
        For each key a pair of bounds, or a mapping of ``start``, ``stop`` and ``scale``.
    count : int, optional
        The size of the Sobol sample; a power of two is best.
    seed : int, default 0
        For the Sobol sample, and for a calibration's random starts.
    table : mapping or DataFrame, optional
        A column for each key, and a row for each point.
    history : mapping, optional
        For each date its quotes; or a mapping of any of ``model``, ``tranches`` and contract terms.
    part_size : int, optional
        The points in a file: what a crash may lose. An existing folder keeps its own.
    workers : int, optional
        Start a Dask cluster of this many processes on this machine.
    scheduler : str or distributed.Client, optional
        Use a running Dask cluster.
    shard : str or tuple, optional
        ``"I/N"``: do the I-th of N shares. I may run from 0 to N − 1, or from 1 to N.
    progress : bool, default True
        Show it on standard error.
    **keywords
        Those of `price` or `calibrate`; for ``"risk"``, ``times``, ``quantiles`` and ``quantity``.

    Returns
    -------
    Sweep
        A point that is invalid or fails has its reason in the column ``status``.
    """
    places = {"grid": grid, "sobol": sobol, "count": count, "table": table, "history": history}
    plan, job = make_plan(model, tranches, task=task, seed=seed, **places, **keywords)
    where = {"workers": workers, "scheduler": scheduler, "shard": shard, "progress": progress}
    return carry_out(plan, {"job": job, "inputs": {}, "seed": seed}, out, part_size, **where)


def make_plan(
    model: Any,
    tranches: Any,
    *,
    task: Any = "price",
    grid: Any = None,
    sobol: Any = None,
    count: Any = None,
    seed: Any = 0,
    table: Any = None,
    history: Any = None,
    **keywords: Any,
) -> tuple[Plan, dict[str, Any]]:
    """Check the arguments of `sweep`; return their plan, and a description that identifies it."""
    kind = task_named(task, list(keywords))
    if kind is Risk and tranches is not None:
        raise InputError("a risk sweep takes no tranches")
    if grid is None and sobol is None and table is None and history is None:
        raise InputError("there is nothing to sweep: give grid, sobol, table or history")
    contract = {key: keywords.pop(key) for key in ("rate", *TERMS) if key in keywords}
    dates, cases = _cases({"model": model, "tranches": tranches, **contract}, history, kind is Risk)
    points = Points(len(cases), table, sobol, count, seed, grid)
    options = keywords | ({"seed": seed} if kind is Calibrate else {})

    def checked(some: list[Case | str]) -> tuple[Task, Keys]:
        distinct = list({c.signature(): c for c in some if isinstance(c, Case)}.values())
        if not distinct:
            raise InputError(f"{dates[0]}: {some[0]}")
        keys = Keys(distinct, points, has_contract=kind is not Risk)
        with collect_warnings():
            return kind([keys.typical(case) for case in distinct], options), keys

    job = {"task": kind.name, "options": describe(options), **points.description}
    if dates is None:
        job |= describe(vars(cases[0]))
    else:
        job["history"] = digest(describe([dates, cases]))
    try:
        work, keys = checked(cases)
    except InputError:
        if dates is None:
            raise
        work, keys = checked(cases := _sifted(cases, checked))
    return Plan(work, points, keys, cases, dates), job


def _sifted(cases: list[Case | str], check: Callable[[list[Case | str]], Any]) -> list[Case | str]:
    """Put its reason in the place of each case that `check` refuses."""
    signatures = [case.signature() if isinstance(case, Case) else case for case in cases]
    reasons = {}
    for signature, case in dict(zip(signatures, cases, strict=True)).items():
        try:
            if isinstance(case, Case):
                check([case])
        except BackendError:
            raise
        except InputError as error:
            reasons[signature] = str(error)
    return [reasons.get(signature, case) for signature, case in zip(signatures, cases, strict=True)]


def _cases(base: dict[str, Any], history: Any, is_risk: bool) -> tuple[Any, list[Case | str]]:
    """Return the dates, if any, and for each its case or the reason why it has none."""
    if history is None:
        return None, [_case(base, is_risk)]
    if not isinstance(history, Mapping) or not history:
        raise refusal("history", history, "a mapping from dates to their quotes")
    by_date: dict[datetime.date, Case | str] = {}
    for given, changes in history.items():
        if (date := DATE.check("a date of history", given)) in by_date:
            raise InputError(f"history has {date} twice")
        own = changes if isinstance(changes, Mapping) else {"tranches": changes}
        with located(date):
            for key in own:
                if key not in _OF_A_DATE:
                    raise unknown_name("key", key, _OF_A_DATE)
        try:
            is_refused = isinstance(changes, InputError)  # a date of a job that could not be read
            by_date[date] = str(changes) if is_refused else _case(base | dict(own), is_risk)
        except InputError as error:
            by_date[date] = str(error)
    return np.array(sorted(by_date), "M8[D]"), [by_date[date] for date in sorted(by_date)]


def _case(given: dict[str, Any], is_risk: bool) -> Case:
    if given["tranches"] is None and not is_risk:
        raise InputError("there is nothing to price: give tranches, or their quotes")
    entries: Iterable[Any] = () if is_risk else listed("tranches", given["tranches"], _ENTRY)
    case = Case(
        model=given["model"],
        curve=discounting(given.get("rate", 0.0)),
        entries=tuple(entries),
        terms={key: given[key] for key in TERMS if given.get(key) is not None},
    )
    if case.batch_shape:
        raise InputError(
            f"a sweep starts from one parameter set, and this is a batch of shape "
            f"{case.batch_shape}; put what varies in grid or table"
        )
    return case


def carry_out(
    plan: Plan,
    identity: dict[str, Any],
    out: Any,
    part_size: Any,
    *,
    workers: Any,
    scheduler: Any,
    shard: Any,
    progress: Any,
) -> Sweep:
    """Compute and store those parts of `plan` that `out` lacks; `identity` goes in the manifest."""
    if workers is not None and scheduler is not None:
        raise InputError("give either workers or scheduler, and not both")
    if isinstance(scheduler, str) and not scheduler.strip():
        raise refusal("scheduler", scheduler, "an address, such as tcp://127.0.0.1:8786")
    workers = None if workers is None else Whole(1, 1024).check("workers", workers)
    path, own = Path(_PATH.check("out", out)), _shard(shard)
    layout = {"points": plan.points.size, "part_size": _part_size(plan, part_size)}
    wanted = {"task": plan.task.name, "keys": list(plan.points.keys), **layout, **identity}
    log = meters.log if progress else lambda line: None
    with ExitStack() as stack:
        # A scheduler is tried before the folder is made; our own is started only if there is work.
        cluster = None if scheduler is None else _cluster(stack, scheduler, None, log)
        folder = stack.enter_context(claimed(path, wanted, own))
        plan.part_size = folder.manifest["part_size"]
        missing = folder.missing(own)
        to_do = sum(len(plan.span(part)) for part in missing)
        total = sum(len(plan.span(part)) for part in range(own.index, folder.part_count, own.count))
        if missing and workers is not None:
            cluster = _cluster(stack, None, workers, log)
        parts = compute_here(plan, missing) if cluster is None else cluster.compute(plan, missing)
        meter = meters.of_points(total - to_do, total) if progress else nullcontext(lambda _: None)
        with closing(parts), meter as advance:
            for number, content in parts:
                folder.write(number, content)
                advance(len(plan.span(number)))
        return summarised(folder, own, to_do)


def _cluster(stack: ExitStack, scheduler: Any, workers: int | None, log: Any) -> Any:
    from gpuloss.jobs.sweep.cluster import connected

    return stack.enter_context(connected(scheduler, workers, log))


def _shard(given: Any) -> Shard:
    if given is None:
        return Shard(0, 1)
    text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
    match = re.fullmatch(r"(\d{1,9})/([1-9]\d{0,8})", text.strip())
    if not match or int(match[1]) > int(match[2]):
        raise refusal("shard", given, "I/N, with I from 0 to N - 1 or from 1 to N")
    return Shard(int(match[1]) % int(match[2]), int(match[2]))


def _part_size(plan: Plan, given: Any) -> int:
    least = math.ceil(plan.points.size / MAX_PARTS)
    if given is not None:
        return Whole(least, 2**22).check("part_size", given)
    fewest, most = plan.task.part_sizes
    most = min(most, _PART_BYTES // plan.task.point_bytes, _PART_CELLS // plan.point_cells)
    return max(least, min(most, max(fewest, math.ceil(plan.points.size / _USUAL_PARTS))))
