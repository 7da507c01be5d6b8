"""The runs in one pass over the result."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.binomial_runs import FLOOR
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import jit


def run(backend: Backend, firsts: Array, ratios: Array, odds: Array) -> Array:
    """Return the probabilities; the package describes the arguments."""
    laws = np.empty((odds.shape[0], ratios.shape[1] * ratios.shape[2], odds.shape[1]))
    _fill(*[contiguous(backend, array) for array in (firsts, ratios, odds)], laws)
    return laws


@jit
def _fill(firsts: Array, ratios: Array, odds: Array, laws: Array) -> None:
    (rows, runs, length), points = ratios.shape, odds.shape[1]
    powers = np.ones((length, points))
    for row in range(rows):
        for k in range(1, length):
            for point in range(points):
                powers[k, point] = powers[k - 1, point] * odds[row, point]
        for run in range(runs):
            for k in range(length):
                ratio, first, law = (
                    ratios[row, run, k],
                    firsts[row, run],
                    laws[row, run * length + k],
                )
                for point in range(points):
                    law[point] = ratio * powers[k, point] * first[point] + FLOOR
