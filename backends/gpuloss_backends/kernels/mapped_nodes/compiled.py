"""The nodes on the CPU, eight at a time."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import exp
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    as_written,
    fma,
    jit,
    load,
    splat,
    store,
    total,
    where_less,
)

_FIRST_POSITIONS = np.arange(float(WIDTH))


def run(backend: Backend, maps: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights; the package describes the arguments."""
    rule = np.empty((2, len(maps), -(-count // WIDTH) * WIDTH))
    _fill(contiguous(backend, maps), _FIRST_POSITIONS, count, rule)
    return rule[0, :, :count], rule[1, :, :count]


@jit
def _fill(maps: Array, positions: Array, count: int, rule: Array) -> None:
    as_written()
    zero, half = splat(0.0), splat(0.5)
    for case in range(len(maps)):
        centre, width = splat(maps[case, 0]), splat(maps[case, 1])
        start, step, gaps = splat(maps[case, 2]), splat(maps[case, 3]), splat(maps[case, 4])
        nodes, weights, added = rule[0, case], rule[1, case], zero
        for vector in range(nodes.size // WIDTH):
            position = load(positions, 0) + splat(vector * WIDTH)
            rising = half * exp(fma(step, where_less(gaps, position, gaps, position), start))
            falling = splat(0.25) / rising
            z = fma(width, rising - falling, centre)
            weight = where_less(gaps, position, zero, (rising + falling) * exp(zero - half * z * z))
            store(nodes, vector, z)
            store(weights, vector, weight)
            added = added + where_less(position, splat(count), weight, zero)
        for vector in range(nodes.size // WIDTH):
            store(weights, vector, load(weights, vector) / splat(total(added)))
