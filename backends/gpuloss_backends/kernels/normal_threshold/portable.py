"""The backend's own quantile function, of the smaller probability, which has all its digits."""

from gpuloss_backends import special
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.normal_threshold import FARTHEST, RAREST


def run(backend: Backend, h: Array) -> Array:
    """Return the points; the package describes them."""
    xp, exponents = backend.xp, -h
    below, above = -xp.expm1(exponents), xp.exp(exponents)
    smaller = xp.minimum(below, above)
    depth = xp.where(smaller < RAREST, -FARTHEST, special.ndtri(backend, smaller))
    return xp.where(below < above, depth, -depth)
