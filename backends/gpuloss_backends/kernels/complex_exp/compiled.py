"""Sine and cosine by their series, after whole half turns are taken out of the angle."""

import math
from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.complex_exp import FLOOR
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import economised, exp, nearest_whole, polynomial
from gpuloss_backends.kernels.lanes import WIDTH, jit, load, scratch, splat, store, where_less

# The first part is short, so that its multiples are exact.
_PI_HIGH = float(np.float32(math.pi))
_PI_LOW = (math.pi - _PI_HIGH) + math.sin(math.pi)
# Short loops over so many vectors stay in the first cache, and overlap in the processor.
_GROUP = 64


def _series(odd: int) -> Any:
    """Return the cosine, or the sine divided by the angle, as a function of the squared angle."""
    rest = ((-1) ** n / math.factorial(2 * n + odd) for n in range(1, 12))
    return polynomial([1.0, *economised(rest, 0.0, (math.pi / 2) ** 2, 8)])


_cosine, _sine = _series(0), _series(1)


def run(backend: Backend, factor: Array, z: Array) -> Array:
    """Return ``exp(factor * z)``."""
    result = np.empty((max(len(factor), len(z)), z.shape[1]), np.complex128)
    _fill(result, contiguous(backend, factor), contiguous(backend, z))
    return result


@jit
def _fill(result: Array, factor: Array, z: Array) -> None:
    real, imaginary = scratch(_GROUP), scratch(_GROUP)
    floor, two = splat(FLOOR), splat(2.0)
    for row in range(result.shape[0]):
        scale = splat(factor[row % factor.shape[0], 0])
        for start in range(0, result.shape[1], _GROUP * WIDTH):
            given = z[row % z.shape[0], start : start + _GROUP * WIDTH]
            own, vectors = result[row, start:], -(-given.size // WIDTH)
            for point in range(given.size):
                real[point], imaginary[point] = given[point].real, given[point].imag
            for v in range(vectors):
                x = scale * load(real, v)
                store(real, v, exp(where_less(x, floor, floor, x)))
            for v in range(vectors):
                y = scale * load(imaginary, v)
                half_turns = nearest_whole(y * splat(1 / math.pi))
                odd = half_turns - two * nearest_whole(half_turns * splat(0.5))
                angle = (y - half_turns * splat(_PI_HIGH)) - half_turns * splat(_PI_LOW)
                store(real, v, load(real, v) * (splat(1.0) - two * odd * odd))
                store(imaginary, v, angle)
            for v in range(vectors):
                size, angle = load(real, v), load(imaginary, v)
                store(real, v, size * _cosine(angle * angle))
                store(imaginary, v, size * angle * _sine(angle * angle))
            for point in range(given.size):
                own[point] = complex(real[point], imaginary[point])
