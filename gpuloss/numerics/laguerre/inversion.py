"""The inverse of a Laplace transform at given times.

Each window of times is tried with a plain series, whose last terms vouch for the whole function.
Times that this does not settle are done by tapered series on narrow windows.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpuloss.display import Columns, Tabular
from gpuloss.domains import TOLERANCE, Instance, Real, require
from gpuloss.numerics.laguerre import rules, singularities
from gpuloss.numerics.laguerre.evaluation import values_at
from gpuloss.numerics.laguerre.sampling import (
    DAMPING,
    ROUNDING,
    Axis,
    axis_for,
    coefficients,
    complex_array,
    lacking,
    rounding,
    sampled,
)
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import check_result_size
from gpuloss_backends.errors import AccuracyError, warn
from gpuloss_backends.selector import current_backend

FUNCTION: Any = Instance(Callable, "a function")  # type: ignore[arg-type]
_TIMES = Real(0.0, 1e100)
_ONLY_ROUNDING = 1e-8
# Small scales suit oscillations, and large ones a fast decay.
_PLAIN_AXES = [
    axis_for(order, aliasing=aliasing)
    for order, aliasing in ((40, 30), (64, 60), (128, 80), (128, 30), (256, 100), (256, 30))
]
_TAPERED_ORDERS = (*rules.TAPERED_ORDERS, 16384)
_PROBES = np.linspace(1 / rules.TAPERED_SPAN, 1, 33)
# Far up the imaginary axis, where 1 + 1 / s keeps its digits, and yet a delay has died away.
_NEAR = 20
_FAR = np.array(
    [10.0 ** (k / 2) + 10.0**k * 1j for k in (*range(_NEAR), 20, 25, 30, 40, 60, 100, 150)]
)

Sampler: TypeAlias = Callable[[np.ndarray], Array]
"""Gives the transform at host nodes, in the shape (rows, nodes)."""


@dataclass(frozen=True, eq=False, repr=False)
class Inversion(Tabular):
    """An inverse Laplace transform, as backend arrays of shape ``batch + times``.

    Attributes
    ----------
    values, error : array
        The function, and its estimated absolute error.
    """

    values: Array
    error: Array

    def _columns(self) -> Columns:
        return Columns(self._fields("values error"))


def invert_laplace(transform: Callable[..., Any], times: Any, *, tolerance: float = 1e-10) -> Array:
    """Return the real function whose Laplace transform is `transform`, at `times`.

    Parameters
    ----------
    transform : callable
        Takes a complex backend vector s, and returns the shape ``batch + s.shape``.
    times : float or array_like
        From 0 up, in any order. At 0 the result is the limit from the right.
    tolerance : float, default 1e-10
        The error to accept: absolute, or relative once the function has passed 1. An
        `AccuracyWarning` says when it is missed, as it is for a function with a kink or a jump.

    Returns
    -------
    array, shape ``batch + times``
        `laguerre.invert` gives the estimated error too.
    """
    return invert(transform, times, tolerance=tolerance).values


def invert(transform: Callable[..., Any], times: Any, *, tolerance: float = 1e-10) -> Inversion:
    """Do what `invert_laplace` does, and return the values with their estimated error."""
    FUNCTION.check("transform", transform)
    dates, tolerance = (
        np.asarray(_TIMES.check("times", times)),
        TOLERANCE.check("tolerance", tolerance),
    )
    require("times", dates, (dates == 0) | (dates >= 1e-100), "0, or at least 1e-100")
    backend = current_backend()
    xp, (distinct, places) = backend.xp, np.unique(dates.ravel(), return_inverse=True)
    with backend.activate(), np.errstate(all="ignore"):  # what overflows is refused below
        batch = sampled(backend, "transform", transform, complex_array(backend, _FAR)).shape[:-1]
        rows, shape = math.prod(batch), (*batch, *dates.shape)
        check_result_size(rows, [dates.shape] * 2)
        if not rows * dates.size:
            return Inversion(backend.empty(shape), backend.empty(shape))

        def sample(s: np.ndarray) -> Array:
            values = sampled(backend, "transform", transform, complex_array(backend, s))
            return xp.reshape(values, (rows, s.size))

        found = backend.empty((3, rows, distinct.size))
        if zeros := int(distinct[0] == 0):
            found[:, :, 0] = backend.asarray(_at_zero(to_numpy(sample(_FAR)), tolerance))
        positive = distinct[zeros:]
        for window in rules.windows(positive, positive, rules.PLAIN_SPAN, positive.size):
            part = _on_wide_window(backend, sample, positive[window], tolerance)
            found[:, :, zeros + window.start : zeros + window.stop] = part
        _report(backend, found, distinct, tolerance)
        found = xp.take(found, backend.indices(places), axis=2)
        return Inversion(xp.reshape(found[0, ...], shape), xp.reshape(found[1, ...], shape))


def _relative_error(backend: Backend, found: Array) -> Array:
    """Return the worst error at each time, on the host."""
    xp = backend.xp
    return to_numpy(xp.max(found[1, ...] / xp.maximum(found[2, ...], 1.0), axis=0))


def _report(backend: Backend, found: Array, times: np.ndarray, tolerance: float) -> None:
    errors = _relative_error(backend, found)
    worst = int(np.argmax(errors))
    if not np.isfinite(errors[worst]):
        raise AccuracyError(
            f"the transform or its inverse is not finite for the time {times[worst]:g}; the "
            "transform must be finite for every s with a large enough real part"
        )
    if errors[worst] > tolerance:
        warn(
            f"the Laguerre series converges too slowly: the estimated error is {errors[worst]:.1e} "
            f"at the time {times[worst]:g}, above tolerance = {tolerance:g}. The function may have "
            "a kink, a jump or very fast oscillations, or be too large for that tolerance; invert "
            "its smooth pieces one by one, or pass a larger tolerance"
        )


def _at_zero(samples: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the limit of s F(s), its error and its size: (3, rows).

    The first two far terms that agree are taken, or else the last two before an overflow.
    """
    terms, rows = (samples * _FAR).real, np.arange(samples.shape[0])
    steps = np.abs(np.diff(terms, axis=1))
    settled = (steps <= 0.1 * tolerance * np.abs(terms[:, 1:])) & np.isfinite(steps)
    settled[:, :_NEAR] = False
    last = steps.shape[1] - 1 - np.isfinite(steps)[:, ::-1].argmax(axis=1)
    best = np.where(settled.any(axis=1), settled.argmax(axis=1), last)
    before, value, error = terms[rows, best], terms[rows, best + 1], steps[rows, best]
    grows = ~settled.any(axis=1) & (np.abs(value) > 1.1 * np.abs(before)) & (best > _NEAR)
    vanishes = np.abs(value) < 0.5 * np.abs(before)
    error = np.where(grows, 0.0, np.where(vanishes, np.abs(value), error))
    value = np.where(grows, np.sign(value) * np.inf, np.where(vanishes, 0.0, value))
    return np.stack([value, error, np.abs(value)])


def _on_wide_window(
    backend: Backend, sample: Sampler, times: np.ndarray, tolerance: float
) -> Array:
    """Return values, errors and the sizes that those are judged by: (3, rows, times)."""
    xp, top, stop = backend.xp, float(times[-1]), times.size
    for axis in _PLAIN_AXES:
        dagger = coefficients(backend, sample(axis.nodes(half=True) / top) / top, [axis])
        error = lacking(backend, dagger) + rounding(backend, dagger)
        size = xp.max(xp.abs(dagger), axis=-1) + 1e-300
        if float(xp.max(error / size)) <= max(tolerance * math.exp(-DAMPING), 1e-13):
            errors = error[:, None] * xp.exp(backend.asarray(DAMPING / top * times))
            found = xp.stack(
                [(values := values_at(backend, axis, dagger, times / top)), errors, xp.abs(values)]
            )
            stop = (
                int((_relative_error(backend, found) > tolerance).nonzero()[0].max(initial=-1)) + 1
            )
            break
    else:
        found = backend.full((3, dagger.shape[0], times.size), math.inf)
    while stop:
        window = next(rules.windows(times[:stop], times[:stop], rules.TAPERED_SPAN, stop))
        again = _on_narrow_window(backend, sample, times[window], tolerance)
        so_far = found[:, :, window]
        found[:, :, window] = xp.where(~(so_far[1, ...] < again[1, ...]), again, so_far)
        # A steep rise drowns the early values of a window, which then get one of their own.
        relative = _relative_error(backend, found[:, :, window])
        failing = relative > max(tolerance, 2 * relative[-1])
        failing &= (times[window] < times[stop - 1] / 1.1) & (relative[-1] < _ONLY_ROUNDING)
        stop = window.start + int(failing.nonzero()[0].max(initial=-1)) + 1
    return found


def _on_narrow_window(
    backend: Backend, sample: Sampler, times: np.ndarray, tolerance: float
) -> Array:
    xp, top = backend.xp, float(times[-1])

    def unit(s: np.ndarray) -> Array:
        return sample(s / top) / top

    scanned = []
    for scan in singularities.SCANS:
        unseen, sizes = singularities.unseen_oscillation(backend, unit, scan, _reaches())
        allowed = 0.1 * tolerance * np.clip(sizes, 1e-300, 1.0) + 1e-14 * sizes
        first = min(int((allowed < unseen.T).any(axis=1).sum()), len(_TAPERED_ORDERS) - 1)
        scanned.append(unseen)
        if not first:
            break
    shifts = singularities.growth(backend, unit, _TAPERED_ORDERS[first], scanned[0][:, first])
    found, x = backend.full((3, shifts.size, times.size), math.nan), times / top
    for shift in np.unique(shifts[np.isfinite(shifts)]).tolist():
        own = shifts == shift
        level, series, error, size = _converged(backend, unit, shift, own, first, tolerance)
        sums = values_at(backend, rules.tapered_axis(_TAPERED_ORDERS[level]), series, x)
        growth, magnified = (xp.exp(backend.asarray(rate * x)) for rate in (shift, DAMPING))
        least = backend.asarray((error + unseen[:, level])[:, None]) * magnified
        values, errors = growth * sums[0, ...], growth * xp.maximum(xp.abs(sums[1, ...]), least)
        passed = backend.indices(np.maximum(_PROBES.searchsorted(x) - 1, 0))
        so_far = xp.maximum(xp.take(backend.asarray(size), passed, axis=1), xp.abs(values))
        found = xp.where(
            backend.asarray(own[:, None]) > 0.0, xp.stack([values, errors, so_far]), found
        )
    return found


def _converged(
    backend: Backend, unit: Sampler, shift: float, own: np.ndarray, first: int, tolerance: float
) -> tuple[int, Array, np.ndarray, np.ndarray]:
    """Raise the order until the rows `own` meet the tolerance, or rounding ends the progress.

    Returns the level, both tapered series, and on the host the damped function's error (rows,)
    and the function's largest size up to each probe (rows, probes).
    """
    xp, before, undamping = backend.xp, math.inf, np.exp((DAMPING + shift) * _PROBES)
    for level in range(first, len(_TAPERED_ORDERS)):
        axis, tapers, at_probes, aliasing = _tapered_plan(_TAPERED_ORDERS[level])
        dagger = coefficients(backend, unit(axis.nodes(half=True) + shift), [axis])
        series = dagger * backend.asarray(tapers[:, None, :])
        values, changes = to_numpy(xp.abs(series @ backend.asarray(at_probes)))
        aliased = xp.max(xp.abs(dagger @ backend.asarray(aliasing)), axis=1) * math.exp(
            -DAMPING / 2
        )
        noise = to_numpy(rounding(backend, dagger))
        error = changes.max(axis=1) + to_numpy(aliased) + noise
        size = np.maximum.accumulate(values * undamping, axis=1)
        # A function that is small throughout is still worth all its digits.
        goal = np.maximum(size, np.minimum(noise[:, None] / ROUNDING + 1e-300, 1.0))
        worst = (error[:, None] * undamping / goal)[own].max()
        if worst <= tolerance / 4 or (worst > before / 2 and (error < 1e3 * noise)[own].all()):
            break
        before = worst
    return level, series, error, size


@functools.cache
def _reaches() -> np.ndarray:
    return np.array([rules.highest_frequency(rules.tapered_axis(n)) for n in _TAPERED_ORDERS])


@functools.cache
def _tapered_plan(order: int) -> tuple[Axis, np.ndarray, np.ndarray, np.ndarray]:
    """Return the axis, its two tapers, its damped basis at the probes, and its aliasing probes."""
    axis = rules.tapered_axis(order)
    at_probes = rules.functions_at(axis._replace(damping=0.0), _PROBES)
    return axis, rules.tapers(axis), at_probes, rules.aliasing_probes(axis)
