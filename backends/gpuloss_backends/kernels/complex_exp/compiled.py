"""Sine and cosine by their series, after whole half turns are taken out of the angle."""

import math

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.complex_exp import FLOOR
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import exp, nearest_whole, polynomial
from gpuloss_backends.kernels.lanes import WIDTH, jit, load, splat, store, where_less

# The first part is short, so that its multiples are exact.
_PI_HIGH = float(np.float32(math.pi))
_PI_LOW = (math.pi - _PI_HIGH) + math.sin(math.pi)

# Each is of the squared angle; the sine is divided by the angle.
_cosine, _sine = (
    polynomial([(-1) ** n / math.factorial(2 * n + odd) for n in range(11)]) for odd in (0, 1)
)


def run(backend: Backend, factor: Array, z: Array) -> Array:
    """Return ``exp(factor * z)``."""
    result = np.empty(np.broadcast_shapes(factor.shape, z.shape), np.complex128)
    _fill(result, contiguous(backend, factor), contiguous(backend, z))
    return result


@jit
def _fill(result: Array, factor: Array, z: Array) -> None:
    rows, points = result.shape
    vectors = (points + WIDTH - 1) // WIDTH
    real, imaginary = np.zeros(vectors * WIDTH), np.zeros(vectors * WIDTH)
    floor, two = splat(FLOOR), splat(2.0)
    for row in range(rows):
        scale, given = splat(factor[row % factor.shape[0], 0]), z[row % z.shape[0]]
        for point in range(points):
            real[point], imaginary[point] = given[point].real, given[point].imag
        for vector in range(vectors):
            x, y = scale * load(real, vector), scale * load(imaginary, vector)
            half_turns = nearest_whole(y * splat(1 / math.pi))
            angle = (y - half_turns * splat(_PI_HIGH)) - half_turns * splat(_PI_LOW)
            odd = half_turns - two * nearest_whole(half_turns * splat(0.5))
            size = exp(where_less(x, floor, floor, x)) * (splat(1.0) - two * odd * odd)
            store(real, vector, size * _cosine(angle * angle))
            store(imaginary, vector, size * angle * _sine(angle * angle))
        for point in range(points):
            result[row, point] = complex(real[point], imaginary[point])
