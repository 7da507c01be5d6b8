"""The distance between a model's prices and the market's, and its minimum, for rows of fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuloss.batch import take_rows
from gpuloss.calibration.free import Coordinates, FreeParameters
from gpuloss.calibration.quotes import Quote
from gpuloss.laws.discount import Discounting
from gpuloss.models.base import Model
from gpuloss.numerics.least_squares import Solution, Status, least_squares
from gpuloss.pricing.book import Book
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows

_MATCH = 1e-9
# Errors in a smaller quote are judged as if it had this size: a hundredth of a basis point.
_SMALLEST_QUOTE = 1e-6
# A direction counts as determined if it moves the prices by this share of what the best one does.
_DETERMINED = 1e-4
_APPROACH_ITERATIONS = 40
_NEAR = 0.2


class Problem(NamedTuple):
    """What all the fits of a batch share."""

    book: Book
    free: FreeParameters
    relative: bool
    max_iterations: int


class Objective:
    """The fits of one chunk; `model`, `discounting` and `quotes` are flat values."""

    def __init__(
        self,
        backend: Backend,
        problem: Problem,
        rows: int,
        model: Model,
        discounting: Discounting,
        quotes: Sequence[Quote],
    ) -> None:
        xp = backend.xp
        self._backend, self._problem, self._rows = backend, problem, rows
        self._model, self._discounting = model, discounting
        self._coordinates = Coordinates(backend, problem.free)
        self._is_spread = backend.asarray([quote.kind == "spread" for quote in quotes]) > 0.0
        self._market = xp.stack([spread_rows(backend, q.value, rows) for q in quotes], axis=1)
        weights = xp.stack([spread_rows(backend, q.weight, rows) for q in quotes], axis=1)
        self._counts = xp.astype(weights > 0.0, xp.float64)
        self._size = xp.maximum(xp.abs(self._market), _SMALLEST_QUOTE)
        self._factor = xp.sqrt(weights)
        if problem.relative:
            self._factor = self._factor / xp.where(self._market == 0.0, 1.0, xp.abs(self._market))

    def solve(self, offsets: Array) -> list[Array]:
        """Fit from the model's values moved by `offsets`, in the solver's coordinates.

        Returns the residuals, cost, status, iterations and rank, then the fitted parameters.
        """
        backend, (_, free, _, limit) = self._backend, self._problem
        xp, coordinates = backend.xp, self._coordinates
        bounds = coordinates.low, coordinates.high
        start = coordinates.start(free.read(backend, self._model, self._rows)) + offsets
        start = _reflected(backend, start, *bounds)
        # A first search, on the logarithms of the spreads, gets near from far away. Where the
        # quotes cannot be met, it is kept only if it did no harm.
        near = backend.full(self._market.shape, _NEAR)
        first = min(_APPROACH_ITERATIONS, limit // 2)
        approach = least_squares(backend, self._log_errors, start, *bounds, near, first)
        everyone = np.arange(self._rows)
        before, after = (self._errors(everyone, x) for x in (start, approach.x))
        arrived = approach.status == float(Status.MATCHED)
        keep = (xp.vecdot(before, before) < xp.vecdot(after, after)) & ~arrived
        start = xp.where(keep[:, None], start, approach.x)
        negligible = _MATCH * self._size * self._factor
        found = least_squares(backend, self._errors, start, *bounds, negligible, limit - first)
        fitted = free.parameters(backend, self._model, coordinates.values(found.x))
        return [
            self._quoted(everyone, found.x) - self._market,
            xp.vecdot(found.residuals, found.residuals),
            found.status,
            approach.iterations + found.iterations,
            self._rank(found),
            *fitted.values(),
        ]

    def _quoted(self, rows: np.ndarray, x: Array) -> Array:
        backend, (book, free, _, _) = self._backend, self._problem
        model = take_rows(backend, self._model, rows)
        model = free.write(backend, model, self._coordinates.values(x))
        prices = book.value(backend, model, take_rows(backend, self._discounting, rows))
        return backend.xp.where(self._is_spread, prices.spread, prices.upfront)

    def _at(self, rows: np.ndarray, *arrays: Array) -> list[Array]:
        index = self._backend.indices(rows)
        return [self._backend.xp.take(array, index, axis=0) for array in arrays]

    def _errors(self, rows: np.ndarray, x: Array) -> Array:
        market, factor = self._at(rows, self._market, self._factor)
        return (self._quoted(rows, x) - market) * factor

    def _log_errors(self, rows: np.ndarray, x: Array) -> Array:
        """Errors that stay near linear where spreads are orders of magnitude off."""
        xp, quoted = self._backend.xp, self._quoted(rows, x)
        market, size, counts = self._at(rows, self._market, self._size, self._counts)
        floor = xp.where(market > 0.0, 1e-9 * size, size)
        ratio = (xp.abs(quoted) + floor) / (xp.abs(market) + floor)
        return counts * xp.where(self._is_spread, xp.log(ratio), 5.0 * (quoted - market))

    def _rank(self, found: Solution) -> Array:
        xp = self._backend.xp
        # Quotes count alike whatever their weights, except those that hardly respond at all.
        lengths = xp.linalg.vector_norm(found.jacobian, axis=2)
        scale = xp.maximum(lengths, self._size * self._factor + 1e-300)
        singular = xp.linalg.svdvals(found.jacobian / scale[:, :, None])
        return xp.sum(xp.astype(singular > _DETERMINED, xp.float64), axis=1)


def _reflected(backend: Backend, x: Array, low: Array, high: Array) -> Array:
    """Fold points back into their bounds, so that random starts don't pile up on one."""
    xp = backend.xp
    x = xp.where(x < low, 2.0 * low - x, x)
    x = xp.where(x > high, 2.0 * high - x, x)
    return xp.maximum(x, low)
