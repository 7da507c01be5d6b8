"""Prices of tranches, baskets and the index."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.display import Columns, Tabular
from gpuloss.distribution import check_accuracy
from gpuloss.laws.discount import discounting
from gpuloss.models.base import Model
from gpuloss.pricing.book import Book, Valuation
from gpuloss.pricing.instruments import Instrument
from gpuloss.values import Value
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import MarkedWarning, warn
from gpuloss_backends.selector import current_backend

WIPED_OUT = (
    "a tranche is all but certain to be wiped out by its first payment: its annuity is too near "
    "zero to give a spread, so use its upfront"
)


@dataclass(frozen=True, repr=False)
class Prices(Tabular):
    """Prices per unit of each instrument's notional, as backend arrays.

    Attributes
    ----------
    spread : array, shape ``batch + (tranche,)``
        The fair premium with no upfront, ``protection_leg / annuity``, as a fraction per year.
    upfront : array, shape ``batch + (tranche,)``
        What the protection buyer pays now, ``protection_leg - running * annuity``.
    protection_leg : array, shape ``batch + (tranche,)``
        The present value of the losses.
    annuity : array, shape ``batch + (tranche,)``
        The present value of a premium of 1 a year.
    expected_loss : array, shape ``batch + (tranche, date)``
        The expected fraction of the tranche lost by each of `dates`.
    error : array, shape ``batch``
        The estimated absolute error of `expected_loss`.
    dates : numpy.ndarray, shape (date,)
        The payment dates of all the instruments together, in years.
    accrued : numpy.ndarray, shape (tranche,)
        The premium that a dated contract has earned since its last payment.
    value : array, shape ``batch + (tranche,)``
        What a position is worth, ``notional * (upfront - accrued)``, in money.
    """

    spread: Array
    upfront: Array
    protection_leg: Array
    annuity: Array
    expected_loss: Array
    error: Array
    dates: np.ndarray
    _book: Book = field(repr=False, compare=False)
    _backend: Backend = field(repr=False, compare=False)

    @property
    def accrued(self) -> np.ndarray:
        """The premium earned since the last payment."""
        pairs = zip(self._book.instruments, self._book.schedules, strict=True)
        return np.array([instrument.running * periods.elapsed for instrument, periods in pairs])

    @property
    def value(self) -> Array:
        """What each position is worth; one with no notional counts as 1."""
        sizes = [1.0 if i.notional is None else i.notional for i in self._book.instruments]
        with (backend := self._backend).activate():
            return backend.asarray(sizes) * (self.upfront - backend.asarray(self.accrued))

    def _columns(self) -> Columns:
        has_positions = any(i.notional is not None for i in self._book.instruments)
        values = self._fields("spread upfront protection_leg annuity" + " value" * has_positions)
        return Columns(values | {"error": self.error[..., None]}, {"tranche": self._book.labels})


def price(
    model: Model,
    tranches: Instrument | Iterable[Instrument],
    *,
    maturity: Any = None,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
) -> Prices:
    """Price tranches, baskets and the index under every parameter set of a model.

    Parameters
    ----------
    model : Model
    tranches : sequence of Tranche, Basket or Index
        A single instrument counts as a list of one.
    maturity : float or date, optional
        Years or a date, for each instrument that has no maturity of its own.
    rate : float, array_like or DiscountCurve, default 0
        A continuously compounded rate, negative or not, or a curve. Its batch axes broadcast
        with the model's.
    frequency : int, default 4
        Payments a year, counted back from maturity; the first period may be short.
    convention : {"mid-period", "period-end", "average"}, default "mid-period"
        Losses happen in the middle of a period and pay accrued premium; or at its end, with
        premium on the notional at the end; or at its end, with premium on the average notional.
    valuation : date or str, optional
        Today. It makes the contracts dated: they pay on the standard CDS dates, and accrue Act/360.

    Returns
    -------
    Prices
    """
    book = Book(model, tranches, maturity, frequency, convention, valuation)
    return priced(book, book.value, (model, discounting(rate)), model, model.tolerance)


def priced(
    book: Book,
    task: Callable[..., Valuation],
    values: Sequence[Value],
    model: Model,
    tolerance: float,
) -> Prices:
    """Run `task` over the batch of `values`; its memory is that of pricing `model`."""
    backend, count = current_backend(), len(book.instruments)
    shapes = [*[(count,)] * 4, (count, book.dates.size), ()]
    results = map_batch(backend, task, values, shapes, book.row_bytes(backend, model))
    spread, upfront, protection, annuity, loss, error = results
    check_prices(backend, book, annuity, error, tolerance)
    return Prices(spread, upfront, protection, annuity, loss, error, book.dates, book, backend)


def check_prices(
    backend: Backend, book: Book, annuity: Array, error: Array, tolerance: float
) -> None:
    """Warn where the tolerance is missed, or an annuity is too small to divide by."""
    worst = check_accuracy(backend, error, tolerance)
    with backend.activate():
        smallest = float(backend.xp.min(annuity)) if annuity.size else np.inf
    if smallest < least_annuity(book, worst):
        warn(WIPED_OUT, MarkedWarning)


def least_annuity(book: Book, error: Any) -> Any:
    """Return the annuity below which a spread has fewer than two digits."""
    return 100 * error * book.dates[-1]
