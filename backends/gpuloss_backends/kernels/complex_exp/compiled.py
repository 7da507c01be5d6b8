"""Sine and cosine by their series, after whole half turns are taken out of the angle."""

import math
from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import (
    economised,
    exp,
    load_complex,
    nearest_whole,
    polynomial,
    store_complex,
    whole_vectors,
)
from gpuloss_backends.kernels.lanes import WIDTH, fma, jit, load, scratch, splat, store, where_less

# The first part is short, so that its multiples are exact.
_PI_HIGH = float(np.float32(math.pi))
_PI_LOW = (math.pi - _PI_HIGH) + math.sin(math.pi)
# Short loops over so many vectors stay in the first cache, and overlap in the processor.
_GROUP = 64
# The least exponent. It keeps subnormal numbers, which are slow, out of what follows.
_FLOOR = -300.0


def _series(odd: int) -> Any:
    """Return the cosine, or the sine divided by the angle, as a function of the squared angle."""
    rest = ((-1) ** n / math.factorial(2 * n + odd) for n in range(1, 12))
    return polynomial([1.0, *economised(rest, 0.0, (math.pi / 2) ** 2, 8)])


_cosine, _sine = _series(0), _series(1)


def run(backend: Backend, factor: Array, z: Array) -> Array:
    """Return ``exp(factor * z)``."""
    whole = whole_vectors(z) if z.shape[1] % WIDTH else contiguous(backend, z)
    result = np.empty((max(len(factor), len(z)), whole.shape[1]), np.complex128)
    _fill(result, contiguous(backend, factor), whole)
    return result[:, : z.shape[1]]


@jit
def _fill(result: Array, factor: Array, z: Array) -> None:
    sizes, angles = scratch(_GROUP), scratch(_GROUP)
    floor, two, vectors = splat(_FLOOR), splat(2.0), z.shape[1] // WIDTH
    for row in range(result.shape[0]):
        scale, given = splat(factor[row % factor.shape[0], 0]), row % z.shape[0] * vectors
        for start in range(0, vectors, _GROUP):
            count = min(_GROUP, vectors - start)
            for v in range(count):
                x, y = load_complex(z, given + start + v)
                store(sizes, v, where_less(scale * x, floor, floor, scale * x))
                store(angles, v, scale * y)
            for v in range(count):
                store(sizes, v, exp(load(sizes, v)))
            for v in range(count):
                y = load(angles, v)
                half_turns = nearest_whole(y * splat(1 / math.pi))
                odd = half_turns - two * nearest_whole(half_turns * splat(0.5))
                angle = fma(half_turns, splat(-_PI_LOW), fma(half_turns, splat(-_PI_HIGH), y))
                store(sizes, v, load(sizes, v) * fma(odd, splat(-2.0) * odd, splat(1.0)))
                store(angles, v, angle)
            for v in range(count):
                size, angle = load(sizes, v), load(angles, v)
                x, y = size * _cosine(angle * angle), size * angle * _sine(angle * angle)
                store_complex(result, row * vectors + start + v, x, y)
