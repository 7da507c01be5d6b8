"""Instruments with their schedules, ready to be priced under many parameter sets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuloss.domains import Instance, refusal
from gpuloss.laws.discount import Discounting
from gpuloss.models.base import MAX_TIMES, Model
from gpuloss.pricing.instruments import INSTRUMENT, MATURITY, Tranche, listed
from gpuloss.pricing.legs import CONVENTION, FREQUENCY, legs, payment_dates
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import InputError

MODEL = Instance(Model, "a gpuloss model")


class Valuation(NamedTuple):
    """Flat results, with a leading axis of rows (or of 1) and then one of instruments."""

    spread: Array
    upfront: Array
    protection_leg: Array
    annuity: Array
    expected_loss: Array
    error: Array


class Book:
    """A validated list of instruments on one model.

    Attributes
    ----------
    instruments : tuple of Instrument
    maturities : list of float
        That of each instrument.
    dates : numpy.ndarray
        Every date on which any of them pays.
    """

    def __init__(
        self, model: Model, instruments: Any, maturity: Any, frequency: Any, convention: Any
    ) -> None:
        MODEL.check("model", model)
        self.instruments = listed("tranches", instruments, INSTRUMENT)
        self._convention = CONVENTION.check("convention", convention)
        frequency = FREQUENCY.check("frequency", frequency)
        default = None if maturity is None else MATURITY.check("maturity", maturity)
        self.maturities: list[float] = []
        for position, instrument in enumerate(self.instruments):
            if (own := instrument.maturity or default) is None:
                raise InputError(
                    f"maturity is missing, and tranches[{position}] has none of its own"
                )
            self.maturities.append(own)
        self._schedules = {m: payment_dates(m, frequency) for m in dict.fromkeys(self.maturities)}
        schedules = list(self._schedules.values())
        self.dates = np.unique(np.concatenate(schedules)) if schedules[1:] else schedules[0]
        if self.dates.size > MAX_TIMES:
            raise refusal("the number of payment dates", self.dates.size, f"at most {MAX_TIMES:,}")
        self._tranches = [i for i in self.instruments if isinstance(i, Tranche)]
        self._cap = max((tranche.detach for tranche in self._tranches), default=0.0)
        if model._loss_is_fraction and self._cap > 1:
            position = [getattr(i, "detach", 0) for i in self.instruments].index(self._cap)
            raise refusal(
                f"tranches[{position}].detach",
                self._cap,
                "at most 1, a fraction of the pool (3% is 0.03)",
            )

    def row_bytes(self, backend: Backend, model: Model) -> int:
        """Return the working memory of `value` for one row."""
        curves = 8 * 4 * len(self.instruments) * self.dates.size
        return curves + model._row_bytes(backend, self.dates.size, self._cap)

    def value(self, backend: Backend, model: Model, discounting: Discounting) -> Valuation:
        """Price the instruments under the rows of a flat model."""
        xp = backend.xp
        loss, written_down, error = self._expected_curves(backend, model)
        protection, annuity = self._legs(backend, discounting, loss, written_down)
        running = backend.asarray([instrument.running for instrument in self.instruments])
        # An annuity within the error of zero gives no spread; `price` warns of it.
        spread = protection / xp.maximum(annuity, 1e-100)
        upfront = protection - running * annuity
        return Valuation(spread, upfront, protection, annuity, loss, xp.max(error, axis=1))

    def _expected_curves(self, backend: Backend, model: Model) -> tuple[Array, Array, Array]:
        xp, count = backend.xp, len(self._tranches)
        if count:
            law = model._capped_loss(backend, self.dates, self._cap)
            attach = backend.asarray([tranche.attach for tranche in self._tranches])
            detach = backend.asarray([tranche.detach for tranche in self._tranches])
            layers = law._layer_losses(attach, detach)
            if count == len(self.instruments):
                return layers, layers, law.error
        *pool, error = model._pool_means(backend, self.dates)
        curves = [curve[:, None, :] for curve in xp.broadcast_arrays(*pool)]
        if count:
            curves = [xp.concat([layers, curve], axis=1) for curve in curves]
            error = xp.maximum(error, law.error)
        tranche_rows = iter(range(count))
        order = [next(tranche_rows) if isinstance(i, Tranche) else count for i in self.instruments]
        loss, written_down = (_pick(backend, curve, order, axis=1) for curve in curves)
        return loss, written_down, error

    def _legs(
        self, backend: Backend, discounting: Discounting, *curves: Array
    ) -> tuple[Array, Array]:
        if len(self._schedules) == 1:
            return legs(backend, self.dates, discounting, self._convention, *curves)
        parts, order = [], []
        for maturity, dates in self._schedules.items():
            members = [i for i, own in enumerate(self.maturities) if own == maturity]
            columns = self.dates.searchsorted(dates)
            own = [_pick(backend, _pick(backend, c, members, 1), columns, 2) for c in curves]
            parts.append(legs(backend, dates, discounting, self._convention, *own))
            order += members
        protection, annuity = (
            _pick(backend, backend.xp.concat(leg, axis=1), np.argsort(order), axis=1)
            for leg in zip(*parts, strict=True)
        )
        return protection, annuity


def _pick(
    backend: Backend, array: Array, positions: Sequence[int] | np.ndarray, axis: int
) -> Array:
    return backend.xp.take(array, backend.indices(positions), axis=axis)
