"""The loss of a Gaussian copula whose names are split without end: its mean given the factor."""

import math

from gpuloss.distribution import Distribution
from gpuloss.domains import Real
from gpuloss.numerics.bivariate_normal import bivariate_normal
from gpuloss.numerics.factor_rule import STEP_SLOPE, FactorRule
from gpuloss.values import declare, trusted
from gpuloss_backends import special
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels import normal_cdf

_EACH_NAME = Real(-math.inf, math.inf, axes=1)
_FARTHEST = 32.0
_HALVINGS = 58
# A loss this near an atom, relatively, counts as on it.
_ON_ATOM = 2e-15
_VARIANCE_TOLERANCE = 1e-15
_NODES_AT_ONCE = 32


class LargePoolDistribution(Distribution):
    """Laws of ``sum(loss * ndtr(offset - slope * z))`` for a normal z; no slope is negative."""

    _offsets: Array = declare(_EACH_NAME)
    _slopes: Array = declare(_EACH_NAME)
    _losses: Array = declare(_EACH_NAME)

    def _row_bytes(self, points: int) -> int:
        return 8 * 20 * self._offsets.shape[-1] * max(points, _NODES_AT_ONCE // 4)

    def _given(self, z: Array) -> Array:
        """Return the loss at the factor values (rows or 1, points); it falls as they rise."""
        x = self._offsets[:, None, :] - self._slopes[:, None, :] * z[:, :, None]
        x = self._backend.xp.minimum(self._backend.xp.maximum(x, -40.0), 40.0)
        return (normal_cdf(self._backend, x) @ self._losses[:, :, None])[:, :, 0]

    def _factor_at(self, x: Array) -> Array:
        """Return the factor value below which the loss exceeds x."""
        backend, xp = self._backend, self._backend.xp
        z = backend.full((self._offsets.shape[0], x.shape[1]), 0.0)
        for halvings in range(1, _HALVINGS + 1):
            exceeds = xp.astype(self._given(z) > x * (1.0 + _ON_ATOM), xp.float64)
            z = z + (2.0 * exceeds - 1.0) * (_FARTHEST * 2.0**-halvings)
        # A loss that only underflows to 0 is still above it.
        is_gradual = (self._slopes < STEP_SLOPE / 2) & (self._thresholds()[0] > -_FARTHEST)
        never_zero = xp.any(is_gradual & (self._losses > 0.0), axis=1, keepdims=True)
        return xp.where((x <= 0.0) & never_zero, _FARTHEST, z)

    def _thresholds(self) -> tuple[Array, Array]:
        """Return the names' thresholds, and the weights of their own noise."""
        rest = 1.0 / self._backend.xp.sqrt(1.0 + self._slopes * self._slopes)
        return self._offsets * rest, rest

    def _cdf(self, x: Array) -> Array:
        return normal_cdf(self._backend, -self._factor_at(x))

    def _sf(self, x: Array) -> Array:
        return normal_cdf(self._backend, self._factor_at(x))

    def _quantile(self, p: Array) -> Array:
        xp, from_normal = self._backend.xp, special.ndtri(self._backend, p)
        return self._given(-xp.minimum(xp.maximum(from_normal, -1e150), 1e150))

    def _stop_loss(self, x: Array) -> Array:
        xp = self._backend.xp
        z, within = self._factor_at(x), xp.minimum(xp.maximum(x, 0.0), 1.0)
        excess = self._mean_below(z) - within * normal_cdf(self._backend, z)
        # The two terms cancel in the far tail, to a rounding of either sign.
        return xp.maximum(excess, 0.0) + xp.maximum(-x, 0.0)

    def _mean_below(self, z: Array) -> Array:
        """Return the mean of the loss on the event that the factor is below z."""
        thresholds, rest = (array[:, None, :] for array in self._thresholds())
        loadings = self._slopes[:, None, :] * rest
        both = bivariate_normal(self._backend, thresholds, z[:, :, None], loadings, rest)
        return (both @ self._losses[:, :, None])[:, :, 0]

    def _mean(self) -> Array:
        return self._backend.xp.vecdot(
            normal_cdf(self._backend, self._thresholds()[0]), self._losses
        )

    def _std(self) -> Array:
        xp, mean = self._backend.xp, self._mean()[:, None]
        offsets, slopes = xp.broadcast_arrays(self._offsets, self._slopes)
        rule = FactorRule(self._backend, offsets, slopes, _VARIANCE_TOLERANCE)
        (nodes, weights), variance = rule.of(slice(None)), 0.0
        for start in range(0, rule.count, _NODES_AT_ONCE):
            block = slice(start, min(start + _NODES_AT_ONCE, rule.count))
            deviations = self._given(nodes[:, block]) - mean
            variance = variance + xp.vecdot(weights[:, block], deviations * deviations)
        return xp.sqrt(variance)


def large_pool(backend: Backend, offsets: Array, slopes: Array, losses: Array) -> Distribution:
    """Wrap arrays with a last axis of names; `offsets` has the whole shape before it."""
    error = backend.full(tuple(offsets.shape[:-1]), 1e-13)
    fields = {"_offsets": offsets, "_slopes": slopes, "_losses": losses}
    return trusted(LargePoolDistribution, {"error": error, "_backend": backend} | fields)
