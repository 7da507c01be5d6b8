"""The bivariate normal distribution function, by Owen's T function, for any correlation."""

import math

import numpy as np

from gpuloss.numerics.panels import gauss_rule
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels import normal_cdf

_ORDER = 14
_OFF_ZERO = 1e-30


def bivariate_normal(backend: Backend, h: Array, k: Array, rho: Array, rest: Array) -> Array:
    """Return P(X ≤ h, Y ≤ k) to 1e-15, for the correlation `rho` ≥ 0; the arrays broadcast.

    `rest` is ``sqrt(1 - rho**2)``, which the caller knows to more digits, and is not zero.
    """
    xp = backend.xp
    h, k = (xp.where(xp.abs(x) < _OFF_ZERO, _OFF_ZERO, x) for x in xp.broadcast_arrays(h, k))
    tilt = rest / (1.0 + rho)
    halves = (normal_cdf(backend, h) + normal_cdf(backend, k)) / 2.0
    wedges = (_owens_t(backend, x, (y - x) / (rest * x) + tilt) for x, y in ((h, k), (k, h)))
    return halves - sum(wedges) - 0.5 * xp.astype(h * k < 0.0, xp.float64)


def _owens_t(backend: Backend, h: Array, a: Array) -> Array:
    """Return T(h, a). A slope above 1 is turned into its reciprocal, for a smooth integrand."""
    xp = backend.xp
    h, slope = xp.abs(h), xp.abs(a)
    steep = xp.maximum(slope, 1.0)
    far, gentle = xp.minimum(h * steep, 40.0), xp.where(slope > 1.0, 1.0 / steep, slope)
    exponent, integral = -0.5 * xp.minimum(far * far, 600.0), 0.0
    for node, weight in np.concatenate(gauss_rule(np.array([0.0, 1.0]), _ORDER)).T.tolist():
        radius = 1.0 + (node * gentle) ** 2
        integral = integral + weight * xp.exp(exponent * radius) / radius
    integral = integral * gentle / (2 * math.pi)
    one, other = normal_cdf(backend, -h), normal_cdf(backend, -far)
    return xp.sign(a) * xp.where(
        slope > 1.0, (one + other) / 2.0 - one * other - integral, integral
    )
