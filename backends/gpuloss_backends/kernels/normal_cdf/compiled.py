"""The normal tail as ``exp(-x**2 / 2)`` times a polynomial in ``(|x| - c) / (|x| + c)``.

The map takes the half line to [-1, 1], where Mills's ratio times ``|x| + c`` is smooth.
"""

import math

from numpy.polynomial import chebyshev
from scipy.special import erfcx

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.lane_math import exp, polynomial, whole_vectors
from gpuloss_backends.kernels.lanes import WIDTH, Lanes, helper, jit, load, splat, store, where_less

_CENTRE = 5.0
_DEGREE = 23
# The tail beyond is below 1e-299, and is given as 0.
_FARTHEST = 37.0


def _fit() -> list[float]:
    t = chebyshev.chebpts1(400)
    x = _CENTRE * (1 + t) / (1 - t)
    series = chebyshev.chebfit(t, erfcx(x / math.sqrt(2)) / 2 * (x + _CENTRE), _DEGREE)
    return chebyshev.cheb2poly(series).tolist()


_scaled_ratio = polynomial(_fit())


def run(backend: Backend, x: Array) -> Array:
    """Return the distribution function at `x`."""
    values = whole_vectors(x.reshape(-1))
    cdf_in_place(values)
    return values[: x.size].reshape(x.shape)


@helper
def tail_and_bell(size: Lanes) -> tuple[Lanes, Lanes]:
    """Return the probability above `size`, which is not negative, and ``exp(-size**2 / 2)``."""
    centre, bell = splat(_CENTRE), exp(splat(-0.5) * size * size)
    reciprocal = splat(1.0) / (size + centre)
    ratio = reciprocal * _scaled_ratio((size - centre) * reciprocal)
    return where_less(splat(_FARTHEST), size, splat(0.0), ratio * bell), bell


@jit
def cdf_in_place(values: Array) -> None:
    """Replace the whole vectors of `values` by the distribution function at them."""
    zero, one = splat(0.0), splat(1.0)
    for vector in range(values.size // WIDTH):
        x = load(values, vector)
        tail, _ = tail_and_bell(where_less(x, zero, zero - x, x))
        store(values, vector, where_less(x, zero, tail, one - tail))
