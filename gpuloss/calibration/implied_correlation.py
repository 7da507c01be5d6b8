"""The correlations at which a Gaussian copula gives market quotes: compound, and base."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuloss.batch import chunk_rows, map_batch, take_rows
from gpuloss.calibration.bespoke import BaseCorrelationCurve, uncorrelated
from gpuloss.calibration.quotes import Quote
from gpuloss.display import Columns, Tabular
from gpuloss.distribution import check_accuracy
from gpuloss.domains import Instance, entry_name
from gpuloss.laws.discount import Discounting, discounting
from gpuloss.models.gaussian_copula import GaussianCopula
from gpuloss.numerics.all_roots import Roots, all_roots
from gpuloss.pricing.book import Book
from gpuloss.pricing.instruments import Tranche, listed
from gpuloss.values import with_parameters
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.errors import InputError, MarkedWarning, warn
from gpuloss_backends.selector import current_backend

_QUOTE, _TRANCHE = Instance(Quote, "a Quote"), Instance(Tranche, "a Tranche")
# Even in the angle of the loading, because prices move fastest near both ends.
_GRID = np.sin(np.linspace(0, np.pi / 2, 25)) ** 2
_SAME_POINT = 1e-12
_MOST_NOTES = 8
# In place of a number of roots.
_NOT_NEEDED, _NOT_REACHED = -1.0, -2.0
_STATUS = {
    0.0: "none",
    1.0: "unique",
    2.0: "two",
    np.inf: "undetermined",
    _NOT_NEEDED: "not needed",
    _NOT_REACHED: "not reached",
}
_NOTES = {
    "none": "no correlation from 0 to 1 gives the quote, which is too {side} by at least {miss}",
    "two": "two correlations give the quote, {low:.4%} and {high:.4%}",
    "several": "several correlations give the quote, from {low:.4%} to {high:.4%}",
    "undetermined": "a whole range of correlations gives the quote",
    "not reached": "it needs the base correlation below it",
}


@dataclass(frozen=True, eq=False, repr=False)
class ImpliedCorrelations(Tabular):
    """The correlations that quotes imply. Arrays have the shape ``batch + (quote,)``.

    Attributes
    ----------
    correlation : array
        The lowest solution, or NaN if `status` says that there is none to give.
    other : array
        The highest solution where there is more than one, and otherwise NaN.
    residual : array
        Where no correlation gives the quote, the least by which the model's upfront exceeds the
        market's, as a fraction of the tranche. Otherwise 0.
    status : numpy.ndarray of str
        ``"unique"``, ``"two"``, ``"several"``, ``"none"``, or ``"undetermined"`` if a whole range
        fits. A base correlation is ``"not needed"`` if its point is above every possible loss,
        and ``"not reached"`` after one that has no value.
    message : str
        A line for each quote that has no single solution; empty if there is no such quote.
    """

    correlation: Array
    other: Array
    residual: Array
    status: np.ndarray
    message: str

    def _columns(self) -> Columns:
        return Columns(self._fields("correlation other residual status"), {"quote": None})


@dataclass(frozen=True, eq=False, repr=False)
class BaseCorrelations(ImpliedCorrelations):
    """`ImpliedCorrelations` of the tranches from 0 to each of `detachments`, shape (quote,)."""

    detachments: np.ndarray

    def _columns(self) -> Columns:
        return Columns(super()._columns().values, {"detach": self.detachments})

    @property
    def curve(self) -> BaseCorrelationCurve:
        """The curve for `price_bespoke`. It raises `InputError` if a correlation is missing."""
        order = np.argsort(self.detachments)
        found = to_numpy(self.correlation)[..., order]
        is_needed = (self.status[..., order] != "not needed").reshape(-1, order.size).any(axis=0)
        if not is_needed.any() or np.isnan(found[..., is_needed]).any():
            reason = self.message or "some tranches do not depend on correlation"
            raise InputError(f"the quotes give no whole curve: {reason.splitlines()[0]}")
        return BaseCorrelationCurve(
            detachments=self.detachments[order][is_needed], correlations=found[..., is_needed]
        )


def compound_correlation(
    model: GaussianCopula,
    quotes: Quote | Iterable[Quote],
    *,
    maturity: Any = None,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
) -> ImpliedCorrelations:
    """Find every correlation at which the copula gives each quote, taken alone.

    Parameters
    ----------
    model : GaussianCopula
        The pool. Its own correlation or loadings are not used.
    quotes : sequence of Quote
        Of tranches or baskets. Their batch axes broadcast with those of the model and the rate.
    maturity, rate, frequency, convention, valuation
        As in `price`.

    Returns
    -------
    ImpliedCorrelations

    Warns
    -----
    AccuracyWarning
        If a quote has no solution, or more than one, as a mezzanine tranche may.
    """
    pool, market = uncorrelated("model", model), listed("quotes", quotes, _QUOTE)
    book = Book(pool, [q.instrument for q in market], maturity, frequency, convention, valuation)
    found = ImpliedCorrelations(**_implied(_each_alone, book, pool, market, rate))
    return found._along("quote", book.labels)


def base_correlation(
    model: GaussianCopula,
    quotes: Quote | Iterable[Quote],
    *,
    maturity: Any = None,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
) -> BaseCorrelations:
    """Bootstrap the correlation of the tranche from 0 to each quote's detachment point.

    Parameters
    ----------
    model : GaussianCopula
        The pool. Its own correlation or loadings are not used.
    quotes : sequence of Quote
        Of tranches of one maturity that follow each other from 0 without a gap, in any order.
    maturity, rate, frequency, convention, valuation
        As in `price`.

    Returns
    -------
    BaseCorrelations
        The fields of `ImpliedCorrelations`, with ``detachments`` and ``curve``.

    Warns
    -----
    AccuracyWarning
        If a quote has no solution. Those above it then have none either.
    """
    pool, market = uncorrelated("model", model), listed("quotes", quotes, _QUOTE)
    tranches = [
        _TRANCHE.check(f"quotes[{i}].instrument", q.instrument) for i, q in enumerate(market)
    ]
    bases = [tranche.replace(attach=0.0) for tranche in tranches]
    book = Book(pool, bases, maturity, frequency, convention, valuation)
    if np.ptp(book.maturities()):
        raise InputError("base correlations take the quotes of one maturity; make a call for each")
    reached = 0.0
    for tranche in sorted(tranches, key=lambda tranche: tranche.detach):
        if abs(tranche.attach - reached) > _SAME_POINT:
            raise InputError(
                "base correlations need tranches that follow each other from 0, "
                f"and {tranche._label(True)} does not start at {100 * reached:g}%"
            )
        reached = tranche.detach
    detachments = np.array([tranche.detach for tranche in tranches])
    return BaseCorrelations(**_implied(_in_turn, book, pool, market, rate), detachments=detachments)


class _Legs(NamedTuple):
    """Host arrays of one shape."""

    protection: np.ndarray
    annuity: np.ndarray
    error: np.ndarray

    def upfront(self, running: np.ndarray) -> np.ndarray:
        return self.protection - running * self.annuity


class _Chunk:
    """Some rows of a problem, with their quotes as (rows, quotes) and a scan of their legs."""

    def __init__(
        self, backend: Backend, book: Book, pool: GaussianCopula, curve: Discounting, *quotes: Quote
    ) -> None:
        self._backend, self.book, self._pool, self._curve = backend, book, pool, curve
        self.rows = np.arange(chunk_rows(pool, curve, *quotes))
        values = np.stack([to_numpy(q.value) + 0.0 * self.rows for q in quotes], axis=1)
        is_spread = np.array([quote.kind == "spread" for quote in quotes])
        self.running = np.where(is_spread, values, [quote.instrument.running for quote in quotes])
        self.upfront = np.where(is_spread, 0.0, values)
        # Rows that differ in their quotes alone share one scan.
        distinct = self.rows[: chunk_rows(pool, curve)]
        scan = self._legs(np.tile(_GRID, distinct.size), distinct.repeat(_GRID.size))
        shape = self.rows.size, _GRID.size, len(quotes)
        self.scan = _Legs(*(np.broadcast_to(a.reshape(-1, *shape[1:]), shape).mT for a in scan))
        self.error = self.scan.error.max(axis=(1, 2))
        self.noise = 2 * self.error[:, None] * (1 + self.running * book.maturities())

    def _legs(self, correlations: np.ndarray, rows: np.ndarray) -> _Legs:
        backend, book = self._backend, self.book

        def task(backend: Backend, pool: GaussianCopula, curve: Discounting) -> list[Array]:
            found = book.value(backend, pool, curve)
            return [found.protection_leg, found.annuity, found.error]

        pool, curve = take_rows(backend, self._pool, rows), take_rows(backend, self._curve, rows)
        pool = with_parameters(pool, {"correlation": backend.asarray(correlations)})
        shapes = [(len(book.instruments),), (len(book.instruments),), ()]
        found = map_batch(backend, task, [pool, curve], shapes, book.row_bytes(backend, pool))
        protection, annuity, error = map(to_numpy, found)
        return _Legs(protection, annuity, np.broadcast_to(error[:, None], annuity.shape))

    def legs(self, correlations: np.ndarray, rows: np.ndarray, quotes: Any) -> _Legs:
        """Return the legs of one instrument for each correlation and row."""
        return _Legs(*(a[np.arange(rows.size), quotes] for a in self._legs(correlations, rows)))

    def solve(self, rows: np.ndarray, quotes: np.ndarray, target: Any, noise: Any) -> Roots:
        """Find where the upfronts of these instruments, at their quotes' premiums, are `target`."""
        running = self.running[rows, quotes]

        def miss(correlations: np.ndarray, which: np.ndarray) -> np.ndarray:
            which = np.broadcast_to(which, correlations.shape).ravel()
            legs = self.legs(correlations.ravel(), rows[which], quotes[which])
            return (legs.upfront(running[which]) - target[which]).reshape(correlations.shape)

        scan = _Legs(*(a[rows, quotes] for a in self.scan)).upfront(running[:, None])
        return all_roots(miss, _GRID, scan - target[:, None], noise)


def _each_alone(chunk: _Chunk) -> np.ndarray:
    rows, quotes = np.indices(chunk.upfront.shape).reshape(2, -1)
    found = chunk.solve(rows, quotes, chunk.upfront.ravel(), chunk.noise.ravel())
    return np.reshape(found, (4, *chunk.upfront.shape))


def _in_turn(chunk: _Chunk) -> np.ndarray:
    """A tranche is a base tranche less the one below it, whose correlation is known by then."""
    found = np.full((4, *chunk.upfront.shape), np.nan)
    found[2] = _NOT_REACHED
    points = np.array([tranche.detach for tranche in chunk.book.instruments])
    rows, attach, below = chunk.rows, 0.0, _Legs(*np.zeros((3, chunk.rows.size)))
    for quote in np.argsort(points):
        detach, share = points[quote], attach / points[quote]
        target = share * below.upfront(chunk.running[rows, quote])
        target += (1 - share) * chunk.upfront[rows, quote]
        noise = chunk.noise[rows, quote] * (1 + share)
        roots = chunk.solve(rows, np.full(rows.size, quote), target, noise)
        is_fixed = np.ptp(chunk.scan.protection[rows, quote], axis=1) <= noise
        lowest, highest = (np.where(is_fixed, np.nan, root) for root in roots[:2])
        number = np.where(is_fixed, _NOT_NEEDED, roots.number)
        found[:, rows, quote] = lowest, highest, number, roots.nearest / (1 - share)
        goes_on = is_fixed | np.isfinite(lowest)
        if not goes_on.any():
            break
        rows, attach = rows[goes_on], detach
        below = chunk.legs(np.nan_to_num(lowest[goes_on]), rows, quote)
    return found


def _implied(
    method: Callable[[_Chunk], np.ndarray],
    book: Book,
    pool: GaussianCopula,
    quotes: Sequence[Quote],
    rate: Any,
) -> dict[str, Any]:
    def task(backend: Backend, *values: Any) -> list[Array]:
        chunk = _Chunk(backend, book, *values)
        return [backend.asarray(part) for part in (*method(chunk), chunk.error)]

    backend, shapes = current_backend(), [*[(len(quotes),)] * 4, ()]
    values, row_bytes = [pool, discounting(rate), *quotes], book.row_bytes(backend, pool)
    correlation, other, number, residual, error = map_batch(
        backend, task, values, shapes, row_bytes
    )
    check_accuracy(backend, error, pool.tolerance)
    number = to_numpy(number)
    status = np.select([number == known for known in _STATUS], list(_STATUS.values()), "several")
    found = np.stack([to_numpy(array) for array in (correlation, other, residual)], axis=-1)
    unclear = np.argwhere(np.isin(status, list(_NOTES)))
    lines = [_note(quotes[i[-1]], i[:-1], status[*i], *found[*i]) for i in unclear[:_MOST_NOTES]]
    if len(unclear) > _MOST_NOTES:
        lines.append(f"and {len(unclear) - _MOST_NOTES:,} more; see status")
    if lines:
        warn("; ".join(lines), MarkedWarning)
    fields = {"correlation": correlation, "other": other, "residual": residual}
    return fields | {"status": status, "message": "\n".join(lines)}


def _note(quote: Quote, row: Any, status: str, *found: float) -> str:
    low, high, residual = found
    side, miss = "low" if residual > 0 else "high", f"{100 * abs(residual):.3g}% of upfront"
    place = quote.instrument._label(True) + (f" in {entry_name('row', row)}" if len(row) else "")
    return f"{place}: {_NOTES[status].format(low=low, high=high, side=side, miss=miss)}"
