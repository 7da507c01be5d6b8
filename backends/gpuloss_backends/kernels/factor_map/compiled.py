"""The map on the CPU: a case at a time, with its cells in the lanes while it takes in the names."""

import math

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_map import (
    BIN,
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
_SLOTS = 64
_growth, _least_angle = helper(growth), helper(least_angle)


def run(backend: Backend, offsets: Array, slopes: Array, reach: float, digits: float) -> Array:
    """Return the maps; the package describes the arguments."""
    maps, cells = np.empty((offsets.shape[0], 5)), np.empty((3, CELLS))
    kinds = np.empty((offsets.shape[1], 3))
    _fit(
        contiguous(backend, offsets), contiguous(backend, slopes), reach, digits, cells, kinds, maps
    )
    return maps


@jit
def _fit(
    offsets: Array,
    slopes: Array,
    reach: float,
    digits: float,
    cells: Array,
    kinds: Array,
    maps: Array,
) -> None:
    as_written()
    half, z, room, stiffness = reach / CELLS, cells[0], cells[1], cells[2]
    for cell in range(CELLS):
        z[cell] = half * (2 * cell + 1 - CELLS)
        room[cell] = digits - 0.5 * (abs(z[cell]) - half) * (abs(z[cell]) - half)
    latest = np.empty(_SLOTS, np.int64)
    for case in range(offsets.shape[0]):
        count = _sort_into_kinds(offsets[case], slopes[case], latest, kinds)
        _add_up_stiffness(kinds, count, z, half, stiffness)
        steepest, stiffest = 1e-3, 0.0
        for kind in range(count):
            steepest = max(steepest, abs(kinds[kind, 1]))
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
def _sort_into_kinds(offsets: Array, slopes: Array, latest: Array, kinds: Array) -> int:
    """Fill rows of `kinds` with a rounded offset, a slope and a number of names; return how many.

    A name joins the `latest` kind of about its offset if that is its own, or else starts another.
    """
    as_written()
    count = 0
    for slot in range(_SLOTS):
        latest[slot] = 0
    for name in range(offsets.size):
        bins, slope = np.rint(offsets[name] / BIN), slopes[name]
        own = np.uint64(int(bins) % _SLOTS if abs(bins) < 1e9 else 0)
        kind = np.uint64(latest[own])
        if count > 0 and kinds[kind, 0] == bins * BIN and kinds[kind, 1] == slope:
            kinds[kind, 2] += 1.0
        else:
            kinds[count, 0], kinds[count, 1], kinds[count, 2] = bins * BIN, slope, 1.0
            latest[own], count = count, count + 1
    return count


@helper
def _add_up_stiffness(kinds: Array, count: int, z: Array, half: float, sums: Array) -> None:
    """Do what `calm` does in lanes; a root that overflows gives 0."""
    zero, one = splat(0.0), splat(1.0)
    for vector in range(CELLS // WIDTH):
        own, stiffness = load(z, vector), zero
        for kind in range(count):
            offset, slope, names = kinds[kind, 0], kinds[kind, 1], kinds[kind, 2]
            x, slack = fma(splat(-slope), own, splat(offset)), splat(abs(slope) * half + BIN / 2)
            # What is left of x beyond the slack, on either side.
            inside = where_less(x, slack, x, slack)
            x = x - where_less(inside, zero - slack, zero - slack, inside)
            root = fma(x * x, fma(x * x, splat(_RATE * _RATE / 2), splat(_RATE)), one)
            stiffness = stiffness + splat(names * slope * slope) / ((root * root) * (root * root))
        store(sums, vector, stiffness)


@helper
def _hypot(a: float, b: float) -> float:
    """The library's guards against overflow, at several times the cost."""
    return math.sqrt(a * a + b * b)
