"""Probabilities, layers and moments of the cumulative shock, for the rows of a flat process."""

import functools
import math
from collections.abc import Callable

import numpy as np

from gpuloss.batch import chunk_rows
from gpuloss.lookup import look_up
from gpuloss.models.shocks import axes, grid, lattice
from gpuloss.models.shocks.axes import Intervals
from gpuloss.models.shocks.process import ShockProcess
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.errors import InputError

SMALLEST, LARGEST = 1e-100, 1e100
"""Losses and times beyond these are taken to be these."""

_SIZES = 2.0 ** np.arange(-330, 331)
_POWERS_OF_4 = 4.0 ** np.arange(-165, 168)
# Moments are relative to those at the end of a window of times, so windows are short.
_MOMENT_SPAN = 30.0
# Below this share of a usual claim the density is rounding, and its form near 0 takes over.
_NEAR_ZERO = 1e-5


class Queries:
    """Answers of the shape (rows, times, points), for host points of the shape (points,).

    Attributes
    ----------
    error : array, shape (rows,)
        The largest error of the answers so far, as that of a probability.
    """

    def __init__(
        self, backend: Backend, process: ShockProcess, times: np.ndarray, target: float
    ) -> None:
        self.backend, self.process, self.rows = backend, process, chunk_rows(process)
        self.error, self._target = backend.full((self.rows,), 0.0), target
        self._given = times
        self._times, self._places = np.unique(np.maximum(times, SMALLEST), return_inverse=True)
        if times.min() == 0 < times.max():  # any other time will do, as the answer is known
            later = np.where(times > 0, np.maximum(times, SMALLEST), times.max())
            self._times, self._places = np.unique(later, return_inverse=True)

    def at(self, chosen: np.ndarray) -> "Queries":
        """Return queries for the times at some positions, with an error of their own."""
        return Queries(self.backend, self.process, self._given[chosen], self._target)

    def _noted(self, values: Array, error: Array) -> Array:
        """Keep the error, and put the distinct times back in their places."""
        backend, xp = self.backend, self.backend.xp
        self.error = xp.maximum(self.error, error)
        values = xp.take(values, backend.indices(self._places), axis=1)
        return values if self._given.all() else values * backend.asarray(self._given[:, None] > 0)

    def _averages(
        self,
        starts: np.ndarray,
        ends: np.ndarray,
        purpose: str = "probability",
        weight: float = 1.0,
    ) -> Array:
        """Average the survival function over intervals; the error counts `weight` times."""
        backend = self.backend
        pairs, places = np.unique(ends + 1j * starts, return_inverse=True)
        intervals = Intervals(pairs.imag.copy(), pairs.real.copy())
        target = self._target / weight
        values, error = grid.survival_averages(
            backend, self.process, self._times, intervals, target, purpose
        )
        return backend.xp.take(self._noted(values, weight * error), backend.indices(places), axis=2)

    def _within(self, values: Array, most: float | Array = 1.0) -> Array:
        """Rounding can leave the possible range by less than the error, which stays as it is."""
        return self.backend.xp.minimum(self.backend.xp.maximum(values, 0.0), most)

    def _inner(self, x: np.ndarray, answer: Callable[[np.ndarray], Array], outside: Array) -> Array:
        """Return `answer` at the finite positive points, and `outside` at the others."""
        backend, inside = self.backend, (x > 0) & (x < math.inf)
        if not inside.any():
            return outside + backend.full((self.rows, self._given.size, 1), 0.0)
        found = answer(np.clip(np.where(inside, x, x[inside][0]), SMALLEST, LARGEST))
        return backend.xp.where(backend.asarray(inside) > 0.0, found, outside)

    @functools.cached_property
    def any_loss(self) -> Array:
        """P(loss > 0), of shape (rows, times, 1)."""
        stage = axes.any_loss_stage(self.backend)
        found = grid.single_stage(self.backend, self.process, self._times, stage, self._target)
        return self._within(self._noted(*found))

    def survival(self, x: np.ndarray) -> Array:
        """Return P(loss > x)."""
        outside = self.backend.asarray(x < 0)
        if (x == 0).any():
            outside = outside + self.any_loss * self.backend.asarray(x == 0)
        return self._inner(x, lambda x: self._within(self._averages(x, x)), outside)

    def layers(self, attach: np.ndarray, detach: np.ndarray) -> Array:
        """Return the expected share of each layer that is lost."""
        backend, count = self.backend, attach.size
        attach, detach = np.minimum(attach, LARGEST / 4), np.clip(detach, SMALLEST, LARGEST)
        # A thick layer is the difference of two that start at 0, each in a window of its own.
        thick = (attach > SMALLEST) & (attach < detach / 2)
        starts = np.where(attach < detach / 2, 0.0, attach)
        lower = np.where(thick, attach, detach)
        both = np.append(starts, starts), np.append(detach, lower)
        factor = np.where(thick, attach / np.maximum(detach - attach, SMALLEST), 0.0)
        found = self._averages(*both, weight=float(1 + 2 * factor.max()))
        whole, junior = found[:, :, :count], found[:, :, count:]
        return self._within(whole + backend.asarray(factor) * (whole - junior))

    def stop_loss(self, x: np.ndarray) -> Array:
        """Return E max(loss - x, 0), to about the tolerance times the mean."""
        backend, mean = self.backend, self.mean[:, :, None]

        def excess(x: np.ndarray) -> Array:
            return self._within(mean - backend.asarray(x) * self._averages(0 * x, x, "money"), mean)

        outside = backend.xp.where(
            backend.asarray(x) > 0.0, 0.0, mean - backend.asarray(np.minimum(x, 0))
        )
        return self._inner(x, excess, outside)

    def density(self, x: np.ndarray) -> Array:
        """Return the density of the part above zero."""
        backend, xp = self.backend, self.backend.xp
        if lattice.own_lattice(backend, self.process) is not None:
            raise InputError(
                "the loss has no density, as a severity has atoms or a step was given; use sf"
            )
        near = _NEAR_ZERO * float(xp.min(self._claim_sizes()))
        close = (x >= 0) & (x < near)
        points = np.append(np.where(close, near, x), [near, 2 * near] if close.any() else [])
        found = self._inner(
            points, lambda x: self._averages(x, x, "density"), backend.asarray(0 * (points > 0))
        )
        found = xp.maximum(found, 0.0)
        if not close.any():
            return found
        one, two = found[:, :, -2:-1], found[:, :, -1:]
        share = backend.asarray(np.where(close, x / near, 1.0))
        power = xp.log2((two + 1e-300) / (one + 1e-300))
        is_power = (xp.abs(power) > 1e-2) & (one * near > 1e-11)
        like_power = xp.where(
            share > 0.0,
            one * (share + 1e-300) ** xp.maximum(power, -1.0),
            xp.where(power < 0.0, math.inf, 0.0 * one),
        )
        like_line = xp.maximum(one + (two - one) * (share - 1.0), 0.0)
        return xp.where(share < 1.0, xp.where(is_power, like_power, like_line), found[:, :, :-2])

    def _claim_sizes(self) -> Array:
        """Return about the median positive claim of each distinct severity: (rows or 1, laws)."""
        backend, xp = self.backend, self.backend.xp
        ladder, rungs = backend.asarray(_SIZES[None, :]), []
        for law in self.process._distinct_severities():
            above = law._sf(backend, ladder)
            rungs.append(xp.sum(xp.astype(above > above[:, :1] / 2, xp.int64), axis=1))
        found = xp.stack(xp.broadcast_arrays(*rungs), axis=1)
        return xp.where(
            found > 0, look_up(backend, ladder, xp.minimum(found, _SIZES.size - 1)), 1.0
        )

    def typical_losses(self) -> np.ndarray:
        """Return a few powers of 4 that cover the size of the rows' losses at the last time."""
        backend, xp = self.backend, self.backend.xp
        claims = xp.maximum(self.process.intensities * float(self._times[-1]), 1.0)
        sizes = xp.minimum(xp.max(claims * self._claim_sizes(), axis=1, keepdims=True), LARGEST)
        powers = backend.asarray(_POWERS_OF_4)
        return _POWERS_OF_4[to_numpy(xp.any((sizes <= powers) & (4.0 * sizes > powers), axis=0))]

    def _integral_moments(self, order: int) -> tuple[Array, Array, Array]:
        """Return the mean and variance of an integrated moment rate, and where it is infinite."""
        backend, xp, parts = self.backend, self.backend.xp, []
        rates, infinite = self.process._moment_rates(backend, order)
        for _, times in Intervals(self._times, self._times).windows(_MOMENT_SPAN, self._times.size):
            span = 2.0 * float(times[-1])

            def scaled(process: ShockProcess, span: float = span) -> Array:
                own, _ = process._moment_rates(backend, order)
                return own / (span * xp.max(own, axis=1, keepdims=True) + 1e-300)

            stage = axes.moment_stage(backend, scaled)
            found, error = grid.single_stage(backend, self.process, times, stage, self._target / 10)
            self.error = xp.maximum(self.error, error)
            parts.append(found * span * backend.asarray([1.0, span]))
        size = xp.max(rates, axis=1, keepdims=True)
        found = self._noted(xp.concat(parts, axis=1), self.error)
        mean, square = xp.maximum(found[:, :, 0], 0.0), found[:, :, 1]
        variance = xp.maximum(square - mean * mean, 0.0) * xp.minimum(size, 1e150) ** 2
        return mean * size, variance, infinite[:, None] & (backend.asarray(self._given) > 0.0)

    @functools.cached_property
    def mean(self) -> Array:
        """The mean, of shape (rows, times)."""
        mean, _, infinite = self._integral_moments(1)
        return self.backend.xp.where(infinite, math.inf, mean)

    def variance(self) -> Array:
        """Return that of the claims given the path, and that of the path: (rows, times)."""
        of_claims, _, infinite = self._integral_moments(2)
        return self.backend.xp.where(infinite, math.inf, of_claims + self._integral_moments(1)[1])
