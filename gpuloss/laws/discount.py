"""Discounting at a flat rate or along a curve."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloss.domains import MAX_YEARS, Real, refusal, require
from gpuloss.values import Value, declare
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import InputError

INTEREST_RATE = Real(-1.0, 1.0, open_low=True, open_high=True)


class Discounting(Value, ABC):
    """A batch of discount functions."""

    @abstractmethod
    def _factors(self, backend: Backend, times: np.ndarray) -> Array:
        """Return the factors of a flat value at host `times`, in the shape (rows, times)."""


class FlatRate(Discounting):
    """A continuously compounded rate."""

    rate: Array = declare(INTEREST_RATE)

    def _factors(self, backend: Backend, times: np.ndarray) -> Array:
        return backend.xp.exp(self.rate[:, None] * backend.asarray(-times))


class DiscountCurve(Discounting):
    """Discount factors that are log-linear between pillars, for the ``rate`` of a contract.

    The forward rate is flat from time 0 to the first pillar and between pillars, and the last
    one continues beyond them. Give either `rates` or `factors`.

    Parameters
    ----------
    times : array_like, shape (pillars,)
        Increasing, in years. A pillar at 0 is allowed.
    rates : array_like, shape ``batch + (pillars,)``, optional
        Continuously compounded zero rates, as fractions; they may be negative.
    factors : array_like, shape ``batch + (pillars,)``, optional
        Discount factors; they may exceed 1.
    """

    times: Array = declare(Real(0.0, MAX_YEARS, axes=1, batched=False))
    rates: Array = declare(replace(INTEREST_RATE, axes=1), default=None)
    factors: Array = declare(Real(0.0, 10.0, open_low=True, axes=1), default=None)

    def _check(self) -> None:
        if (self.rates is None) == (self.factors is None):
            raise InputError("a discount curve needs either rates or factors, and not both")
        name, values = ("rates", self.rates) if self.factors is None else ("factors", self.factors)
        if values.shape[-1] != self.times.size:
            allowed = f"{self.times.size}, one for each time"
            raise refusal(f"the length of {name}", values.shape[-1], allowed)
        increasing = np.diff(self.times, prepend=-1.0) > 0
        require("times", self.times, increasing, "later than the time before it")
        if self.times[-1] == 0:
            raise refusal("times", [0.0], "a list with a time after 0")
        if self.factors is not None:
            require("factors", values, (self.times > 0) | (values == 1), "1, at time 0")
        later = self.times > 0
        logarithms = (values * self.times if self.factors is None else -np.log(values))[..., later]
        forwards = np.diff(logarithms, prepend=0.0) / np.diff(self.times[later], prepend=0.0)
        require("the forward rate", forwards, np.abs(forwards) < 2, "between -200% and 200%")

    def _factors(self, backend: Backend, times: np.ndarray) -> Array:
        xp = backend.xp
        if self.factors is None:
            logarithms = self.rates * backend.asarray(-self.times)
        else:
            logarithms = xp.log(self.factors)
        knots = self.times
        if knots[0] > 0:
            knots = np.concatenate([[0.0], knots])
            logarithms = xp.concat([xp.zeros_like(logarithms[:, :1]), logarithms], axis=1)
        right = np.clip(knots.searchsorted(times), 1, knots.size - 1)
        share = backend.asarray((times - knots[right - 1]) / (knots[right] - knots[right - 1]))
        before, after = (
            xp.take(logarithms, backend.indices(i), axis=1) for i in (right - 1, right)
        )
        return xp.exp(before + share * (after - before))


def discounting(rate: Any) -> Discounting:
    """Return what a contract's ``rate`` argument stands for."""
    return rate if isinstance(rate, Discounting) else FlatRate(rate=rate)
