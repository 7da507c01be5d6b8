"""The lognormal tail on the CPU; rows that share their points share the logarithms too."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import log
from gpuloss_backends.kernels.lanes import WIDTH, jit, load, splat, store
from gpuloss_backends.kernels.lognormal_tail import TINY
from gpuloss_backends.kernels.normal_cdf.compiled import cdf_in_place


def run(backend: Backend, x: Array, mu: Array, slope: Array, shift: Array) -> Array:
    """Return the tail; the package describes the arguments."""
    rows, points = max(len(x), len(mu), len(slope), len(shift)), x.shape[1]
    # A row's last vector spills into the next row, which is written later, or into this room.
    values, logs = np.empty(rows * points + WIDTH), np.empty(points + WIDTH)
    values[-WIDTH:] = 0.0
    _scores(values, logs, rows, *[contiguous(backend, array) for array in (x, mu, slope, shift)])
    cdf_in_place(values)
    return values[:-WIDTH].reshape(rows, points)


@jit
def _scores(
    values: Array, logs: Array, rows: int, x: Array, mu: Array, slope: Array, shift: Array
) -> None:
    points = x.shape[1]
    vectors = -(-points // WIDTH)
    for row in range(rows):
        if row < x.shape[0]:
            for point in range(points):
                logs[point] = x[row, point] + TINY
            for point in range(points, logs.size):
                logs[point] = 1.0
            for vector in range(vectors):
                store(logs, vector, log(load(logs, vector)))
        centre, factor = splat(mu[row % mu.size]), splat(slope[row % slope.size])
        offset, own = splat(shift[row % shift.size]), values[row * points :]
        for vector in range(vectors):
            store(own, vector, (centre - load(logs, vector)) * factor + offset)
