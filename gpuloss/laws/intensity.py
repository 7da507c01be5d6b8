"""Rates of events that vary with time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloss.domains import MAX_YEARS, Domain, Instance, Real, not_allowed, refusal, require
from gpuloss.lookup import count_up_to, look_up
from gpuloss.numerics.panels import fit_panels, subdivided
from gpuloss.values import Value, declare
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.errors import AccuracyError

EVENT_RATE = Real(0.0, 1e9, logarithmic=True)

_SAMPLED_PANELS = 256
_MOST_PANELS = 100_000
_HEADROOM = 1.05


class Intensity(Value, ABC):
    """A batch of functions of time. The methods work on flat values, up to a host `horizon`."""

    @abstractmethod
    def _at(self, backend: Backend, times: Array) -> Array:
        """Return the rate per year at `times`, of shape (rows or 1, points)."""

    @abstractmethod
    def _bound(self, backend: Backend, horizon: float) -> Array:
        """Return the highest rate, in the shape (rows or 1,)."""

    def _breaks(self, horizon: float) -> np.ndarray:
        """Return times between which a polynomial of low degree fits the rate of every row."""
        return np.zeros(0)

    def _as_decay(self) -> tuple[Array, Array] | None:
        """Return level and decay if the rate is ``level * exp(-decay * t)``."""
        return None


class Constant(Intensity):
    """A rate that does not change."""

    level: Array = declare(EVENT_RATE)

    def _at(self, backend: Backend, times: Array) -> Array:
        return self.level[:, None] + 0.0 * times

    def _bound(self, backend: Backend, horizon: float) -> Array:
        return self.level

    def _as_decay(self) -> tuple[Array, Array]:
        return self.level, 0.0 * self.level


class ExponentialDecay(Intensity):
    """The intensity ``level * exp(-decay * t)``.

    Parameters
    ----------
    level : float or array_like, shape ``batch``
        Events a year at time 0.
    decay : float or array_like, shape ``batch``
        Per year; a negative value, down to -100, gives growth.
    """

    level: Array = declare(EVENT_RATE)
    decay: Array = declare(Real(-100.0, 1e9))

    def _at(self, backend: Backend, times: Array) -> Array:
        exponent = backend.xp.minimum(-self.decay[:, None] * times, 200.0)
        return self.level[:, None] * backend.xp.exp(exponent)

    def _bound(self, backend: Backend, horizon: float) -> Array:
        return backend.xp.max(self._at(backend, backend.asarray([[0.0, horizon]])), axis=1)

    def _breaks(self, horizon: float) -> np.ndarray:
        decays = to_numpy(self.decay)
        growth, decay = -float(decays.min()), float(decays.max())
        even = subdivided(np.array([0.0, horizon]), max(1 / max(growth, 1e-9), horizon / 1000))
        widening = np.expm1(np.arange(0, np.log1p(max(decay, 0.0) * horizon), 0.3)) / max(
            decay, 1e-9
        )
        return np.concatenate([even, widening])

    def _as_decay(self) -> tuple[Array, Array]:
        return self.level, self.decay


class PiecewiseConstant(Intensity):
    """An intensity that is constant between given times.

    Parameters
    ----------
    times : array_like, shape (pieces,)
        The increasing ends of the pieces, in years. The last rate continues beyond the last.
    rates : array_like, shape ``batch + (pieces,)``
        Per year: ``rates[0]`` holds from 0 up to ``times[0]``, and so on.
    """

    times: Array = declare(Real(0.0, MAX_YEARS, open_low=True, axes=1, batched=False))
    rates: Array = declare(replace(EVENT_RATE, axes=1))

    def _check(self) -> None:
        if (given := self.rates.shape[-1]) != self.times.size:
            raise refusal("the length of rates", given, f"{self.times.size}, one for each time")
        increasing = np.diff(self.times, prepend=0.0) > 0
        require("times", self.times, increasing, "later than the time before it")

    def _at(self, backend: Backend, times: Array) -> Array:
        starts = backend.asarray([[0.0, *self.times[:-1]]])
        return look_up(backend, self.rates, count_up_to(backend, starts, times) - 1)

    def _bound(self, backend: Backend, horizon: float) -> Array:
        return backend.xp.max(
            self.rates[:, : 1 + int(self.times[:-1].searchsorted(horizon))], axis=1
        )

    def _breaks(self, horizon: float) -> np.ndarray:
        return self.times


class Function(Intensity):
    """A user's function of time, which is always called on the host."""

    function: Callable[[Any], Any] = declare(Instance(object, "a function"))

    def _on_host(self, times: np.ndarray) -> np.ndarray:
        flat = times.ravel()
        try:
            rates = np.asarray(self.function(flat.copy()))
        except (TypeError, ValueError):  # written for one time, with `math` or an `if`
            rates = np.array(None)
        if rates.shape != flat.shape:
            rates = np.array([self.function(time) for time in flat.tolist()])
        if rates.shape != flat.shape or rates.dtype.kind not in "iuf":
            raise not_allowed("intensity(t)", rates.tolist()[0], "it must be one real number")
        if (bad := np.flatnonzero(~((rates >= 0) & (rates <= EVENT_RATE.high)))).size:
            EVENT_RATE.check(f"intensity({flat[bad[0]]:g})", float(rates[bad[0]]))
        return rates.astype(np.float64).reshape(times.shape)

    def _at(self, backend: Backend, times: Array) -> Array:
        return backend.asarray(self._on_host(to_numpy(times)))

    def _bound(self, backend: Backend, horizon: float) -> Array:
        breaks = self._breaks(horizon)
        times = np.linspace(breaks[:-1], breaks[1:], 16)
        return backend.asarray([_HEADROOM * self._on_host(times).max()])

    def _breaks(self, horizon: float) -> np.ndarray:
        def allowed(sizes: np.ndarray, widths: np.ndarray) -> np.ndarray:
            return 1e-10 * sizes + 1e-12 / widths

        first = np.linspace(0, horizon, _SAMPLED_PANELS + 1)
        if (fitted := fit_panels(self._on_host, first, allowed, _MOST_PANELS)) is None:
            raise AccuracyError(
                "the intensity is too irregular to integrate; use PiecewiseConstant"
            )
        return fitted[0]


@dataclass(frozen=True)
class _AnyIntensity(Domain):
    def check(self, name: str, value: Any) -> Intensity:
        if isinstance(value, Intensity):
            return value
        if callable(value):
            return Function(function=value)
        return Constant(level=EVENT_RATE.check(name, value))


INTENSITY = _AnyIntensity()
