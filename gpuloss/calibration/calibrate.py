"""Calibration of any model to market quotes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpuloss.batch import chunk_rows, map_batch
from gpuloss.calibration.fit import Fit, M
from gpuloss.calibration.free import FreeParameters
from gpuloss.calibration.objective import Objective, Problem
from gpuloss.calibration.quotes import Quote
from gpuloss.domains import SEED, Choice, Instance, Real, Whole, require
from gpuloss.laws.discount import Discounting, discounting
from gpuloss.models.base import Model
from gpuloss.numerics.least_squares import Status
from gpuloss.pricing.book import Book
from gpuloss.pricing.instruments import listed
from gpuloss.pricing.prices import price
from gpuloss.values import Value, build, common_batch, declare, with_parameters
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.errors import InputError, MarkedWarning, warn
from gpuloss_backends.selector import current_backend

_QUOTE = Instance(Quote, "a Quote, such as Quote(Tranche(0.03, 0.06), spread=0.001775)")
ERRORS = Choice(("relative", "absolute"))
_COUNT = Whole(1, 100_000)


class _Starts(Value):
    """Moves away from the model's own values, in the solver's coordinates."""

    offsets: Array = declare(Real(-math.inf, math.inf, axes=1))


def calibrate(
    model: M,
    quotes: Quote | Iterable[Quote],
    *,
    free: str | Iterable[str],
    maturity: Any = None,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
    errors: str = "relative",
    starts: int = 1,
    seed: int = 0,
    max_iterations: int = 400,
) -> Fit[M]:
    """Fit some of a model's parameters to market quotes, by weighted least squares.

    The batch axes of the model, the quotes and the rate broadcast, and each row is its own fit.

    Parameters
    ----------
    model : Model
        Gives the starting values, and the parameters that stay fixed.
    quotes : sequence of Quote
        Their instruments may have different maturities. Those with ``exact=True`` are matched.
    free : sequence of str
        Whole parameters (``"alpha"``, ``"generator"``), entries (``"generator[0, 1]"``), or all
        the parameters of some curves or laws (``"hazards"``, ``"hazards[1]"``). They stay within
        their domains and the model's constraint. In a whole generator, rates of zero stay zero.
    maturity, rate, frequency, convention, valuation
        As in `price`.
    errors : {"relative", "absolute"}, default "relative"
        Whether each residual is divided by its quote before it is squared.
    starts : int, default 1
        The best of this many searches is kept. The first starts from `model`; the others have
        each rate moved by a random factor of up to 10, and the rest by their typical size.
    seed : int, default 0
        For the random starts, which all rows share.
    max_iterations : int, default 400

    Returns
    -------
    Fit

    Warns
    -----
    AccuracyWarning
        If a fit did not converge.
    """
    quotes = listed("quotes", quotes, _QUOTE)
    instruments = [quote.instrument for quote in quotes]
    terms: dict[str, Any] = {"maturity": maturity, "frequency": frequency}
    terms |= {"convention": convention, "valuation": valuation}
    book = Book(model, instruments, **terms)
    relative = ERRORS.check("errors", errors) == "relative"
    entries = FreeParameters("free", model, free)
    backend, most = current_backend(), _COUNT.check("max_iterations", max_iterations)
    problem = Problem(book, entries, relative, most, book.row_bytes(backend, model))
    curve = discounting(rate)
    batch = common_batch(model, curve, *quotes)
    _check_quotes(quotes, relative)
    moves = _random_starts(entries, _COUNT.check("starts", starts), SEED.check("seed", seed), batch)

    def task(
        backend: Backend, moves: _Starts, model: Model, curve: Discounting, *quotes: Quote
    ) -> list[Array]:
        rows = chunk_rows(moves, model, curve, *quotes)
        return Objective(backend, problem, rows, model, curve, quotes).solve(moves.offsets)

    count = len(entries.names)
    shapes = [(len(quotes),), (), (), (), (), *entries.shapes.values()]
    row_bytes = problem.pricing_bytes + 64 * (count + 1) * (count + len(quotes))
    results = map_batch(backend, task, [moves, model, curve, *quotes], shapes, row_bytes)
    xp = backend.xp
    with backend.activate():
        residuals, cost, status, iterations, rank, *fitted = _best(backend, results)
        arrays = dict(zip(entries.shapes, map(to_numpy, fitted), strict=True))
        best = with_parameters(model, arrays, build)
        fit = Fit(
            model=best,
            parameters={path: a if a.ndim else float(a) for path, a in arrays.items()},
            quotes=quotes,
            prices=price(best, instruments, rate=curve, **terms),
            residuals=residuals,
            cost=cost,
            converged=status <= float(Status.MINIMUM),
            matched=status == float(Status.MATCHED),
            identified=rank >= float(entries.freedom),
            iterations=xp.astype(iterations, xp.int64),
            _status=status,
            _rank=rank,
            _freedom=entries.freedom,
        )
        if not bool(xp.all(fit.converged)):
            warn(fit.message, MarkedWarning)
    return fit


def _check_quotes(quotes: Sequence[Quote], relative: bool) -> None:
    if not np.all(sum(quote.weight + quote.exact for quote in quotes) > 0):
        raise InputError("every quote has a weight of 0, so there is nothing to fit")
    for position, quote in enumerate(quotes):
        value, weight = np.broadcast_arrays(quote.value, quote.weight)
        usable = (value != 0) | (weight == 0) | (quote.exact or not relative)
        allowed = 'other than 0 for relative errors; use errors = "absolute"'
        require(f"quotes[{position}].{quote.kind}", value, usable, allowed)


def _random_starts(free: FreeParameters, starts: int, seed: int, batch: Shape) -> _Starts:
    """Return offsets whose first batch axis, before all of `batch`, runs over the starts."""
    reach = np.minimum((free.high - free.low) / free.typical / 2, 1.0)
    offsets = np.zeros((starts, reach.size))
    # A Latin hypercube: even a few starts cover each parameter's range.
    random, shape = np.random.default_rng(seed), offsets[1:].shape
    strata = random.random(shape).argsort(axis=0) + random.random(shape)
    offsets[1:] = 2 * strata / max(1, starts - 1) - 1
    offsets *= np.where(free.logarithmic, math.log(10), reach)
    return _Starts(offsets=offsets.reshape(starts, *[1] * len(batch), reach.size))


def _best(backend: Backend, results: Sequence[Array]) -> list[Array]:
    """Keep, of the starts on the first axis, the earliest that matched, or else the cheapest."""
    xp = backend.xp
    _, cost, status, *_ = results
    cost = xp.where(status == float(Status.UNMET), 1e150 * (1.0 + cost), cost)
    choice = xp.argmin(xp.where(status == float(Status.MATCHED), 0.0, cost), axis=0, keepdims=True)
    kept = []
    for result in results:
        index = xp.reshape(choice, choice.shape + (1,) * (result.ndim - choice.ndim))
        index = xp.broadcast_to(index, (1, *result.shape[1:]))
        kept.append(xp.take_along_axis(result, index, axis=0)[0, ...])
    return kept
