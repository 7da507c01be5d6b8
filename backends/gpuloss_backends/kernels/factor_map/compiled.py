"""The map on the CPU: a case at a time, with its cells in the lanes while it takes in the names."""

import math

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_map import (
    CALM_RATE,
    CELLS,
    CLEARANCE,
    LARGEST_U,
    LEAST_GROWTH,
    TOGETHER,
    WIDTH_BY_DEVIATION,
    growth,
    least_angle,
)
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    as_written,
    fma,
    helper,
    jit,
    load,
    splat,
    store,
    where_less,
)

_RATE = CALM_RATE / 4
_growth, _least_angle = helper(growth), helper(least_angle)


def run(backend: Backend, offsets: Array, slopes: Array, reach: float, digits: float) -> Array:
    """Return the maps; the package describes the arguments."""
    maps, cells = np.empty((offsets.shape[0], 5)), np.empty((3, CELLS))
    _fit(contiguous(backend, offsets), contiguous(backend, slopes), reach, digits, cells, maps)
    return maps


@jit
def _fit(
    offsets: Array, slopes: Array, reach: float, digits: float, cells: Array, maps: Array
) -> None:
    as_written()
    half, z, room, stiffness = reach / CELLS, cells[0], cells[1], cells[2]
    for cell in range(CELLS):
        z[cell] = half * (2 * cell + 1 - CELLS)
        room[cell] = digits - 0.5 * (abs(z[cell]) - half) * (abs(z[cell]) - half)
    for case in range(offsets.shape[0]):
        _add_up_stiffness(offsets[case], slopes[case], z, half, stiffness)
        steepest, stiffest = 1e-3, 0.0
        for slope in slopes[case]:
            steepest = max(steepest, abs(slope))
        for cell in range(CELLS):
            stiffest = max(stiffest, stiffness[cell])
        needs = first = second = 0.0
        for cell in range(CELLS):
            root = room[cell] * (1 + LEAST_GROWTH * stiffness[cell]) / (1 + stiffest)
            needs += root * root
            first += root * root * z[cell]
            second += root * root * z[cell] * z[cell]
        centre = first / needs
        width = WIDTH_BY_DEVIATION * math.sqrt(second / needs - centre * centre + half * half)

        step = np.inf
        for cell in range(CELLS):
            near, far = max(abs(z[cell] - centre) - half, 0.0), abs(z[cell] - centre) + half
            y = math.sqrt(2 * room[cell] / (1 + LEAST_GROWTH * stiffness[cell]))
            y = min(min(y, LARGEST_U / steepest), CLEARANCE * _hypot(width, near))
            angle = _least_angle(2 * y / (_hypot(far, y + width) + _hypot(far, y - width)))
            exponent = room[cell] + 0.5 * y * y * (1 + _growth(steepest * y) * stiffness[cell])
            step = min(step, 2 * math.pi * angle / exponent)

        start = math.asinh((-reach - centre) / width)
        span = math.asinh((reach - centre) / width) - start
        gaps = np.ceil((span / step + 1) / TOGETHER) * TOGETHER - 1
        maps[case, 0], maps[case, 1], maps[case, 2] = centre, width, start
        maps[case, 3], maps[case, 4] = span / gaps, gaps


@helper
def _add_up_stiffness(offsets: Array, slopes: Array, z: Array, half: float, sums: Array) -> None:
    """Do what `calm` does in lanes; a root that overflows gives 0."""
    zero, one = splat(0.0), splat(1.0)
    for vector in range(CELLS // WIDTH):
        own, stiffness = load(z, vector), zero
        for name in range(offsets.size):
            slope = slopes[name]
            x, slack = fma(splat(-slope), own, splat(offsets[name])), splat(abs(slope) * half)
            # What is left of x beyond the slack, on either side.
            inside = where_less(x, slack, x, slack)
            x = x - where_less(inside, zero - slack, zero - slack, inside)
            root = fma(x * x, fma(x * x, splat(_RATE * _RATE / 2), splat(_RATE)), one)
            stiffness = stiffness + splat(slope * slope) / ((root * root) * (root * root))
        store(sums, vector, stiffness)


@helper
def _hypot(a: float, b: float) -> float:
    """The library's guards against overflow, at several times the cost."""
    return math.sqrt(a * a + b * b)
