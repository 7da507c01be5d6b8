"""The barycentric formula on the CPU: the terms of a few points stay in the cache for all sums."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.barycentric import NEAREST, signs
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import WIDTH, fma, jit, load, scratch, splat, store

_POINTS = 8


def run(backend: Backend, weights: Array, points: Array, knots: Array) -> Array:
    """Return the sums; the package describes the arguments."""
    # Whole vectors: the spare knots lie far away and have no weight.
    spare = -knots.size % WIDTH
    padded = np.append(knots, [1e6] * spare), np.append(signs(knots.size), [0.0] * spare)
    sums = np.empty((points.shape[0], weights.shape[1], knots.size))
    _sum(contiguous(backend, weights), contiguous(backend, points), *padded, sums)
    return sums


@jit
def _sum(weights: Array, points: Array, knots: Array, numerators: Array, sums: Array) -> None:
    vectors, (rows, count), size = knots.size // WIDTH, points.shape, sums.shape[2]
    terms, totals = scratch(_POINTS * vectors), scratch(weights.shape[1] * vectors)
    places, tops, lanes = scratch(vectors), scratch(vectors), scratch(1)
    scales, w = np.empty(_POINTS), np.empty(_POINTS)
    for j in range(knots.size):
        places[j], tops[j] = knots[j], numerators[j]
    for row in range(rows):
        own = weights[row % weights.shape[0]]
        totals[:] = 0.0
        for start in range(0, count, _POINTS):
            for p in range(_POINTS):
                point, total = splat(points[row, min(start + p, count - 1)]), splat(0.0)
                for v in range(vectors):
                    term = load(tops, v) / (point - load(places, v) + splat(NEAREST))
                    store(terms, v * _POINTS + p, term)
                    total = total + term
                store(lanes, 0, total)
                scales[p] = 1.0 / lanes[:WIDTH].sum() if start + p < count else 0.0
            for s in range(own.shape[0]):
                for p in range(_POINTS):
                    w[p] = own[s, min(start + p, count - 1)] * scales[p]
                w0, w1, w2, w3 = splat(w[0]), splat(w[1]), splat(w[2]), splat(w[3])
                w4, w5, w6, w7 = splat(w[4]), splat(w[5]), splat(w[6]), splat(w[7])
                for v in range(vectors):
                    at = v * _POINTS
                    one = fma(w0, load(terms, at), load(totals, s * vectors + v))
                    two = fma(w1, load(terms, at + 1), w2 * load(terms, at + 2))
                    one = fma(w3, load(terms, at + 3), fma(w4, load(terms, at + 4), one))
                    two = fma(w5, load(terms, at + 5), fma(w6, load(terms, at + 6), two))
                    store(totals, s * vectors + v, fma(w7, load(terms, at + 7), one) + two)
        for s in range(own.shape[0]):
            for j in range(size):
                sums[row, s, j] = totals[s * knots.size + j]
