"""Tranches of any points, on any pool, from a curve of base correlations."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloss.domains import FRACTION, TOLERANCE, Instance, Real, refusal, require
from gpuloss.laws.discount import Discounting, discounting
from gpuloss.models.gaussian_copula import GaussianCopula
from gpuloss.pricing.book import Book, Valuation
from gpuloss.pricing.instruments import INSTRUMENT, Index, Instrument, Tranche, listed
from gpuloss.pricing.prices import Prices, priced
from gpuloss.values import Value, declare, with_parameters
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.errors import MarkedWarning, warn

COPULA = Instance(GaussianCopula, "a GaussianCopula")

# Base correlations nearly always bend early expected losses by less than this share of a tranche.
_VISIBLE_ARBITRAGE = 1e-4


class BaseCorrelationCurve(Value):
    """The correlation of the tranche from 0 to each point: linear between, and flat beyond.

    Parameters
    ----------
    detachments : array_like, shape (points,)
        Increasing fractions of the pool.
    correlations : array_like, shape ``batch + (points,)``
    """

    detachments: Array = declare(Real(0.0, 1.0, open_low=True, axes=1, batched=False))
    correlations: Array = declare(replace(FRACTION, axes=1))

    def _check(self) -> None:
        if (given := self.correlations.shape[-1]) != self.detachments.size:
            allowed = f"{self.detachments.size}, one for each detachment"
            raise refusal("the length of correlations", given, allowed)
        increasing = np.diff(self.detachments, prepend=0.0) > 0
        require("detachments", self.detachments, increasing, "above the one before it")

    def _at(self, backend: Backend, point: Array) -> Array:
        """Return the correlations of a flat value at a `point` of shape (rows or 1,)."""
        xp, knots, known = backend.xp, self.detachments, self.correlations
        passed = (point[:, None] - backend.asarray(knots[:-1])) / backend.asarray(np.diff(knots))
        rises = _within_one(backend, passed) * (known[:, 1:] - known[:, :-1])
        return _within_one(backend, known[:, 0] + xp.sum(rises, axis=1))


def _within_one(backend: Backend, x: Array) -> Array:
    return backend.xp.minimum(backend.xp.maximum(x, 0.0), 1.0)


def on_curve(model: Any, instruments: Any, curve: Any) -> tuple[GaussianCopula, list[Instrument]]:
    """Validate what is to be priced on a curve; return the pool, tuned to that, and the list."""
    pool, found = uncorrelated("model", model), listed("tranches", instruments, INSTRUMENT)
    Instance(BaseCorrelationCurve, "a BaseCorrelationCurve").check("curve", curve)
    for position, instrument in enumerate(found):
        if not isinstance(instrument, Tranche | Index):
            raise refusal(f"tranches[{position}]", instrument, "a Tranche or an Index")
    # A difference magnifies the errors of the rule. Those of rounding arise at the points alone.
    if pool.method == "large-pool" or pool._lattice().exact.all():
        ends = [(t.attach, t.detach) for t in found if isinstance(t, Tranche)]
        thinnest = min(((high - low) / (high + low) for low, high in ends), default=1.0)
        pool = pool.replace(tolerance=max(pool.tolerance * thinnest, TOLERANCE.low))
    return pool, list(found)


def uncorrelated(name: str, model: Any) -> GaussianCopula:
    """Return the pool of a user's copula, ready to be given a correlation."""
    return COPULA.check(name, model).replace(correlation=0.0, loadings=None)


def price_bespoke(
    model: GaussianCopula,
    tranches: Instrument | Iterable[Instrument],
    curve: BaseCorrelationCurve,
    *,
    index: GaussianCopula | None = None,
    maturity: Any = None,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
) -> Prices:
    """Price each tranche as the difference of two base tranches, each at its own correlation.

    Parameters
    ----------
    model : GaussianCopula
        The pool. Its own correlation or loadings are not used.
    tranches : sequence of Tranche or Index
    curve : BaseCorrelationCurve
        Such as ``base_correlation(...).curve``.
    index : GaussianCopula, optional
        The pool of the curve, if it is another. Points then correspond if they are the same
        multiple of their pool's expected loss at the tranche's maturity.
    maturity, rate, frequency, convention, valuation
        As in `price`.

    Returns
    -------
    Prices

    Warns
    -----
    AccuracyWarning
        If the curve makes an expected loss negative, above the notional, or fall with time.
    """
    pool, layers = on_curve(model, tranches, curve)
    book = Book(pool, layers, maturity, frequency, convention, valuation)
    pools = [pool] if index is None else [pool, uncorrelated("index", index)]

    def task(backend: Backend, *values: Any) -> Valuation:
        return value_on_curve(backend, book, *values)

    prices = priced(book, task, [curve, discounting(rate), *pools], pool, model.tolerance)
    _check_arbitrage(book, prices)
    return prices


def value_on_curve(
    backend: Backend,
    book: Book,
    skew: BaseCorrelationCurve,
    discount: Discounting,
    *pools: GaussianCopula,
) -> Valuation:
    """Price the rows of flat values; `pools` are the book's and perhaps the curve's."""
    return book.settle(backend, discount, *_expected_losses(backend, book, skew, pools))


def _expected_losses(
    backend: Backend, book: Book, skew: BaseCorrelationCurve, pools: tuple[GaussianCopula, ...]
) -> tuple[Array, Array, Array]:
    """Return the payouts and lost notionals (rows, instruments, dates), and the largest error."""
    xp, pool = backend.xp, pools[0]
    means = [xp.stack(xp.broadcast_arrays(*p._pool_means(backend, book.dates))) for p in pools]
    scales = means[-1][0, ...] / xp.maximum(means[0][0, ...], 1e-100)
    known: dict[tuple[float, int], Array] = {}

    def up_to(point: float, date: int) -> Array:
        """Return E[min(loss, point)] as the payout and as the lost notional, and its error."""
        if not point:
            return 0.0
        if (point, date) not in known:
            mapped = point * scales[:, date] if pools[1:] else backend.asarray([point])
            base = with_parameters(pool, {"correlation": skew._at(backend, mapped)})
            ends = backend.asarray([0.0]), backend.asarray([point])
            share, error = base._layer_losses(backend, book.dates, point, *ends)
            lost, error = xp.broadcast_arrays(share[:, 0, :], error)
            known[point, date] = point * xp.stack([lost, lost, error])
        return known[point, date]

    found, signs = [], backend.asarray([[[-1.0]], [[-1.0]], [[1.0]]])
    for tranche, years in zip(book.instruments, book.maturities(), strict=True):
        if not isinstance(tranche, Tranche):
            found.append(means[0])
            continue
        date = int(book.dates.searchsorted(years)) if pools[1:] else 0
        attach, detach = tranche.attach, tranche.detach
        found.append((up_to(detach, date) + signs * up_to(attach, date)) / (detach - attach))
    rows = max(part.shape[1] for part in found)
    loss, written_down, error = (
        xp.stack([spread_rows(backend, part[i, ...], rows) for part in found], axis=1)
        for i in range(3)
    )
    return loss, written_down, xp.max(error, axis=(1, 2))


def _check_arbitrage(book: Book, prices: Prices) -> None:
    loss, noise = to_numpy(prices.expected_loss), 2 * to_numpy(prices.error)[..., None]
    fall = np.maximum.accumulate(np.maximum(loss, 0), axis=-1) - np.minimum(loss, 1)
    is_alive = book.dates <= book.maturities()[:, None]
    faulty = (fall * is_alive).max(axis=-1) > _VISIBLE_ARBITRAGE + noise
    faulty |= to_numpy(prices.protection_leg) < -noise
    if faulty.any():
        tranche = book.instruments[np.argwhere(faulty)[0, -1]]
        warn(
            f"the base correlations allow arbitrage: the expected loss of {tranche._label(True)} "
            "is negative, above its notional or falls with time; use a smoother curve",
            MarkedWarning,
        )
