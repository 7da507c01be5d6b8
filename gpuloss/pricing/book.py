"""Instruments with their schedules, ready to be priced under many parameter sets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuloss.distribution import lattice
from gpuloss.domains import Instance, refusal
from gpuloss.laws.discount import Discounting
from gpuloss.models.base import Model
from gpuloss.models.dates import MAX_TIMES
from gpuloss.models.pool import Pool
from gpuloss.pricing.instruments import INSTRUMENT, Basket, Tranche, labels, listed
from gpuloss.pricing.legs import CONVENTION, legs
from gpuloss.pricing.schedule import MATURITY, Schedule, schedule
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.errors import InputError, located

MODEL = Instance(Model, "a gpuloss model of the loss over time, such as Ehrenfest")


class Valuation(NamedTuple):
    """Flat results, with a leading axis of rows (or of 1) and then one of instruments."""

    spread: Array
    upfront: Array
    protection_leg: Array
    annuity: Array
    expected_loss: Array
    error: Array


class _Curves(NamedTuple):
    """Expected payouts and lost notionals, (rows, instruments, dates), and their error."""

    loss: Array
    written_down: Array
    error: Array


class Book:
    """A validated list of instruments on one model.

    Attributes
    ----------
    instruments : tuple of Instrument
    schedules : list of Schedule
        That of each instrument.
    dates : numpy.ndarray
        Every date on which a period of any of them ends.
    """

    def __init__(
        self,
        model: Model,
        instruments: Any,
        maturity: Any = None,
        frequency: Any = 4,
        convention: Any = "mid-period",
        valuation: Any = None,
    ) -> None:
        MODEL.check("model", model)
        self.instruments = listed("tranches", instruments, INSTRUMENT)
        self.convention = CONVENTION.check("convention", convention)
        default = None if maturity is None else MATURITY.check("maturity", maturity)
        self.schedules: list[Schedule] = []
        self._tranches: list[Tranche] = []
        self._baskets: list[Basket] = []
        self._cap, self._last_default, distinct = 0.0, 0, {}
        for instrument in self.instruments:
            if (end := instrument.maturity or default) is None:
                position = len(self.schedules)
                raise InputError(
                    f"maturity is missing, and tranches[{position}] has none of its own"
                )
            if end not in distinct:
                distinct[end] = schedule(end, frequency, valuation)
            self.schedules.append(distinct[end])
            if isinstance(instrument, Tranche):
                self._tranches.append(instrument)
                self._cap = max(self._cap, instrument.detach)
            elif isinstance(instrument, Basket):
                self._baskets.append(instrument)
                self._last_default = max(self._last_default, instrument._last())
        self._distinct = list(distinct.values())
        self.dates = self._distinct[0].ends
        if len(distinct) > 1:
            self.dates = np.unique(np.concatenate([periods.ends for periods in self._distinct]))
        if self.dates.size > MAX_TIMES:
            raise refusal("the number of payment dates", self.dates.size, f"at most {MAX_TIMES:,}")
        self._in_percent = model._loss_is_fraction
        self._check_reach(model)

    def _check_reach(self, model: Model) -> None:
        if model._loss_is_fraction and self._cap > 1:
            position = [getattr(i, "detach", 0) for i in self.instruments].index(self._cap)
            allowed = "at most 1, a fraction of the pool (3% is 0.03)"
            raise refusal(f"tranches[{position}].detach", self._cap, allowed)
        if not self._baskets:
            return
        if not isinstance(model, Pool):
            raise InputError(f"{type(model).__name__} has no pool of names, so it prices no basket")
        if self._last_default > model.size:
            allowed = f"at most {model.size}, the number of names"
            raise refusal("a basket's last default", self._last_default, allowed)

    @property
    def labels(self) -> list[str]:
        """A short name for each instrument."""
        return labels(self.instruments, self._in_percent)

    def maturities(self) -> np.ndarray:
        """Return each instrument's maturity in years, which is one of `dates`."""
        return np.array([periods.ends[-1] for periods in self.schedules])

    def row_bytes(self, backend: Backend, model: Model) -> int:
        """Return the working memory of `value` for one row."""
        times = self.dates.size
        total = 8 * 4 * len(self.instruments) * times + model._row_bytes(backend, times, self._cap)
        if self._baskets and isinstance(model, Pool):
            total += model._count_bytes(backend, times, self._last_default + 1)
        return total

    def value(self, backend: Backend, model: Model, discounting: Discounting) -> Valuation:
        """Price the instruments under the rows of a flat model."""
        loss, written_down, error = self._expected_curves(backend, model)
        return self.settle(backend, discounting, loss, written_down, backend.xp.max(error, axis=1))

    def settle(
        self,
        backend: Backend,
        discounting: Discounting,
        loss: Array,
        written_down: Array,
        error: Array,
    ) -> Valuation:
        """Price the instruments from their expected payouts and lost notionals at `dates`."""
        protection, annuity = self.legs(backend, discounting, loss, written_down)
        running = backend.asarray([instrument.running for instrument in self.instruments])
        # An annuity within the error of zero gives no spread; `price` warns of it.
        spread = protection / backend.xp.maximum(annuity, 1e-100)
        return Valuation(spread, protection - running * annuity, protection, annuity, loss, error)

    def legs(
        self, backend: Backend, discounting: Discounting, *curves: Array
    ) -> tuple[Array, Array]:
        """Return the protection leg and the annuity that two such curves give."""
        if len(self._distinct) == 1:
            return legs(backend, self._distinct[0], discounting, self.convention, *curves)
        parts, order = [], []
        for periods in self._distinct:
            members = [i for i, own in enumerate(self.schedules) if own is periods]
            columns = self.dates.searchsorted(periods.ends)
            own = [_pick(backend, _pick(backend, c, members, 1), columns, 2) for c in curves]
            parts.append(legs(backend, periods, discounting, self.convention, *own))
            order += members
        protection, annuity = (
            _pick(backend, backend.xp.concat(leg, axis=1), np.argsort(order), axis=1)
            for leg in zip(*parts, strict=True)
        )
        return protection, annuity

    def _expected_curves(self, backend: Backend, model: Model) -> _Curves:
        if len(self._tranches) == len(self.instruments):
            return self._of_tranches(backend, model)
        kinds = [
            0 if isinstance(i, Tranche) else 1 if isinstance(i, Basket) else 2
            for i in self.instruments
        ]
        routes = self._of_tranches, self._of_baskets, self._of_index
        parts = [routes[kind](backend, model) for kind in sorted(set(kinds))]
        rows = max(array.shape[0] for part in parts for array in part)
        loss, written_down, error = (
            backend.xp.concat([spread_rows(backend, array, rows) for array in field], axis=1)
            for field in zip(*parts, strict=True)
        )
        order = np.argsort(np.argsort(kinds, kind="stable"))
        return _Curves(
            _pick(backend, loss, order, 1), _pick(backend, written_down, order, 1), error
        )

    def _of_tranches(self, backend: Backend, model: Model) -> _Curves:
        attach = backend.asarray([tranche.attach for tranche in self._tranches])
        detach = backend.asarray([tranche.detach for tranche in self._tranches])
        layers, error = model._layer_losses(backend, self.dates, self._cap, attach, detach)
        return _Curves(layers, layers, error)

    def _of_baskets(self, backend: Backend, model: Any) -> _Curves:
        """A basket is a tranche of the number of defaults."""
        counts, error = model._count_law(backend, self.dates, self._last_default + 1)
        before = backend.asarray([basket.first - 1 for basket in self._baskets])
        last = backend.asarray([basket._last() for basket in self._baskets])
        hit = lattice(backend, counts, backend.full((1, 1), 1.0), error)._layer_losses(before, last)
        recovery = backend.asarray([[basket.recovery or 0.0 for basket in self._baskets]])
        if any(floating := [basket.recovery is None for basket in self._baskets]):
            with located("a basket with no recovery of its own"):
                recovery = recovery + model._common_recovery()[:, None] * backend.asarray(floating)
        return _Curves((1.0 - recovery[:, :, None]) * hit, hit, error)

    def _of_index(self, backend: Backend, model: Model) -> _Curves:
        *means, error = model._pool_means(backend, self.dates)
        each = backend.full((len(self.instruments) - len(self._tranches + self._baskets), 1), 1.0)
        return _Curves(each * means[0][:, None, :], each * means[1][:, None, :], error)


def _pick(
    backend: Backend, array: Array, positions: Sequence[int] | np.ndarray, axis: int
) -> Array:
    return backend.xp.take(array, backend.indices(positions), axis=axis)
