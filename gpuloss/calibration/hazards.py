"""Hazard curves from the spreads of credit default swaps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuloss.batch import chunk_rows, map_batch, take_rows
from gpuloss.domains import Choice, Real, entry_name, refusal
from gpuloss.laws.discount import Discounting, discounting
from gpuloss.laws.intensity import Constant, Intensity, PiecewiseConstant, PiecewiseLinear
from gpuloss.numerics.least_squares import Limits, Residuals, least_squares
from gpuloss.pricing.cds import Swaps, maturities
from gpuloss.pricing.instruments import SPREAD
from gpuloss.pricing.schedule import Schedule, schedule
from gpuloss.values import Value, build, declare, trusted
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.errors import InputError, warn
from gpuloss_backends.rows import join_rows, pick_rows, row_numbers, split_rows
from gpuloss_backends.selector import current_backend

_SHAPES: dict[str, type[Intensity]] = {
    "flat": Constant,
    "piecewise-constant": PiecewiseConstant,
    "piecewise-linear": PiecewiseLinear,
}
_SPREADS = replace(SPREAD, axes=1)
_HIGHEST_HAZARD = 1e4
# Misses are shares of the quote, or of a hundredth of a basis point if that is more.
_SMALLEST_QUOTE = 1e-6
_AIM = 1e-14
_MATCH = 1e-10
_ITERATIONS = 100


class _Market(Value):
    spreads: Array = declare(_SPREADS)
    recovery: Array = declare(Real(0.0, 1.0, open_high=True))


class _Tenors(NamedTuple):
    labels: list[str]
    schedules: list[Schedule]
    years: np.ndarray


def bootstrap_hazards(
    tenors: Any,
    spreads: Any,
    *,
    recovery: Any = 0.4,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
    names: Sequence[str] | None = None,
    shape: str = "piecewise-constant",
) -> Any:
    """Find, for many names at once, the hazard curves that reprice their CDS spreads.

    Parameters
    ----------
    tenors : array_like, shape (tenors,)
        The increasing maturities of the swaps: years, or dates if there is a `valuation`.
    spreads : array_like, shape ``batch + (tenors,)``
        Fractions per year: 120 bp is 0.012.
    recovery : float or array_like, shape ``batch``, default 0.4
    rate, frequency, convention, valuation
        As in `price`.
    names : sequence of str, optional
        Labels of the last batch axis, for messages.
    shape : {"piecewise-constant", "piecewise-linear", "flat"}, default "piecewise-constant"
        A piecewise-linear curve starts from 0. A flat one takes a single tenor.

    Returns
    -------
    curve
        With the batch axes of the inputs, and a rate for each tenor.

    Raises
    ------
    InputError
        If a quote implies a negative hazard, or is too high for any; it names the name and tenor.
    """
    terms = _tenors(tenors, frequency, valuation)
    times, quotes = terms.years, _checked(terms.labels, spreads, names, shape)
    if shape == "flat" and times.size > 1:
        raise InputError(f"no flat curve matches {times.size} tenors in general; use fit_hazard")
    market = _Market(spreads=quotes, recovery=recovery)
    rates, misses = _fitted(terms, market, discounting(rate), convention, shape)
    if faults := _faults(terms.labels, market, misses, shape, names, "spread"):
        raise InputError(faults)
    return build(_SHAPES[shape], _fields(shape, times, rates))


def fit_hazard(
    tenors: Any,
    spreads: Any,
    *,
    recovery: Any = 0.4,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
    names: Sequence[str] | None = None,
    shape: str = "piecewise-constant",
) -> Any:
    """Fit one hazard curve to the CDS spreads of a class of names, by least squares.

    As in Cecchetti and Nappo (2012), each tenor in turn sets one rate, which minimises the sum
    over the names of the squared errors in spread. A flat curve is fitted to all tenors at once.

    Parameters
    ----------
    tenors : array_like, shape (tenors,)
        The increasing maturities of the swaps: years, or dates if there is a `valuation`.
    spreads : array_like, shape ``batch + (names, tenors)``
        Fractions per year. A single name may have the shape (tenors,).
    recovery : float or array_like, shape ``batch``, default 0.4
        That of the whole class.
    rate, frequency, convention, valuation
        As in `price`.
    names : sequence of str, optional
        Labels of the names, for messages.
    shape : {"piecewise-constant", "piecewise-linear", "flat"}, default "piecewise-constant"
        A piecewise-linear curve starts from 0, as the paper's does.

    Returns
    -------
    curve
        Of shape ``batch``.

    Warns
    -----
    AccuracyWarning
        If the best rate for a tenor is 0, or the highest, and still misses the mean spread.
    """
    terms = _tenors(tenors, frequency, valuation)
    times, quotes = terms.years, _checked(terms.labels, spreads, names, shape)
    if 0 in quotes.shape[-2:]:
        raise refusal("the number of names in spreads", 0, "at least 1")
    # The names share one model spread, so their squared errors are least where the mean's is.
    market = _Market(spreads=np.atleast_2d(quotes).mean(axis=-2), recovery=recovery)
    rates, misses = _fitted(terms, market, discounting(rate), convention, shape)
    if shape == "flat" and times.size > 1:
        misses = np.where(rates > 0.99 * _HIGHEST_HAZARD, misses, 0.0)
    if faults := _faults(terms.labels, market, misses, shape, None, "mean spread"):
        warn(f"{faults}; the nearest curve is returned")
    return build(_SHAPES[shape], _fields(shape, times, rates))


def _tenors(given: Any, frequency: Any, valuation: Any) -> _Tenors:
    ends = np.atleast_1d(maturities("tenors", given))
    if ends.ndim > 1:
        raise refusal("tenors", given, "a list of years or dates")
    schedules = [schedule(end, frequency, valuation) for end in ends]
    labels = [f"{end:g}Y" if isinstance(end, float) else str(end) for end in ends]
    years = np.array([periods.ends[-1] for periods in schedules])
    if (early := 1 + np.flatnonzero(np.diff(years) <= 0)).size:
        raise refusal(f"tenors[{early[0]}]", labels[early[0]], "later than the tenor before it")
    return _Tenors(labels, schedules, years)


def _checked(tenors: list[str], spreads: Any, names: Any, shape: Any) -> np.ndarray:
    Choice(tuple(_SHAPES)).check("shape", shape)
    quotes = _SPREADS.as_array("spreads", [spreads] if np.isscalar(spreads) else spreads)
    if quotes.shape[-1] != len(tenors):
        allowed = f"{len(tenors)}, one for each tenor"
        raise refusal("the length of the last axis of spreads", quotes.shape[-1], allowed)
    count = quotes.shape[-2] if quotes.ndim > 1 else 1
    if names is not None and np.shape(names) != (count,):
        raise refusal("names", names, f"a list of {count} labels, one for each row of spreads")
    if (bad := np.argwhere(~SPREAD.contains(quotes))).size:
        *row, tenor = bad[0]
        place = f"the {tenors[tenor]} spread{_owner(tuple(row), names)}"
        raise refusal(place, quotes[*bad[0]], "a fraction in [0, 10] (120 bp is 0.012)")
    return quotes


def _owner(row: Shape, names: Any) -> str:
    if names is None:
        return f" of {entry_name('name', row)}" if row else ""
    # A batch of recoveries or rates may have spread a single name over the last axis.
    labels = list(names)
    label = labels[row[-1] % len(labels) if row else 0]
    return f" of {label}" + (f" in {entry_name('row', row[:-1])}" if row[:-1] else "")


def _faults(
    tenors: list[str], market: _Market, misses: np.ndarray, shape: str, names: Any, what: str
) -> str:
    """Describe the first quote that no rate matches, if there is one."""
    missed = ~(np.abs(misses) <= _MATCH)
    if not missed.any():
        return ""
    index = tuple(np.argwhere(missed)[0])
    quote, miss = np.broadcast_to(market.spreads, misses.shape)[index], misses[index]
    nearest = f"{1e4 * (quote + miss * max(quote, _SMALLEST_QUOTE)):.10g} bp"
    text = f"the {tenors[index[-1]]} {what}{_owner(index[:-1], names)}, {1e4 * quote:.10g} bp, "
    if miss > 0:
        text += f"implies a negative hazard: after the earlier tenors it must be at least {nearest}"
        if shape == "piecewise-linear":
            text += ' (this shape starts from 0 and needs rising spreads; try "piecewise-constant")'
    else:
        text += f"is too high for any hazard: with this recovery it can be at most {nearest}"
    others = np.count_nonzero(missed.any(axis=-1)) - 1
    return text + (f"; {others:,} more cannot be matched either" if others else "")


def _fields(shape: str, tenors: np.ndarray, rates: Array) -> dict[str, Any]:
    return {"level": rates[..., 0]} if shape == "flat" else {"times": tenors, "rates": rates}


def _fitted(
    terms: _Tenors, market: _Market, curve: Discounting, convention: Any, shape: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates, and by what share the model exceeds each quote, on the host."""
    tenors = terms.years
    stages = [slice(None)] if shape == "flat" else [slice(i, i + 1) for i in range(tenors.size)]
    swaps = [Swaps(terms.schedules[stage], convention) for stage in stages]

    def task(backend: Backend, market: _Market, curve: Discounting) -> list[Array]:
        rates, misses = backend.empty((chunk_rows(market, curve), 0)), []
        for stage, swap in zip(stages, swaps, strict=True):
            quoted = trusted(_Market, vars(market) | {"spreads": market.spreads[:, stage]})
            rates, miss = _extended(backend, shape, tenors, rates, swap, quoted, curve)
            misses.append(miss)
        return [rates, backend.xp.concat(misses, axis=1)]

    shapes, row_bytes = [(len(stages),), tenors.shape], 2 * swaps[-1].row_bytes
    rates, misses = map_batch(current_backend(), task, [market, curve], shapes, row_bytes)
    return to_numpy(rates), to_numpy(misses)


def _extended(
    backend: Backend,
    shape: str,
    tenors: np.ndarray,
    known: Array,
    swaps: Swaps,
    market: _Market,
    curve: Discounting,
) -> tuple[Array, Array]:
    """Add to the `known` rates the one that best fits `swaps`; return them, and the misses."""
    xp, (count, done) = backend.xp, known.shape
    quotes, recovery = (spread_rows(backend, a, count) for a in (market.spreads, market.recovery))
    size = xp.maximum(xp.mean(quotes, axis=1, keepdims=True), _SMALLEST_QUOTE)
    # The unknown is log(1 + rate / unit): it reaches 0, and crosses orders of magnitude quickly.
    unit = size / (1.0 - recovery[:, None])

    def misses(rows: Array, x: Array) -> Array:
        earlier, own_unit, own_recovery, own_quotes, own_size = pick_rows(
            backend, [known, unit, recovery, quotes, size], rows
        )
        rates = xp.concat([earlier, own_unit * xp.expm1(x)], axis=1)
        hazard = trusted(_SHAPES[shape], _fields(shape, tenors[: done + 1], rates))
        paid, annuity = swaps.legs(backend, hazard, own_recovery, take_rows(backend, curve, rows))
        return (paid / xp.maximum(annuity, 1e-12) - own_quotes) / own_size

    # A rate that the quote no longer depends on, as for a name long dead, stays at the last one.
    first = xp.minimum(unit * xp.mean(quotes, axis=1, keepdims=True) / size, 1.0)
    start = xp.log1p((known[:, -1:] if done else first) / unit)
    low, aim, steps = (backend.full((1, 1), value) for value in (0.0, _AIM, _ITERATIONS))
    limits = Limits(low, xp.log1p(_HIGHEST_HAZARD / unit), aim, steps[0, :])
    found = least_squares(backend, misses, start, limits)
    x, residuals = found.x, found.residuals
    # Where a quote barely depends on the rate, differences show no slope, but the sign still tells.
    stuck, found_rows = split_rows(backend, xp.abs(residuals[:, 0]) > _MATCH / 100)
    if stuck.size and quotes.shape[1] == 1:
        root = _bisected(backend, misses, stuck, xp.take(limits.high, stuck, axis=0))
        (x,) = join_rows(backend, [[found_rows, xp.take(x, found_rows, axis=0)], [stuck, root]])
        residuals = misses(row_numbers(backend, 0, count), x)
    return xp.concat([known, unit * xp.expm1(x)], axis=1), residuals


def _bisected(backend: Backend, rising: Residuals, rows: Array, high: Array) -> Array:
    """Return the point from 0 to `high` at which a rising function is nearest to zero."""
    low = 0.0 * high
    for halvings in range(1, 56):
        trial = low + high * 2.0**-halvings
        low = backend.xp.where(rising(rows, trial) < 0.0, trial, low)
    return low
