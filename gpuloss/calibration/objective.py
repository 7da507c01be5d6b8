"""The distance between a model's prices and the market's, and its minimum, for rows of fits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gpuloss.batch import take_rows
from gpuloss.calibration.free import Coordinates, FreeParameters
from gpuloss.calibration.quotes import Quote
from gpuloss.laws.discount import Discounting
from gpuloss.models.base import Model
from gpuloss.numerics.least_squares import Limits, Solution, Status, least_squares
from gpuloss.pricing.book import Book
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import map_chunks, report_progress, spread_rows
from gpuloss_backends.rows import pick_rows, row_numbers

_MATCH = 1e-9
# Errors in a smaller quote are judged as if it had this size: a hundredth of a basis point.
_SMALLEST_QUOTE = 1e-6
# A direction counts as determined if it moves the prices by this share of what the best one does.
_DETERMINED = 1e-4
_APPROACH_ITERATIONS = 40
# A rate below _SHIFT times its typical size has collapsed if it moves no quote by this share.
_RESPONSE = 0.03
_SHIFT = 0.3
# A long search pauses this often, to look for collapsed rates.
_LEG_ITERATIONS = 40.0
# An exact quote outweighs all the others by each of these factors in turn, until it is met.
_PENALTIES = (10.0, 100.0, 1e3, 1e4, 1e5, 1e6)
# An exact upfront is judged as if it had at least this size.
_SMALLEST_UPFRONT = 0.01


class Problem(NamedTuple):
    """What all the fits of a batch share."""

    book: Book
    free: FreeParameters
    relative: bool
    max_iterations: int
    pricing_bytes: int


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
        self._everyone = row_numbers(backend, 0, rows)
        self._model, self._discounting = model, discounting
        self._coordinates = Coordinates(backend, problem.free)
        self._shift = backend.full((rows, len(problem.free.names)), 0.0)
        self._is_spread = backend.asarray([quote.kind == "spread" for quote in quotes]) > 0.0
        self._market = xp.stack([spread_rows(backend, q.value, rows) for q in quotes], axis=1)
        weights = xp.stack([spread_rows(backend, q.weight, rows) for q in quotes], axis=1)
        self._has_exact = any(quote.exact for quote in quotes)
        self._exact = backend.asarray([quote.exact for quote in quotes]) > 0.0
        weights = xp.where(self._exact & (weights == 0.0), 1.0, weights)
        self._target = self._market
        self._counts = xp.astype(weights > 0.0, xp.float64)
        self._size = xp.maximum(xp.abs(self._market), _SMALLEST_QUOTE)
        least = xp.where(self._exact & ~self._is_spread, _SMALLEST_UPFRONT, self._size)
        self._size = xp.maximum(self._size, least)
        self._factor = xp.sqrt(weights)
        if problem.relative:
            self._factor = self._factor / xp.where(self._market == 0.0, 1.0, xp.abs(self._market))

    def solve(self, offsets: Array) -> list[Array]:
        """Fit from the model's values moved by `offsets`, in the solver's coordinates.

        Returns the residuals, cost, status, iterations and rank, then the fitted parameters.
        """
        backend, free = self._backend, self._problem.free
        xp, coordinates = backend.xp, self._coordinates
        values = free.read(backend, self._model, self._rows)
        # No factor moves a rate of zero.
        values = xp.where(coordinates.logarithmic & (values == 0.0), coordinates.typical, values)
        start = coordinates.of(free.to_box(backend, self._model, values), self._shift) + offsets
        plain = self._factor
        self._penalise(plain, _PENALTIES[0])
        start, spent = self._approach(_reflected(backend, start, *coordinates.bounds(self._shift)))
        # A quarter of the iterations is kept for meeting exact quotes.
        budget = self._problem.max_iterations * (4 - self._has_exact) // 4
        found = self._settle(start, spent, _MATCH * self._size * self._factor, budget)
        if self._has_exact:
            found = self._enforce(found, plain)
        values = free.from_box(backend, self._model, coordinates.values(found.x, self._shift))
        fitted = free.parameters(backend, self._model, values)
        residuals = self._quoted(self._everyone, found.x) - self._market
        errors = xp.where(self._exact, residuals * plain, found.residuals)
        return [
            residuals,
            xp.vecdot(errors, errors),
            found.status,
            found.iterations,
            self._rank(found),
            *fitted.values(),
        ]

    def _penalise(self, plain: Array, penalty: float) -> None:
        """Make a relative error in an exact quote count `penalty` times that in all the others."""
        xp = self._backend.xp
        others = xp.linalg.vector_norm(xp.where(self._exact, 0.0, plain * self._size), axis=1)
        scale = penalty * xp.where(others > 0.0, others, 1.0)[:, None]
        self._factor = xp.where(self._exact, scale / self._size, plain)

    def _enforce(self, found: Solution, plain: Array) -> Solution:
        """Meet the exact quotes by the method of multipliers: aim past each by what it misses."""
        xp = self._backend.xp

        def unmet(found: Solution) -> Array:
            misses = found.residuals / (self._factor + 1e-300) + (self._target - self._market)
            return xp.any(self._exact & (xp.abs(misses) > _MATCH * self._size), axis=1)

        for penalty in _PENALTIES[1:]:
            if not bool(xp.any(concerned := unmet(found))):
                break
            pull = found.residuals * self._factor
            self._penalise(plain, penalty)
            aim = self._market - pull / xp.where(self._exact, self._factor, 1.0) ** 2
            self._target = xp.where(self._exact, aim, self._market)
            negligible = xp.where(concerned[:, None], 0.0 * aim, math.inf)
            again = self._settle(
                found.x, found.iterations, negligible, self._problem.max_iterations
            )
            found = again._replace(status=xp.where(concerned, again.status, found.status))
        failed = unmet(found) & (found.status != float(Status.LIMIT))
        return found._replace(status=xp.where(failed, float(Status.UNMET), found.status))

    def _approach(self, start: Array) -> tuple[Array, Array]:
        """Search on the logarithms of the spreads, which finds a match from far away.

        Where there is no match, its end point is kept only if it did no harm.
        """
        backend, xp = self._backend, self._backend.xp
        allowed = backend.full((1,), min(_APPROACH_ITERATIONS, self._problem.max_iterations // 2))
        limits = Limits(*self._coordinates.bounds(self._shift), self._counts * _MATCH, allowed)
        found = least_squares(backend, self._log_errors, start, limits)
        before, after = (self._errors(self._everyone, x) for x in (start, found.x))
        harmed = xp.vecdot(before, before) < xp.vecdot(after, after)
        return xp.where(harmed[:, None], start, found.x), found.iterations

    def _search(self, start: Array, spent: Array, negligible: Array, budget: int) -> Solution:
        allowed = self._backend.xp.minimum(float(budget) - spent, _LEG_ITERATIONS)
        limits = Limits(*self._coordinates.bounds(self._shift), negligible, allowed)
        stiff = self._exact if self._has_exact else None
        found = least_squares(self._backend, self._errors, start, limits, stiff)
        return found._replace(iterations=spent + found.iterations)

    def _settle(self, start: Array, spent: Array, negligible: Array, budget: int) -> Solution:
        """Search to the end, going on with a linear scale for rates that have collapsed.

        Without this, such a rate would pass for a minimum even if raising it lowered the cost, or
        creep towards zero for ever.
        """
        xp, coordinates = self._backend.xp, self._coordinates
        found = self._search(start, spent, negligible, budget)
        sizes = (self._size * self._factor + 1e-300)[:, :, None]
        while True:
            responds = xp.any(xp.abs(found.jacobian) > _RESPONSE * sizes, axis=1)
            small = coordinates.logarithmic & (found.x < math.log(_SHIFT)) & (self._shift == 0.0)
            collapsed = small & ~responds & (negligible[:, :1] < math.inf)
            paused = (found.status == float(Status.LIMIT)) & (found.iterations < float(budget))
            concerned = xp.any(collapsed, axis=1) | paused
            if not bool(xp.any(concerned)):
                return found
            values = coordinates.values(found.x, self._shift)
            self._shift = xp.where(collapsed, _SHIFT, self._shift)
            start = xp.where(collapsed, coordinates.of(values, self._shift), found.x)
            wanted = xp.where(concerned[:, None], negligible, math.inf)
            again = self._search(start, found.iterations, wanted, budget)
            found = again._replace(status=xp.where(concerned, again.status, found.status))

    def _quoted(self, rows: Array, x: Array) -> Array:
        """Price in chunks, so that the batch can be large and its slow fits share their steps."""
        backend, problem, quotes = self._backend, self._problem, self._market.shape[1]
        # The points of a Jacobian stay together, so that they meet the same quadrature.
        each = 1 if rows.size % (x.shape[1] + 1) else x.shape[1] + 1

        def task(_: Backend, chunk: slice) -> list[Array]:
            own = slice(each * chunk.start, each * chunk.stop)
            return [backend.xp.reshape(self._priced(rows[own], x[own, :]), (-1, each, quotes))]

        alone, size = replace(backend, threads=1), each * problem.pricing_bytes
        with report_progress(None):
            (found,) = map_chunks(alone, task, rows.size // each, [(each, quotes)], size)
        return backend.xp.reshape(found, (-1, quotes))

    def _priced(self, rows: Array, x: Array) -> Array:
        backend, (book, free, *_) = self._backend, self._problem
        values = self._coordinates.values(x, *pick_rows(backend, [self._shift], rows))
        model = take_rows(backend, self._model, rows)
        model = free.write(backend, model, free.from_box(backend, model, values))
        prices = book.value(backend, model, take_rows(backend, self._discounting, rows))
        return backend.xp.where(self._is_spread, prices.spread, prices.upfront)

    def _errors(self, rows: Array, x: Array) -> Array:
        target, factor = pick_rows(self._backend, [self._target, self._factor], rows)
        return (self._quoted(rows, x) - target) * factor

    def _log_errors(self, rows: Array, x: Array) -> Array:
        """Errors that stay near linear where spreads are orders of magnitude off."""
        xp, quoted = self._backend.xp, self._quoted(rows, x)
        market, size, counts = pick_rows(
            self._backend, [self._market, self._size, self._counts], rows
        )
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
