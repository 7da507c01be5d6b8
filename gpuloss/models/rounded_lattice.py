"""The loss of a pool whose names were rounded, up or down at random, to a lattice.

The rounding keeps each name's mean, and adds noise of at most half a step's deviation for each
default. Only the probability within that noise of a point can be counted on its wrong side.
"""

import math
from typing import Any

import numpy as np

from gpuloss.distribution import LatticeDistribution, lattice
from gpuloss.domains import FRACTION, TOLERANCE, Real
from gpuloss.lookup import look_up, sums_before
from gpuloss.numerics.common_unit import Lattice
from gpuloss.values import declare, trusted
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import MarkedWarning, warn

# The noise is taken to reach this many of its largest deviations.
_REACH = 3.0


def noise_in_steps(grid: Lattice, levels: int) -> np.ndarray:
    """Return a bound (rows, levels) on the deviation of the noise in a sum at each level."""
    ordered = np.sort(np.where(grid.sizes % 1 > 0, np.floor(grid.sizes), np.inf), axis=1)
    # A sum holds the most rounded names if it is made of the smallest.
    needed = np.minimum(np.cumsum(ordered, axis=1), levels).astype(np.int64)
    rows = np.arange(len(needed))[:, None] * (levels + 1)
    joining = np.bincount((needed + rows).ravel(), minlength=rows.size * (levels + 1))
    return np.sqrt(joining.reshape(-1, levels + 1)[:, :levels].cumsum(axis=1)) / 2


def misplaced(backend: Backend, law: Array, noise: Array) -> Array:
    """Estimate the error of a probability of laws (rows, times, levels), as (rows, times)."""
    xp, (rows, times, levels) = backend.xp, law.shape
    each = xp.reshape(xp.broadcast_to(noise[:, None, :], law.shape), (-1, levels))
    near = _within_reach(backend, xp.reshape(law, (-1, levels)), each)
    return xp.reshape(xp.max(near, axis=1), (rows, times))


def _within_reach(backend: Backend, law: Array, noise: Array) -> Array:
    """Return the probability (rows, levels) that lies within the noise of each level."""
    xp, levels, before = backend.xp, law.shape[1], sums_before(backend, law)
    level, reach = backend.arange(0, levels), xp.ceil(_REACH * noise)
    low = look_up(backend, before, xp.maximum(level - reach, 0.0))
    high = look_up(backend, before, xp.minimum(level + reach + 1.0, float(levels)))
    return xp.where(reach > 0.0, high - low, 0.0)


class RoundedLattice(LatticeDistribution):
    """Lattice laws whose `error` includes the probability that rounding may have misplaced."""

    _unrounded_error: Array = declare(FRACTION)
    _noise: Array = declare(Real(0.0, math.inf, axes=1))
    _tolerance: float = declare(TOLERANCE)

    def cdf(self, x: Any) -> Array:
        """Return P(X ≤ x), with a warning if much probability lies within the noise of x."""
        self._check_points(x)
        return super().cdf(x)

    def sf(self, x: Any) -> Array:
        """Return P(X > x), with a warning if much probability lies within the noise of x."""
        self._check_points(x)
        return super().sf(x)

    def as_rounded(self) -> LatticeDistribution:
        """Return the laws of the rounded losses, whose `error` leaves the rounding out."""
        return lattice(self._backend, self.probabilities, self._step, self._unrounded_error)

    def _check_points(self, x: Any) -> None:
        doubt = self._query(type(self)._in_doubt, Real(-math.inf, math.inf).check("x", x))
        with self._backend.activate():
            worst = float(self._backend.xp.max(doubt)) if doubt.size else 0.0
        if worst > self._tolerance:
            warn(
                "the names' losses have no common unit, so they were rounded to a lattice, and up "
                f"to {worst:.1e} of probability may lie on the wrong side of x; raise points or "
                "tolerance, or round the recoveries and notionals",
                MarkedWarning,
            )

    def _in_doubt(self, x: Array) -> Array:
        backend, count = self._backend, self._points_up_to(x)
        xp, last = backend.xp, self.probabilities.shape[-1] - 1.0
        near = _within_reach(backend, self.probabilities, self._noise)
        is_inside = (x >= 0.0) & (x < (last + 1.0) * self._step[:, None])
        return xp.where(is_inside, look_up(backend, near, xp.maximum(count - 1.0, 0.0)), 0.0)

    def _resolvable(self, levels: Any) -> Any:
        # Rounding moves a quantile by a few steps, however thin the tail.
        return self.as_rounded()._resolvable(levels)

    def _layer_error(self, attach: Array, detach: Array) -> Array:
        xp, step = self._backend.xp, self._step[..., None]
        deviation, points = self._noise * step, step * self._counts()

        def at_kink(kink: Array) -> Array:
            distance = xp.abs(points - kink[:, None]) / xp.maximum(deviation, 1e-100)
            blur = deviation * xp.exp(-0.5 * xp.minimum(distance, 30.0) ** 2)
            return xp.where(kink[:, None] > 0.0, blur, 0.0)

        # Noise raises the stop loss at both ends, so the two errors can only offset each other.
        blur = xp.maximum(at_kink(attach), at_kink(detach)) / (detach - attach)[:, None]
        return self._unrounded_error + xp.max(
            blur @ xp.matrix_transpose(self.probabilities), axis=1
        )


def rounded(
    law: LatticeDistribution, noise: Array, misplacement: Array, tolerance: float
) -> RoundedLattice:
    """Return `law` with the errors of rounding; `noise` broadcasts against its probabilities."""
    fields = {"error": law.error + misplacement, "_unrounded_error": law.error, "_noise": noise}
    return trusted(RoundedLattice, vars(law) | fields | {"_tolerance": float(tolerance)})
