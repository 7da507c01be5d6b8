"""Weighted sums of the cardinal polynomials of Chebyshev interpolation.

``barycentric_sums(backend, weights, points, knots)`` returns, in the shape (rows, sums, knots),
``sum(weights[row, s, q] * cardinal_j(points[row, q]) for q)``.

weights : (rows or 1, sums, points)
points : (rows, points)
knots : (knots,)
    The extrema of a Chebyshev polynomial, in order, on an interval of a length near 1.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel

# Added to each distance from a knot: on the knot, its own term then drowns the others.
NEAREST = 1e-100


def signs(knots: int) -> np.ndarray:
    """Return the barycentric weights of the knots."""
    found = 1.0 - 2.0 * (np.arange(knots) % 2)
    found[[0, -1]] /= 2
    return found


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    random, knots = np.random.default_rng(0), np.sin(np.linspace(0, np.pi / 2, 101)) ** 2
    points = np.concatenate([random.random((rows, 99)), np.tile(knots[::25], (rows, 1))], axis=1)
    return tuple(map(backend.asarray, (random.random((rows, 11, 103)), points[:, 1:], knots)))


barycentric_sums = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
