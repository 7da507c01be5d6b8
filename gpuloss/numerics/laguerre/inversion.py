"""The inverse of a Laplace transform at given times.

Each window of times is tried with a plain series, whose last terms vouch for the whole function.
Times that this does not settle are done by tapered series on narrow windows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from gpuloss.display import Columns, Tabular
from gpuloss.domains import TOLERANCE, Instance, Real, require
from gpuloss.numerics.laguerre import rules, singularities
from gpuloss.numerics.laguerre.evaluation import values_at
from gpuloss.numerics.laguerre.sampling import (
    DAMPING,
    axis_for,
    coefficients,
    complex_array,
    lacking,
    rounding,
    sampled,
)
from gpuloss.numerics.laguerre.tapered import tapered_sums
from gpuloss.numerics.laguerre.windows import Found, Rescaled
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
# Rows times windows. Beyond so many, sampling windows together only takes memory.
_CASES_AT_ONCE = 64
# Far up the imaginary axis, where 1 + 1 / s keeps its digits, and yet a delay has died away.
_NEAR = 20
_FAR = np.array(
    [10.0 ** (k / 2) + 10.0**k * 1j for k in (*range(_NEAR), 20, 25, 30, 40, 60, 100, 150)]
)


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
    dates = np.asarray(_TIMES.check("times", times))
    tolerance = TOLERANCE.check("tolerance", tolerance)
    require("times", dates, (dates == 0) | (dates >= 1e-100), "0, or at least 1e-100")
    backend = current_backend()
    xp, (distinct, places) = backend.xp, _distinct(dates.ravel())
    with backend.activate(), np.errstate(all="ignore"):  # what overflows is refused below
        far = sampled(backend, "transform", transform, complex_array(backend, _FAR))
        rows, shape = math.prod(far.shape[:-1]), (*far.shape[:-1], *dates.shape)
        check_result_size(rows, [dates.shape] * 2)
        if not rows * dates.size:
            return Inversion(backend.empty(shape), backend.empty(shape))
        search = _Search(backend, transform, distinct, rows, tolerance)
        if distinct[0] == 0:
            limit = _at_zero(to_numpy(far).reshape(rows, -1), tolerance)
            search.settle(slice(1), Found(*map(backend.asarray, limit[..., None])))
        if not _starts_roughly(backend, far):
            search.by_plain_series()
        search.by_tapered_series()
        _report(search.relative, distinct, tolerance)
        found = list(search.found[:2])
        if places is not None:
            found = [xp.take(array, backend.indices(places), axis=1) for array in found]
        return Inversion(*(xp.reshape(array, shape) for array in found))


def _distinct(times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the times in order, and where each is among them unless they were in order."""
    if (times[1:] > times[:-1]).all():
        return times, None
    return np.unique(times, return_inverse=True)


class _Search:
    """The best values so far at increasing times, and on the host each time's `relative` error."""

    def __init__(
        self,
        backend: Backend,
        transform: Callable[..., Any],
        times: np.ndarray,
        rows: int,
        tolerance: float,
    ) -> None:
        self._backend, self._transform, self._tolerance = backend, transform, tolerance
        self._times, self._together = times, max(1, _CASES_AT_ONCE // rows)
        self.found = Found(*(backend.full((rows, times.size), math.inf) for _ in Found._fields))
        self.relative = np.full(times.size, math.inf)

    def settle(self, window: slice, new: Found) -> None:
        """Take in values at some of the times, except where those at hand are better."""
        xp = self._backend.xp
        own = Found(*(array[:, window] for array in self.found))
        if np.isfinite(self.relative[window]).any():
            kept = own.errors < new.errors
            new = Found(*(xp.where(kept, a, b) for a, b in zip(own, new, strict=True)))
        for view, array in zip(own, new, strict=True):
            view[...] = array
        self.relative[window] = to_numpy(xp.max(new.errors / xp.maximum(new.sizes, 1.0), axis=0))

    def by_plain_series(self) -> None:
        """Settle the wide windows on which a plain series converges."""
        backend, xp = self._backend, self._backend.xp
        wanted = max(self._tolerance * math.exp(-DAMPING), 1e-13)
        for windows in self._groups(self._times > 0, rules.PLAIN_SPAN):
            for axis in _PLAIN_AXES:
                samples = self._rescaled(windows).at(axis.nodes(half=True))
                dagger = coefficients(backend, samples, [axis])
                noise = rounding(backend, dagger)
                error = lacking(backend, dagger, noise) + noise
                size = xp.max(xp.abs(dagger), axis=-1) + 1e-300
                converged = to_numpy(xp.max(error / size, axis=0)) <= wanted
                for i in converged.nonzero()[0].tolist():
                    x = self._points(windows[i])
                    values = values_at(backend, axis, dagger[:, i : i + 1, :], [x])
                    errors = error[:, i : i + 1] * xp.exp(backend.asarray(DAMPING * x))
                    self.settle(windows[i], Found(values, errors, xp.abs(values)))
                if not (windows := list(compress(windows, ~converged))):
                    break

    def by_tapered_series(self) -> None:
        """Settle the other times, on narrow windows."""
        times, tolerance = self._times, self._tolerance
        waiting = (times > 0) & ~(self.relative <= tolerance)
        if waiting.any() and singularities.overflows(self._rescaled([slice(times.size)])):
            raise AccuracyError(
                f"the inverse grows by more than a factor of e^700 up to the time {times[-1]:g}; "
                "check the signs in the transform, or ask for earlier times"
            )
        while groups := self._groups(waiting, rules.TAPERED_SPAN):
            for windows in groups:
                points = [self._points(window) for window in windows]
                found = tapered_sums(self._rescaled(windows), points, tolerance)
                self.settle(whole := slice(windows[0].start, windows[-1].stop), found)
                waiting[whole] = False
                if (self.relative[whole] <= tolerance).all():
                    continue
                # A steep rise drowns the early values, which then get a window of their own.
                for window, x in zip(windows, points, strict=True):
                    relative = self.relative[window]
                    drowned = (relative > max(tolerance, 2 * relative[-1])) & (x < 1 / 1.1)
                    waiting[window] = drowned & (relative[-1] < _ONLY_ROUNDING)

    def _groups(self, wanted: np.ndarray, span: float) -> list[list[slice]]:
        """Cover the `wanted` times with windows, in groups of neighbours to sample together."""
        times, places = self._times, wanted.nonzero()[0]
        groups: list[list[slice]] = []
        while places.size:
            first = places.searchsorted(times.searchsorted(times[places[-1]] / span))
            window, places = slice(int(places[first]), int(places[-1]) + 1), places[:first]
            if groups and groups[-1][0].start == window.stop and len(groups[-1]) < self._together:
                groups[-1].insert(0, window)
            else:
                groups.append([window])
        return groups

    def _rescaled(self, windows: list[slice]) -> Rescaled:
        ends = self._times[[window.stop - 1 for window in windows]]
        return Rescaled(self._backend, self._transform, ends)

    def _points(self, window: slice) -> np.ndarray:
        return self._times[window] / self._times[window.stop - 1]


def _report(errors: np.ndarray, times: np.ndarray, tolerance: float) -> None:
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


def _starts_roughly(backend: Backend, far: Array) -> bool:
    """Return whether a row starts with a low, broken power of t, which no plain series follows.

    With a whole power, the transform is real or imaginary far up the imaginary axis.
    """
    xp, nearer, last = backend.xp, far[..., _NEAR - 2], far[..., _NEAR - 1]
    size, smaller_part = xp.abs(last), xp.minimum(xp.abs(xp.real(last)), xp.abs(xp.imag(last)))
    return bool(xp.any((smaller_part > 0.01 * size) & (size > 1e-5 * xp.abs(nearer))))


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
