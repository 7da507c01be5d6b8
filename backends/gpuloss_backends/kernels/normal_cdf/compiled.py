"""The normal tail as ``exp(-x**2 / 2)`` times a polynomial in ``(|x| - c) / (|x| + c)``.

The map takes the half line to [-1, 1], where Mills's ratio times ``|x| + c`` is smooth.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import jit

_CENTRE = 5.0
_DEGREE = 23
_UNDERFLOW = 40.0


def _fit() -> tuple[float, ...]:
    t = chebyshev.chebpts1(400)
    x = _CENTRE * (1 + t) / (1 - t)
    series = chebyshev.chebfit(t, erfcx(x / math.sqrt(2)) / 2 * (x + _CENTRE), _DEGREE)
    return tuple(chebyshev.cheb2poly(series)[::-1].tolist())


_COEFFICIENTS = _fit()


def run(backend: Backend, x: Array) -> Array:
    """Return the distribution function at `x`."""
    flat = contiguous(backend, x).reshape(-1)
    result = np.empty(flat.size)
    _exponents(flat, result)
    np.exp(result, out=result)  # NumPy's is vectorised, and numba's is not
    _scale(_COEFFICIENTS, flat, result)
    return result.reshape(x.shape)


@jit
def _exponents(x: Array, result: Array) -> None:
    for index in range(x.size):
        size = min(abs(x[index]), _UNDERFLOW)
        result[index] = -0.5 * size * size


@jit
def _scale(coefficients: tuple[float, ...], x: Array, result: Array) -> None:
    for index in range(x.size):
        size = min(abs(x[index]), _UNDERFLOW)
        reciprocal = 1.0 / (size + _CENTRE)
        t = (size - _CENTRE) * reciprocal
        # Two chains, in the even and the odd powers, halve the wait for each result.
        odd = even = 0.0
        for power in range(0, _DEGREE, 2):
            odd = odd * (t * t) + coefficients[power]
            even = even * (t * t) + coefficients[power + 1]
        tail = result[index] * reciprocal * (even + t * odd)
        result[index] = tail if x[index] < 0.0 else 1.0 - tail
