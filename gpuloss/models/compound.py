"""Compound laws: the sum of a random number of independent claims."""

import math
from typing import Any

from gpuloss.batch import map_batch
from gpuloss.distribution import LatticeDistribution, check_accuracy
from gpuloss.domains import FRACTION, TOLERANCE, Instance, Real, Whole
from gpuloss.laws.counts import COUNT, Count
from gpuloss.laws.from_scipy import SEVERITY
from gpuloss.laws.severity import HUGE, Severity
from gpuloss.models.compound_grid import MAX_POINTS, choose_grid, discretised
from gpuloss.models.random_sum import BYTES_PER_POINT, METHOD, random_sum
from gpuloss.numerics.discretisation import DISCRETISATION
from gpuloss.values import Value, declare, trusted
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import AccuracyError, warn
from gpuloss_backends.selector import current_backend

_MOMENT = Real(0.0, math.inf)
_STEP = Real(1e-60, 1e125)
# On a grid that we chose, a quantile this few steps from zero is off by half a per cent or more.
_FEW_STEPS = 100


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
    _is_rough: bool = declare(Instance(bool, "true or false"))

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
            end, mass = (
                float(a[min(row, a.shape[0] - 1), 0]) for a in (self._end(), self._beyond())
            )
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
        return self._backend.xp.where(x < math.inf, super()._cdf(self._inside(x)), 1.0)

    def _sf(self, x: Array) -> Array:
        return self._backend.xp.where(
            x < math.inf, super()._sf(self._inside(x)) + self._beyond(), 0.0
        )

    def _stop_loss(self, x: Array) -> Array:
        xp, end = self._backend.xp, self._end()
        # What the discretised law's mean has, and the lattice lacks, lies beyond it.
        claim = self._capped_claim + self._severity._split_moment(self._backend, end, 1)[1][:, 0]
        mean = _times(self._backend, self._count._moments(self._backend)[0], claim)
        lacking = (mean - super()._mean())[:, None]
        excess = xp.maximum(lacking - end * self._beyond(), 0.0)
        negligible = (self._beyond() <= self.error[:, None]) & (
            excess <= 2.0 * self.error[:, None] * end
        )
        to_end = end - xp.minimum(xp.maximum(self._inside(x), -HUGE), end)
        tail = xp.where(negligible, 0.0, excess + self._beyond() * to_end)
        return xp.where(x < math.inf, super()._stop_loss(x) + tail, 0.0)

    def _tail_level(self, p: Array) -> Array:
        return self._backend.xp.maximum(1.0 - p - self._beyond(), 0.0)

    def _quantile(self, p: Array) -> Array:
        xp = self._backend.xp
        self._refuse(1.0 - p < self._beyond() - self.error[:, None], "the quantile")
        quantile = super()._quantile(p)
        if self._is_rough and bool(xp.any(self._is_blurred(p, quantile))):
            warn(
                f"a quantile lies within {_FEW_STEPS} steps of zero on a grid that was chosen for "
                "the far tail, so it has few digits; give a smaller step, and points"
            )
        return quantile

    def _is_blurred(self, p: Array, quantile: Array) -> Array:
        backend = self._backend
        positive = self._severity._sf(backend, backend.full((1, 1), 0.0))
        no_loss = self._count._generating(backend, -positive)
        return (p > no_loss) & (quantile < _FEW_STEPS * self._step[:, None])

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
    """The arguments of `compound`."""

    count: Count = declare(COUNT)
    severity: Severity = declare(SEVERITY)
    step: Array = declare(_STEP, default=None)
    points: int | None = declare(Whole(1, MAX_POINTS), default=None)
    method: str = declare(METHOD, default="fft")
    discretisation: str | None = declare(DISCRETISATION, default=None)
    tolerance: float = declare(TOLERANCE, default=1e-10)

    def distribution(self) -> CompoundDistribution:
        """Compute the law."""
        backend, step, points, is_rough = current_backend(), self.step, self.points, False
        if step is None or points is None:
            grid = choose_grid(backend, self.count, self.severity, step, points, self.method)
            step, points, is_rough = grid.step, grid.points, step is None and not grid.exact
        usual = "mean-preserving" if self.step is None else "mid-point"
        discretisation = self.discretisation or usual

        def task(backend: Backend, rows: Compound) -> list[Array]:
            xp, step = backend.xp, rows.step
            tails = discretised(backend, rows.severity, discretisation, step, points)
            law, error = random_sum(backend, rows.count, tails, self.method, self.tolerance)
            beyond = xp.maximum(1.0 - xp.sum(law, axis=1), 0.0)
            return [law, error, beyond, step * xp.sum(tails, axis=1)]

        settled = trusted(Compound, vars(self) | {"step": step})
        shapes = [(points,), (), (), ()]
        law, error, beyond, claim = map_batch(
            backend, task, [settled], shapes, BYTES_PER_POINT * points
        )
        check_accuracy(backend, error, self.tolerance)
        with backend.activate():
            fields = {"error": error, "_backend": backend, "probabilities": law}
            fields |= {
                "_step": backend.asarray(step),
                "mass_beyond": beyond,
                "_capped_claim": claim,
            }
        laws = {"_count": self.count, "_severity": self.severity, "_is_rough": is_rough}
        return trusted(CompoundDistribution, fields | laws)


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
    ).distribution()
