"""Derivatives of prices with respect to a model's parameters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloss.batch import chunk_rows, map_batch, take_rows
from gpuloss.calibration.free import FreeParameters
from gpuloss.display import Columns, Tabular
from gpuloss.laws.discount import Discounting, discounting
from gpuloss.models.base import Model
from gpuloss.pricing.book import Book
from gpuloss.pricing.instruments import Instrument
from gpuloss.pricing.prices import check_prices
from gpuloss.values import named_parameters
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.rows import repeated_rows
from gpuloss_backends.selector import current_backend

# The step aims to move the most sensitive leg by this share, which balances truncation and noise.
_CHANGE = 1e-4
_PILOT = 1e-6
_SMALLEST_LEG = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities(Tabular):
    """Derivatives of the fields of `Prices`, per unit of each parameter, as backend arrays.

    Attributes
    ----------
    parameters : tuple of str
        The name of each entry along the last axis.
    spread, upfront, protection_leg, annuity : array, shape ``batch + (tranche, parameter)``
    """

    parameters: tuple[str, ...]
    spread: Array
    upfront: Array
    protection_leg: Array
    annuity: Array

    def _columns(self) -> Columns:
        return Columns(
            self._fields("spread upfront protection_leg annuity"),
            {"tranche": None, "parameter": self.parameters},
        )


def sensitivities(
    model: Model,
    tranches: Instrument | Iterable[Instrument],
    *,
    parameters: str | Iterable[str] | None = None,
    maturity: Any = None,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
) -> Sensitivities:
    """Differentiate prices with respect to a model's parameters, for every parameter set.

    Second-order differences, with a step chosen for each row and parameter, give about six
    digits. They are one-sided at the edge of a domain or of a joint constraint. At a kink, as where
    a tranche point is a whole number of defaults and the recovery moves, they give the mean of the
    two slopes.

    Parameters
    ----------
    model, tranches, maturity, rate, frequency, convention, valuation
        As in `price`.
    parameters : sequence of str, optional
        Named as the ``free`` of `calibrate`. By default, all. A generator's diagonal follows its
        rates, and probabilities are rescaled to sum to one.

    Returns
    -------
    Sensitivities
    """
    book = Book(model, tranches, maturity, frequency, convention, valuation)
    if parameters is None:
        parameters = [path for path, _, _ in named_parameters(model)]
    free = FreeParameters("parameters", model, parameters)
    count = len(free.names)

    def task(backend: Backend, model: Model, curve: Discounting) -> list[Array]:
        xp, rows = backend.xp, chunk_rows(model, curve)
        x, here = free.read(backend, model, rows), book.value(backend, model, curve)
        repeated = repeated_rows(backend, rows, count)
        models, curves = take_rows(backend, model, repeated), take_rows(backend, curve, repeated)
        legs = xp.stack([here.protection_leg, here.annuity], axis=1)[:, None, :, :]

        def changes(steps: Array) -> Array:
            points = x[:, None, :] + backend.asarray(np.eye(count)) * steps[:, None, :]
            moved = free.write(backend, models, xp.reshape(points, (rows * count, count)))
            there = book.value(backend, moved, curves)
            both = xp.stack([there.protection_leg, there.annuity], axis=1)
            return xp.reshape(both, (rows, count, 2, -1)) - legs

        slopes = _slopes(backend, free, free.limits(backend, model), x, legs, changes)
        slopes = xp.permute_dims(slopes, (2, 0, 3, 1))
        protection, annuity = slopes[0, ...], slopes[1, ...]
        divisor = xp.maximum(here.annuity, 1e-100)[:, :, None]
        spread = (protection - here.spread[:, :, None] * annuity) / divisor
        running = backend.asarray([instrument.running for instrument in book.instruments])
        upfront = protection - running[:, None] * annuity
        return [spread, upfront, protection, annuity, here.annuity, here.error]

    backend, size = current_backend(), len(book.instruments)
    shapes = [*[(size, count)] * 4, (size,), ()]
    row_bytes = count * (book.row_bytes(backend, model) + 64 * (count + size))
    values = model, discounting(rate)
    *derivatives, annuity, error = map_batch(backend, task, values, shapes, row_bytes)
    check_prices(backend, book, annuity, error, model.tolerance)
    return Sensitivities(free.names, *derivatives)._along("tranche", book.labels)


def _slopes(
    backend: Backend,
    free: FreeParameters,
    limits: tuple[Array, Array],
    x: Array,
    legs: Array,
    changes: Callable[[Array], Array],
) -> Array:
    """Differentiate `legs`, given their ``changes(steps)`` of shape (rows, entries, 2, tranche)."""
    xp = backend.xp
    (low, high), typical = limits, backend.asarray(free.typical)
    largest = 10 * _CHANGE * xp.maximum(xp.abs(x), typical)
    step = _PILOT * xp.maximum(xp.abs(x), _PILOT * typical)
    # The first trial may be lost in noise, or far too long; the second starts from its lesson.
    for _ in range(2):
        moved = changes(xp.where(x + step > high, -step, step))
        response = xp.max(xp.abs(moved) / (xp.abs(legs) + _SMALLEST_LEG), axis=(2, 3))
        step = xp.minimum(step * _CHANGE / xp.maximum(response, 1e-14), largest)
    first = xp.where(x + 2.0 * step > high, -step, step)
    second = xp.where((x - step < low) | (x + step > high), 2.0 * first, -first)
    a, b = first[:, :, None, None], second[:, :, None, None]
    return (changes(first) * (b / a) - changes(second) * (a / b)) / (b - a)
