"""Prices of tranches and of the index."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.distribution import check_accuracy
from gpuloss.laws.discount import discounting
from gpuloss.models.base import Model
from gpuloss.pricing.book import Book
from gpuloss.pricing.instruments import Instrument
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import warn
from gpuloss_backends.selector import current_backend


@dataclass(frozen=True)
class Prices:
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
    """

    spread: Array
    upfront: Array
    protection_leg: Array
    annuity: Array
    expected_loss: Array
    error: Array
    dates: np.ndarray


def price(
    model: Model,
    tranches: Instrument | Iterable[Instrument],
    *,
    maturity: float | None = None,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
) -> Prices:
    """Price tranches, and the index, under every parameter set of a model.

    Parameters
    ----------
    model : Model
    tranches : sequence of Tranche or Index
        A single instrument counts as a list of one.
    maturity : float, optional
        Years, for each instrument that has no maturity of its own.
    rate : float, array_like or DiscountCurve, default 0
        A continuously compounded rate, negative or not, or a curve. Its batch axes broadcast
        with the model's.
    frequency : int, default 4
        Payments a year, counted back from maturity; the first period may be short.
    convention : {"mid-period", "period-end", "average"}, default "mid-period"
        Losses happen in the middle of a period and pay accrued premium; or at its end, with
        premium on the notional at the end; or at its end, with premium on the average notional.

    Returns
    -------
    Prices
    """
    book = Book(model, tranches, maturity, frequency, convention)
    backend, count = current_backend(), len(book.instruments)
    shapes = [*[(count,)] * 4, (count, book.dates.size), ()]
    values = model, discounting(rate)
    results = map_batch(backend, book.value, values, shapes, book.row_bytes(backend, model))
    spread, upfront, protection_leg, annuity, expected_loss, error = results
    check_prices(backend, book, annuity, error, model.tolerance)
    return Prices(spread, upfront, protection_leg, annuity, expected_loss, error, book.dates)


def check_prices(
    backend: Backend, book: Book, annuity: Array, error: Array, tolerance: float
) -> None:
    """Warn where the tolerance is missed, or an annuity is too small to divide by."""
    worst = check_accuracy(backend, error, tolerance)
    with backend.activate():
        smallest = float(backend.xp.min(annuity)) if annuity.size else np.inf
    if smallest < 100 * worst * book.dates[-1]:
        warn(
            f"a tranche is all but certain to be wiped out by its first payment: its annuity of "
            f"{smallest:.1e} is too near the error to give a spread; use its upfront"
        )
