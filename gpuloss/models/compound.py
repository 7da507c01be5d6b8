"""Compound laws: the sum of a random number of independent claims."""

import math
from typing import Any

from gpuloss.batch import map_batch
from gpuloss.distribution import LatticeDistribution, check_accuracy
from gpuloss.domains import FRACTION, TOLERANCE, Instance, Real, Whole
from gpuloss.laws.counts import COUNT, Count
from gpuloss.laws.from_scipy import SEVERITY
from gpuloss.laws.severity import HUGE, Severity
from gpuloss.lookup import look_up
from gpuloss.models.compound_grid import MAX_POINTS, choose_grid, discretised
from gpuloss.models.random_sum import BYTES_PER_POINT, METHOD, random_sum
from gpuloss.numerics.discretisation import DISCRETISATION
from gpuloss.values import Given, Value, declare, trusted
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.errors import AccuracyError, warn
from gpuloss_backends.selector import current_backend

_MOMENT = Real(0.0, math.inf)
_STEP = Real(1e-60, 1e125)
_FLAG = Instance(bool, "true or false")
# On a grid that we chose, a quantile this few steps from zero is off by half a per cent or more.
_FEW_STEPS = 100
# There, a probability is as uncertain as the mass on its point is large.
_HEAVY_POINT = 0.01
_SERVED_TAIL = 1e-4


class CompoundDistribution(LatticeDistribution):
    """A compound law on a lattice that may end before the law does.

    `mean` and `std` are those of the law itself, free of the lattice, and may be infinite.
    `stop_loss` and `expected_shortfall` include the tail beyond the lattice. A query that would
    need the shape of that tail raises `AccuracyError`.

    Attributes
    ----------
    mass_beyond : array, shape ``batch``
        The probability beyond the last point: `probabilities` sum to 1 less this.
    step : array
        The distance between points: a number, or of shape ``batch``.
    error : array, shape ``batch``
        The error of computing the discretised law. That of discretising is not in it.
    """

    mass_beyond: Array = declare(FRACTION)
    _count: Count = declare(COUNT)
    _severity: Severity = declare(SEVERITY)
    _capped_claim: Array = declare(_MOMENT)  # the discretised claim's mean, up to the grid's end
    _is_rough: bool = declare(_FLAG)  # we chose the step, and claims fall between its points
    _is_rounded: bool = declare(_FLAG)  # we chose to round claims to the nearest point

    @property
    def step(self) -> Array:
        """The distance between points."""
        return self._step

    def _beyond(self) -> Array:
        return self.mass_beyond[:, None]

    def _end(self) -> Array:
        return self._step[:, None] * float(self.probabilities.shape[-1])

    def _refuse(self, outside: Array, what: str) -> None:
        xp = self._backend.xp
        if bool(xp.any(outside)):
            row = int(xp.argmax(xp.astype(xp.any(outside, axis=1), xp.int64)))
            ends, masses = xp.broadcast_arrays(self._end(), self._beyond())
            end, mass = float(ends[row, 0]), float(masses[row, 0])
            raise AccuracyError(
                f"{what} lies beyond the grid, which ends at {end:g} and leaves out a probability "
                f"of {mass:.2e}; widen it with more points than {self.probabilities.shape[-1]:,}, "
                "or a larger step"
            )

    def _inside(self, x: Array) -> Array:
        unknown = self._beyond() > self._backend.xp.maximum(2.0 * self.error[:, None], 1e-12)
        self._refuse(unknown & (x >= self._end()) & (x < math.inf), "x")
        return x

    def _cdf(self, x: Array) -> Array:
        self._check_resolution(x)
        xp, below = self._backend.xp, super()._cdf(self._inside(x))
        if self._is_rough:  # the first point also holds a share of the small sums
            below = xp.where(x == 0.0, self._no_loss(), below)
        return xp.where(x < math.inf, xp.minimum(below, 1.0), 1.0)

    def _sf(self, x: Array) -> Array:
        self._check_resolution(x)
        xp, above = self._backend.xp, super()._sf(self._inside(x)) + self._beyond()
        if self._is_rough:
            above = xp.where(x == 0.0, 1.0 - self._no_loss(), above)
        return xp.where(x < math.inf, xp.minimum(above, 1.0), 0.0)

    def _stop_loss(self, x: Array) -> Array:
        xp, end = self._backend.xp, self._end()
        # What the discretised law's mean has, and the lattice lacks, lies beyond it.
        lacking = (self._discretised_mean() - super()._mean())[:, None]
        excess, error = xp.maximum(lacking - end * self._beyond(), 0.0), self.error[:, None]
        negligible = (self._beyond() <= error) & (excess <= 2.0 * error * end)
        to_end = end - xp.minimum(xp.maximum(self._inside(x), -HUGE), end)
        tail = xp.where(negligible, 0.0, excess + self._beyond() * to_end)
        return xp.where(x < math.inf, super()._stop_loss(x) + tail, 0.0)

    def _discretised_mean(self) -> Array:
        backend = self._backend
        excess = self._severity._split_moment(backend, self._end(), 1)[1][:, 0]
        return _times(backend, self._count._moments(backend)[0], self._capped_claim + excess)

    def _tail_level(self, p: Array) -> Array:
        return self._backend.xp.maximum(1.0 - p - self._beyond(), 0.0)

    def _quantile(self, p: Array) -> Array:
        self._refuse(1.0 - p < self._beyond() - self.error[:, None], "the quantile")
        quantile = super()._quantile(p)
        self._check_rounding()
        if self._is_rough:
            self._check_near_zero("a quantile", quantile, p > self._no_loss())
        return quantile

    def _no_loss(self) -> Array:
        positive = self._severity._sf(self._backend, self._backend.full((1, 1), 0.0))
        return self._count._generating(self._backend, -positive)

    def _check_resolution(self, x: Array) -> None:
        self._check_rounding()
        if self._is_rough:
            backend, xp = self._backend, self._backend.xp
            point = xp.maximum(self._points_up_to(x) - 1.0, 0.0)
            mass = look_up(backend, self.probabilities, point)
            moved = mass - xp.where(point == 0.0, self._no_loss(), 0.0)
            self._check_near_zero("x", x, (x > 0.0) & (moved > _HEAVY_POINT))

    def _check_near_zero(self, what: str, x: Array, matters: Array) -> None:
        if bool(self._backend.xp.any(matters & (x < _FEW_STEPS * self._step[:, None]))):
            warn(
                f"{what} lies within {_FEW_STEPS} steps of zero on a grid that was chosen for the "
                "far tail, so the answer has few digits; give a smaller step, and points"
            )

    def _check_rounding(self) -> None:
        """Warn if the small bias of rounding each claim adds up to more than the law's width."""
        if not self._is_rounded:
            return
        backend, xp = self._backend, self._backend.xp
        claims, count_variance = self._count._moments(backend)
        # Claims are capped at the grid's end, where they have moments whatever their tail.
        first, second = (self._severity._split_moment(backend, self._end(), n)[0] for n in (1, 2))
        first, second = first[:, 0], second[:, 0]
        variance = claims * xp.maximum(second - first * first, 0.0) + count_variance * first * first
        shift = claims * xp.abs(self._capped_claim - first)
        if bool(xp.any(shift > xp.sqrt(variance) + self._step)):
            warn(
                "rounding the claims to this step moves their sum by more than its standard "
                "deviation; use a smaller step, or discretisation='mean-preserving'"
            )

    def _mean(self) -> Array:
        claims, _ = self._count._moments(self._backend)
        return _times(self._backend, claims, self._severity._moment(self._backend, 1))

    def _std(self) -> Array:
        backend, xp = self._backend, self._backend.xp
        claims, count_variance = self._count._moments(backend)
        first, second = (self._severity._moment(backend, order) for order in (1, 2))
        square = xp.where(second < HUGE, first, 0.0) ** 2
        variance = _times(backend, claims, xp.maximum(second - square, 0.0))
        return xp.sqrt(variance + count_variance * square)


def _times(backend: Backend, claims: Array, moment: Array) -> Array:
    """Multiply by a claim's moment; with no claims, even an infinite one gives zero."""
    xp, infinite = backend.xp, moment >= HUGE
    return xp.where(infinite & (claims > 0.0), math.inf, claims * xp.where(infinite, 0.0, moment))


class Compound(Value):
    """A compound law as a model, to save or to sweep. Its keywords are those of `compound`."""

    count: Count = declare(COUNT)
    severity: Given[Severity] = declare(SEVERITY)
    step: Array = declare(_STEP, default=None)
    points: int | None = declare(Whole(1, MAX_POINTS), default=None)
    method: str = declare(METHOD, default="fft")
    discretisation: str | None = declare(DISCRETISATION, default=None)
    tolerance: float = declare(TOLERANCE, default=1e-10)

    def loss(self) -> CompoundDistribution:
        """Return the distribution of the sum, of shape ``batch``."""
        backend, step, points, exact = current_backend(), self.step, self.points, False
        if step is None or points is None:
            step, points, exact = choose_grid(
                backend, self.count, self.severity, step, points, self.method
            )
        is_rough = self.step is None and not exact
        discretisation = self.discretisation or ("mean-preserving" if is_rough else "mid-point")
        law, error, beyond, claim = self._on_grid(backend, step, points, discretisation)
        # The grid was chosen for the law itself, and rounding many claims up moves it.
        while self.points is None and points < MAX_POINTS and _falls_short(beyond):
            points = min(2 * points, MAX_POINTS)
            law, error, beyond, claim = self._on_grid(backend, step, points, discretisation)
        check_accuracy(backend, error, self.tolerance)
        with backend.activate():
            fields = {
                "error": error,
                "_backend": backend,
                "probabilities": law,
                "_step": backend.asarray(step),
                "mass_beyond": beyond,
                "_count": self.count,
                "_severity": self.severity,
                "_capped_claim": claim,
                "_is_rough": is_rough,
                "_is_rounded": self.step is not None and self.discretisation is None,
            }
        return trusted(CompoundDistribution, fields)

    def _on_grid(
        self, backend: Backend, step: Any, points: int, discretisation: str
    ) -> list[Array]:
        """Return the probabilities, their error, the mass beyond, and a claim's capped mean."""

        def task(backend: Backend, rows: Compound) -> list[Array]:
            xp, step = backend.xp, rows.step
            tails = discretised(backend, rows.severity, discretisation, step, points)
            law, error = random_sum(backend, rows.count, tails, self.method, self.tolerance)
            beyond = xp.maximum(1.0 - xp.sum(law, axis=1), 0.0)
            return [law, error, beyond, step * xp.sum(tails, axis=1)]

        settled = self if step is self.step else trusted(Compound, vars(self) | {"step": step})
        shapes = [(points,), (), (), ()]
        return map_batch(backend, task, [settled], shapes, BYTES_PER_POINT * points)


def _falls_short(beyond: Array) -> bool:
    return bool((to_numpy(beyond) > _SERVED_TAIL).any())


def compound(
    count: Count,
    severity: Any,
    *,
    step: Any = None,
    points: int | None = None,
    method: str = "fft",
    discretisation: str | None = None,
    tolerance: float = 1e-10,
) -> CompoundDistribution:
    """Return the law of the sum of a random number of independent claims.

    Parameters
    ----------
    count : claim count
        Such as `Poisson`.
    severity : severity or frozen scipy.stats law
        Such as `Lognormal`. The batch axes of both laws and of `step` broadcast.
    step : float or array_like, shape ``batch``, optional
        The distance between the points of the lattice, in the severity's unit.
    points : int, optional
        Up to 2**24. Whichever of `step` and `points` is missing is chosen to serve quantiles up
        to 99.99%.
    method : {"fft", "panjer"}, default "fft"
    discretisation : {"mid-point", "left", "right", "mean-preserving"}, optional
        A claim goes to the nearest point, is rounded down, is rounded up, or is shared between
        two points. By default mid-point with a given `step`, and mean-preserving otherwise.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability of the discretised law.

    Returns
    -------
    CompoundDistribution
        Of shape ``batch``.
    """
    return Compound(
        count=count,
        severity=severity,
        step=step,
        points=points,
        method=method,
        discretisation=discretisation,
        tolerance=tolerance,
    ).loss()
