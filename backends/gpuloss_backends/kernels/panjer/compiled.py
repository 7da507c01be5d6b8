"""Panjer's recursion on the CPU, with 32 consecutive points in the lanes of four vectors.

The terms before a block reach all its points in one pass, and the block's own triangle follows.
"""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import WIDTH, fma, helper, jit, load, scratch, splat, store
from gpuloss_backends.kernels.panjer import LARGE, rescaled

_BLOCK = 4 * WIDTH
# Some term is at least 1, so one below this cannot count; dropping it keeps subnormals away.
_NEGLIGIBLE = 1e-200


def run(
    backend: Backend, a: Array, b: Array, masses: Array, log_first: Array, points: int
) -> Array:
    """Run the recursion; the package describes the arguments."""
    terms, shrinks = np.empty((a.size, points)), np.zeros(a.size)
    _recur(*[contiguous(backend, array) for array in (a, b, masses)], bool(a.any()), terms, shrinks)
    return rescaled(backend, terms, log_first, shrinks)


@jit
def _recur(
    a: Array, b: Array, masses: Array, has_plain: bool, result: Array, shrinks: Array
) -> None:
    support, points = masses.shape[1], result.shape[1]
    # Copy `lane` of the weights starts at that index, so that every load is aligned.
    stride = (support + _BLOCK) // WIDTH + 2
    plain, weighted = scratch(stride * (WIDTH if has_plain else 1)), scratch(stride * WIDTH)
    plain_sums, weighted_sums = scratch(4), scratch(4)
    for row in range(a.size):
        for j in range(1, support):
            plain[j], weighted[j] = a[row] * masses[row, j], b[row] * j * masses[row, j]
        for lane in range(1, WIDTH):
            for vector in range(stride - 1):
                store(weighted, lane * stride + vector, load(weighted[lane:], vector))
                if has_plain:
                    store(plain, lane * stride + vector, load(plain[lane:], vector))
        terms, oldest = result[row], 0
        for start in range(0, points, _BLOCK):
            low = max(oldest, start - support + 1)
            _reach(weighted, stride, terms, low, start, weighted_sums)
            _reach(plain, stride, terms, low if a[row] != 0.0 else start, start, plain_sums)
            for k in range(start, min(start + _BLOCK, points)):
                term = plain_sums[k - start] + weighted_sums[k - start] / k if k else 1.0
                if abs(term) > LARGE:
                    shrinks[row] += 1.0
                    term /= LARGE
                    for earlier in range(oldest, k):
                        shrunk = terms[earlier] / LARGE
                        terms[earlier] = shrunk if abs(shrunk) > _NEGLIGIBLE else 0.0
                    while oldest < k and terms[oldest] == 0.0:
                        oldest += 1
                    for later in range(_BLOCK):
                        plain_sums[later] /= LARGE
                        weighted_sums[later] /= LARGE
                terms[k] = term = term if abs(term) > _NEGLIGIBLE else 0.0
                for j in range(1, start + _BLOCK - k):
                    plain_sums[k - start + j] += plain[j] * term
                    weighted_sums[k - start + j] += weighted[j] * term


@helper
def _reach(weights: Array, stride: int, terms: Array, low: int, start: int, sums: Array) -> None:
    """Put in `sums` what the terms from `low` up to `start` give to the block at `start`."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for lane in range(WIDTH):
        at = lane * stride + (lane == 0)
        for earlier in range(start - (lane or WIDTH), low - 1, -WIDTH):
            term = splat(terms[np.uint64(earlier)])
            s0, s1 = fma(term, load(weights, at), s0), fma(term, load(weights, at + 1), s1)
            s2, s3 = fma(term, load(weights, at + 2), s2), fma(term, load(weights, at + 3), s3)
            at += 1
    store(sums, 0, s0)
    store(sums, 1, s1)
    store(sums, 2, s2)
    store(sums, 3, s3)
