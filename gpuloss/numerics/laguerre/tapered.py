"""Inversion by tapered series, on several narrow windows at once.

A window is sampled on one *line* for each rate of growth that a row has there. All lines go through
the orders together, and each leaves at the first that serves its own rows.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gpuloss.numerics.laguerre import rules, singularities
from gpuloss.numerics.laguerre.evaluation import values_at
from gpuloss.numerics.laguerre.sampling import DAMPING, ROUNDING, Axis, coefficients, rounding
from gpuloss.numerics.laguerre.windows import Found, Rescaled
from gpuloss.numerics.small_products import product
from gpuloss_backends.backend import Array, Backend, to_numpy

# The shortest of the rules seldom reaches the usual tolerance.
_ORDERS = (*rules.TAPERED_ORDERS[1:], 16384)
_LOW = 1 / rules.TAPERED_SPAN
# Even at the highest order, the ripple that a kink leaves is wider than the gaps between these.
_CHECKS = np.linspace(_LOW, 1, 129)
_CHECKS_TO_A_PROBE = 4
_PROBES = _CHECKS[::_CHECKS_TO_A_PROBE]
_TERMS_AT_ONCE = 2**20


class _Plan(NamedTuple):
    """Host arrays for one order; the matrices act on coefficients that are not yet tapered."""

    axis: Axis
    taper: np.ndarray
    at_probes: np.ndarray  # the damped function
    checks: np.ndarray  # its change under a shorter taper at each check, and then its aliasing


class _Lines(NamedTuple):
    """On the host: each line's window, shift and first level, and its rows (rows, lines)."""

    window: np.ndarray
    shift: np.ndarray
    first: np.ndarray
    serves: np.ndarray


class _Converged(NamedTuple):
    """Lines that end at one level.

    Attributes
    ----------
    level : int
    lines : numpy.ndarray, shape (lines,)
    series : array, shape (rows, lines, order)
        Tapered.
    error : numpy.ndarray, shape (rows, lines)
        Of the damped function.
    size : numpy.ndarray, shape (rows, lines, probes)
        The function's largest up to each probe.
    """

    level: int
    lines: np.ndarray
    series: Array
    error: np.ndarray
    size: np.ndarray


def tapered_sums(windows: Rescaled, points: Sequence[np.ndarray], tolerance: float) -> Found:
    """Return the inverse at each window's host `points`, side by side.

    It is NaN in rows whose growth is not found.
    """
    backend, xp = windows.backend, windows.backend.xp
    lines, unseen = _survey(windows, tolerance)
    starts = [0, *accumulate(x.size for x in points)]
    found = Found(*(backend.full((len(unseen), starts[-1]), math.nan) for _ in Found._fields))
    for ended in _converge(windows, lines, tolerance):
        own, serves = lines.window[ended.lines].tolist(), lines.serves[:, ended.lines]
        error, shifts = ended.error + unseen[:, own, ended.level], lines.shift[ended.lines]
        new = _summed(backend, ended, [points[window] for window in own], error, shifts)
        if len(own) == len(lines.window) and serves.all():
            return new
        stop = 0
        for window, rows in zip(own, serves.T, strict=True):
            start, stop = stop, stop + points[window].size
            times, taken = slice(*starts[window : window + 2]), backend.asarray(rows[:, None]) > 0.0
            for whole, part in zip(found, new, strict=True):
                whole[:, times] = xp.where(taken, part[:, start:stop], whole[:, times])
    return found


def _summed(
    backend: Backend,
    ended: _Converged,
    points: Sequence[np.ndarray],
    error: np.ndarray,
    shifts: np.ndarray,
) -> Found:
    """Evaluate each line at its points; `error` is (rows, lines), and of the damped function."""
    xp, x = backend.xp, np.concatenate(points)
    values = values_at(
        backend, _plan(ended.level).axis, ended.series, points, backend.asarray(error)
    )
    # A point takes the error at the next probe, and the size up to the one before.
    line = np.repeat(np.arange(len(points)), [own.size for own in points])
    cell = ((x - _LOW) * ((_PROBES.size - 1) / (1 - _LOW))).astype(np.int64) + line * _PROBES.size
    undamped = error[..., None] * np.exp(DAMPING * np.append(_PROBES[1:], 1.0))
    tables = backend.asarray(np.reshape([undamped, ended.size], (2, len(error), -1)))
    found = xp.take(tables, backend.indices(cell), axis=2)
    errors = found[0, ...]
    if shifts.any():
        growth = xp.exp(backend.asarray(shifts[line] * x))
        values, errors = growth * values, growth * errors
    return Found(values, errors, xp.maximum(found[1, ...], xp.abs(values)))


def _survey(windows: Rescaled, tolerance: float) -> tuple[_Lines, np.ndarray]:
    """Return the lines, and the oscillation (rows, windows, levels) that each level cannot see."""

    def least_levels(unseen: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        share = tolerance / 2 * math.exp(-DAMPING)
        allowed = share * np.minimum(sizes + 1e-300, 1.0) + 1e-14 * sizes
        return (allowed[..., None] < unseen[..., :-1]).any(axis=0).sum(axis=1)

    coarse, fine = singularities.SCANS
    unseen, sizes = singularities.unseen_oscillation(windows, coarse, _reaches())
    first, cleared = least_levels(unseen, sizes), unseen.copy()
    if (some := first > 0).any():
        cleared[:, some], sizes = singularities.unseen_oscillation(
            windows.only(some), fine, _reaches()
        )
        first[some] = least_levels(cleared[:, some], sizes)
    rates = np.empty(unseen.shape[:2])
    for level in set(first.tolist()):
        some = first == level
        slack = unseen[:, some, level]
        rates[:, some] = singularities.growth(windows.only(some), _ORDERS[level], slack)
    # Rows with no rate join no line, but their window has one all the same.
    shifts = np.fmax(rates, 0.0).T.tolist()
    pairs = [(window, shift) for window, own in enumerate(shifts) for shift in sorted(set(own))]
    window, shift = map(np.array, zip(*pairs, strict=True))
    return _Lines(window, shift, first[window], rates[:, window] == shift), cleared


def _converge(windows: Rescaled, lines: _Lines, tolerance: float) -> Iterator[_Converged]:
    """Raise the order until a line's rows meet the tolerance, or rounding ends the progress."""
    backend, xp = windows.backend, windows.backend.xp
    first, before = lines.first.copy(), np.full(lines.first.size, math.inf)
    while (level := int(first.min())) < len(_ORDERS):
        most = max(1, _TERMS_AT_ONCE // (_ORDERS[level] * len(lines.serves)))
        some = np.flatnonzero(first == level)[:most]
        axis, taper, at_probes, checks = _plan(level)
        shift, others = lines.shift[some, None], ~lines.serves[:, some]
        samples = windows.only(lines.window[some]).at(axis.nodes(half=True) + shift)
        dagger = coefficients(backend, samples, [axis])
        flat, shape = xp.reshape(dagger, (-1, axis.order)), others.shape
        values, checked = (
            xp.reshape(xp.abs(product(backend, flat, backend.asarray(matrix))), (*shape, -1))
            for matrix in (at_probes, checks)
        )
        parts = checked[..., : _CHECKS.size], checked[..., _CHECKS.size :]
        noise = rounding(backend, dagger)
        error = sum(xp.max(part, axis=-1) for part in parts) + noise
        values, noise, error = map(to_numpy, (values, noise, error))
        undamping = np.exp((DAMPING + shift) * _PROBES)
        size = np.maximum.accumulate(values * undamping, axis=-1)
        # A function that is small throughout is still worth all its digits.
        goal = np.maximum(size, np.minimum(noise[..., None] / ROUNDING + 1e-300, 1.0))
        worst = np.where(others, 0.0, error * (undamping / goal).max(axis=-1)).max(axis=0)
        stalled = (worst > before[some] / 2) & ((error < 1e3 * noise) | others).all(axis=0)
        done = (worst <= tolerance / 4) | stalled | (level == len(_ORDERS) - 1)
        before[some], first[some] = worst, np.where(done, len(_ORDERS), level + 1)
        if done.any():
            kept = xp.take(dagger, backend.indices(np.flatnonzero(done)), axis=1)
            series = kept * backend.asarray(taper)
            yield _Converged(level, some[done], series, error[:, done], size[:, done])


@functools.cache
def _reaches() -> np.ndarray:
    return np.array([rules.highest_frequency(rules.tapered_axis(order)) for order in _ORDERS])


@functools.cache
def _plan(level: int) -> _Plan:
    axis = rules.tapered_axis(_ORDERS[level])
    damped = rules.functions_at(axis._replace(damping=0.0), _CHECKS)
    taper, change = rules.tapers(axis)[:, :, None]
    aliasing = math.exp(-DAMPING / 2) * rules.aliasing_probes(axis)
    at_probes = taper * damped[:, ::_CHECKS_TO_A_PROBE]
    return _Plan(axis, taper[:, 0], at_probes, np.hstack([change * damped, aliasing]))
