"""Rates of events that vary with time: payment intensities and hazard curves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.domains import MAX_YEARS, Domain, Instance, Real, not_allowed, refusal, require
from gpuloss.lookup import count_up_to, look_up, sums_before
from gpuloss.numerics.panels import fit_panels, gauss_rule, subdivided
from gpuloss.values import Value, declare
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.errors import AccuracyError
from gpuloss_backends.selector import current_backend

EVENT_RATE = Real(0.0, 1e9, logarithmic=True, typical=0.01)

_SAMPLED_PANELS = 256
_MOST_PANELS = 100_000
_HEADROOM = 1.05
_TINY = 1e-200


class Intensity(Value, ABC):
    """A batch of rates that depend on time, such as hazard curves."""

    def at(self, times: Any) -> Array:
        """Return the rate per year at `times`, in years, in the shape ``batch + times``."""
        return self._over(times, type(self)._at)

    def integral(self, times: Any) -> Array:
        """Return the cumulative rate from 0 to `times`, in the shape ``batch + times``."""
        return self._over(times, type(self)._integral)

    def survival(self, times: Any) -> Array:
        """Return the probability of no event by `times`, in the shape ``batch + times``."""
        return self._over(times, lambda rows, b, line: b.xp.exp(-rows._integral(b, line)))

    def _over(self, times: Any, formula: Callable[[Self, Backend, Array], Array]) -> Array:
        dates = np.asarray(Real(0.0, MAX_YEARS).check("times", times))

        def task(backend: Backend, rows: Self) -> list[Array]:
            values = formula(rows, backend, backend.asarray(dates.reshape(1, -1)))
            return [backend.xp.reshape(values, (values.shape[0], *dates.shape))]

        return map_batch(current_backend(), task, [self], [dates.shape], 80 * (dates.size + 1))[0]

    # The other methods work on flat values, up to a host `horizon`.

    @abstractmethod
    def _at(self, backend: Backend, times: Array) -> Array:
        """Return the rate per year at `times`, of shape (rows or 1, points)."""

    @abstractmethod
    def _integral(self, backend: Backend, times: Array) -> Array:
        """Return the integral of the rate from 0 to `times`, of shape (rows or 1, points)."""

    def _time_of(self, backend: Backend, integrals: Array, horizon: float) -> Array:
        """Return when `_integral` first reaches `integrals`, for those that it reaches in time."""
        xp, early = backend.xp, backend.xp.zeros_like(integrals)
        for halvings in range(1, 61):
            trial = early + horizon * 2.0**-halvings
            early = xp.where(self._integral(backend, trial) < integrals, trial, early)
        return early + horizon * 2.0**-60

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
    """A rate that does not change. ``float`` and NumPy read it as its `level`."""

    level: Array = declare(EVENT_RATE)

    def __float__(self) -> float:
        return float(self.level)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.level, dtype=dtype)

    def _integral(self, backend: Backend, times: Array) -> Array:
        return self.level[:, None] * times

    def _time_of(self, backend: Backend, integrals: Array, horizon: float) -> Array:
        return integrals / backend.xp.maximum(self.level[:, None], _TINY)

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
        Per year; a negative value, down to -100, gives growth, which stops at a factor of e^200.
    """

    level: Array = declare(EVENT_RATE)
    decay: Array = declare(Real(-100.0, 1e9))

    def _at(self, backend: Backend, times: Array) -> Array:
        exponent = backend.xp.minimum(-self.decay[:, None] * times, 200.0)
        return self.level[:, None] * backend.xp.exp(exponent)

    def _integral(self, backend: Backend, times: Array) -> Array:
        xp = backend.xp
        exponent = xp.minimum(-self.decay[:, None] * times, 200.0)
        exponent = xp.where(xp.abs(exponent) < _TINY, _TINY, exponent)
        return self.level[:, None] * times * (xp.expm1(exponent) / exponent)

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


class _Piecewise(Intensity):
    """A rate that is linear on each of some pieces, the last of which has no end."""

    times: Array = declare(Real(0.0, MAX_YEARS, open_low=True, axes=1, batched=False))
    rates: Array = declare(replace(EVENT_RATE, axes=1))

    @abstractmethod
    def _pieces(self, backend: Backend) -> tuple[np.ndarray, Array, Array]:
        """Return when each piece starts, and its rates (rows, pieces) at its start and its end."""

    def _check(self) -> None:
        if (given := self.rates.shape[-1]) != self.times.size:
            raise refusal("the length of rates", given, f"{self.times.size}, one for each time")
        increasing = np.diff(self.times, prepend=-1.0) > 0
        require("times", self.times, increasing, "later than the time before it")

    def _locate(self, backend: Backend, times: Array) -> tuple[Array, Array, Array, Array]:
        """Return the piece of each time, the time since its start, and the rates then and now."""
        starts, first, last = self._pieces(backend)
        knots, widths = backend.asarray(starts[None]), np.diff(starts, append=np.inf)
        piece = count_up_to(backend, knots, times) - 1
        elapsed = times - look_up(backend, knots, piece)
        share = elapsed / look_up(backend, backend.asarray(widths[None]), piece)
        initial = look_up(backend, first, piece)
        return piece, elapsed, initial, initial + share * look_up(backend, last - first, piece)

    def _totals(self, backend: Backend) -> Array:
        """Return the integral up to the start of each piece."""
        starts, first, last = self._pieces(backend)
        return sums_before(backend, (first + last)[:, :-1] * backend.asarray(np.diff(starts) / 2))

    def _at(self, backend: Backend, times: Array) -> Array:
        return self._locate(backend, times)[-1]

    def _integral(self, backend: Backend, times: Array) -> Array:
        piece, elapsed, initial, current = self._locate(backend, times)
        return look_up(backend, self._totals(backend), piece) + elapsed * (initial + current) / 2.0

    def _time_of(self, backend: Backend, integrals: Array, horizon: float) -> Array:
        xp, totals = backend.xp, self._totals(backend)
        starts, first, last = self._pieces(backend)
        piece = count_up_to(backend, totals, integrals) - 1
        slopes = (last - first) / backend.asarray(np.diff(starts, append=np.inf))
        start, total, rate, slope = (
            look_up(backend, table, piece)
            for table in (backend.asarray(starts[None]), totals, first, slopes)
        )
        rest = integrals - total
        final = xp.sqrt(xp.maximum(rate * rate + 2.0 * slope * rest, 0.0))
        return start + 2.0 * rest / xp.maximum(rate + final, _TINY)

    def _breaks(self, horizon: float) -> np.ndarray:
        return self.times


class PiecewiseConstant(_Piecewise):
    """An intensity or a hazard curve that is constant between given times.

    Parameters
    ----------
    times : array_like, shape (pieces,)
        The increasing ends of the pieces, in years. The last rate continues beyond the last.
    rates : array_like, shape ``batch + (pieces,)``
        Per year: ``rates[0]`` holds from 0 up to ``times[0]``, and so on.
    """

    def _pieces(self, backend: Backend) -> tuple[np.ndarray, Array, Array]:
        return np.append(0.0, self.times[:-1]), self.rates, self.rates

    def _at(self, backend: Backend, times: Array) -> Array:
        starts = backend.asarray(np.append(0.0, self.times[:-1])[None])
        return look_up(backend, self.rates, count_up_to(backend, starts, times) - 1)

    def _bound(self, backend: Backend, horizon: float) -> Array:
        return backend.xp.max(
            self.rates[:, : 1 + int(self.times[:-1].searchsorted(horizon))], axis=1
        )


class PiecewiseLinear(_Piecewise):
    """An intensity or a hazard curve that is linear between given times.

    The curve ``a * min(t, 3) + b * max(t - 3, 0)`` of Cecchetti and Nappo (2012) is, up to five
    years, ``PiecewiseLinear(times=[3, 5], rates=[3 * a, 3 * a + 2 * b])``.

    Parameters
    ----------
    times : array_like, shape (knots,)
        Increasing, in years. Unless the first is 0, the rate rises from 0 at time 0.
    rates : array_like, shape ``batch + (knots,)``
        Per year, at each of `times`. The last rate continues beyond the last time.
    """

    times: Array = declare(Real(0.0, MAX_YEARS, axes=1, batched=False))

    def _pieces(self, backend: Backend) -> tuple[np.ndarray, Array, Array]:
        xp, starts, first = backend.xp, self.times, self.rates
        if starts[0] > 0:
            starts, first = np.append(0.0, starts), xp.concat([0.0 * first[:, :1], first], axis=1)
        return starts, first, xp.concat([first[:, 1:], first[:, -1:]], axis=1)

    def _bound(self, backend: Backend, horizon: float) -> Array:
        corners = np.append(self.times[self.times < horizon], horizon)
        return backend.xp.max(self._at(backend, backend.asarray(corners[None])), axis=1)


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
            try:
                rates = np.array([self.function(time) for time in flat.tolist()])
            except (TypeError, ValueError) as error:
                reason = f"it must take a time and return one real number ({error})"
                raise not_allowed("intensity", self.function, reason) from error
        if rates.shape != flat.shape or rates.dtype.kind not in "iuf":
            raise not_allowed("intensity(t)", rates.tolist()[0], "it must be one real number")
        if (bad := np.flatnonzero(~((rates >= 0) & (rates <= EVENT_RATE.high)))).size:
            EVENT_RATE.check(f"intensity({flat[bad[0]]:g})", float(rates[bad[0]]))
        return rates.astype(np.float64).reshape(times.shape)

    def _at(self, backend: Backend, times: Array) -> Array:
        return backend.asarray(self._on_host(to_numpy(times)))

    def _integral(self, backend: Backend, times: Array) -> Array:
        ends = to_numpy(times)
        knots = np.union1d(self._breaks(ends.max(initial=1e-9)), ends)
        nodes, weights = gauss_rule(knots, 6)
        totals = np.append(0.0, (self._on_host(nodes) * weights).sum(axis=1).cumsum())
        return backend.asarray(totals[knots.searchsorted(ends)])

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
