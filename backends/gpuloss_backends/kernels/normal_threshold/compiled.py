"""The size of the point as ``sqrt(e)`` times a polynomial in ``log(e)``.

Here ``exp(-e)`` is the smaller of the two probabilities.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.polynomial import chebyshev
from scipy.special import ndtri_exp

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.lane_math import (
    lane_function,
    log,
    polynomial,
    whole_vectors,
)
from gpuloss_backends.kernels.lanes import VECTOR, WIDTH, fma, jit, load, splat, store, where_less
from gpuloss_backends.kernels.normal_threshold import FARTHEST, RAREST

_EVEN, _DEEPEST = math.log(2), -math.log(RAREST)
_MIDDLE, _HALF_RANGE = math.log(_DEEPEST * _EVEN) / 2, math.log(_DEEPEST / _EVEN) / 2
_DEGREE = 27


def _fit() -> list[float]:
    t = chebyshev.chebpts1(400)
    e = np.exp(_MIDDLE + _HALF_RANGE * t)
    size = -ndtri_exp(-e) / np.sqrt(e)
    series = chebyshev.chebfit(t, size, _DEGREE)
    # The first fit's own rounding is several times that of the data.
    series += chebyshev.chebfit(t, size - chebyshev.chebval(t, series), _DEGREE)
    return chebyshev.cheb2poly(series).tolist()


_scaled_size = polynomial(_fit())
# (1 - exp(-h)) / h, up to h = log 2.
_below_by_h = polynomial((-1) ** n / math.factorial(n + 1) for n in range(16))


@lane_function
def _sqrt(builder: Any, x: Any) -> Any:
    kind, name = ir.FunctionType(VECTOR, [VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


def run(backend: Backend, h: Array) -> Array:
    """Return the points; the package describes them."""
    values = whole_vectors(h.reshape(-1))
    _in_place(values)
    return values[: h.size].reshape(h.shape)


@jit
def _in_place(values: Array) -> None:
    zero, even = splat(0.0), splat(_EVEN)
    for vector in range(values.size // WIDTH):
        h = load(values, vector)
        h = where_less(zero, h, h, zero)  # `log` would take the sign of -0.0 for an exponent
        e = where_less(h, even, zero - log(h * _below_by_h(h)), h)
        t = fma(log(e), splat(1 / _HALF_RANGE), splat(-_MIDDLE / _HALF_RANGE))
        size = where_less(e, splat(_DEEPEST), _sqrt(e) * _scaled_size(t), splat(FARTHEST))
        store(values, vector, where_less(h, even, zero - size, size))
