"""The map on the array API: all cases and cells at once."""

import math

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_map import (
    BIN,
    CELLS,
    CLEARANCE,
    LARGEST_U,
    LEAST_GROWTH,
    TOGETHER,
    WIDTH_BY_DEVIATION,
    calm,
    growth,
    least_angle,
)

# From this x on a name counts for nothing, and its `calm` does not overflow.
_DECIDED = 1e10


def run(backend: Backend, offsets: Array, slopes: Array, reach: float, digits: float) -> Array:
    """Return the maps; the package describes the arguments."""
    xp, half, sizes = backend.xp, reach / CELLS, backend.xp.abs(slopes)
    offsets = xp.round(offsets / BIN) * BIN
    z = half * backend.arange(1 - CELLS, CELLS, 2)
    # Each cell is taken at its worst: for a name, for the density, and for the map.
    stiffness = backend.full((offsets.shape[0], CELLS), 0.0)
    block = max(1, backend.memory // (128 * CELLS * offsets.shape[0]))
    for first in range(0, offsets.shape[1], block):
        names = slice(first, min(first + block, offsets.shape[1]))
        offset, slope, size = (array[:, names, None] for array in (offsets, slopes, sizes))
        x = xp.minimum(
            xp.maximum(xp.abs(offset - slope * z) - (size * half + BIN / 2), 0.0), _DECIDED
        )
        stiffness += xp.sum(slope * slope * calm(x), axis=1)
    room, usual = digits - 0.5 * (xp.abs(z) - half) ** 2, 1.0 + LEAST_GROWTH * stiffness
    need = (room * usual / xp.max(usual, axis=1, keepdims=True)) ** 2
    need = need / xp.sum(need, axis=1, keepdims=True)
    centre = xp.sum(need * z, axis=1, keepdims=True)
    distance = xp.abs(z - centre)
    variance = xp.sum(need * distance * distance, axis=1, keepdims=True) + half * half
    width = WIDTH_BY_DEVIATION * xp.sqrt(variance)

    steepest = xp.maximum(xp.max(sizes, axis=1, keepdims=True), 1e-3)
    y = xp.minimum(xp.sqrt(2.0 * room / usual), LARGEST_U / steepest)
    y = xp.minimum(y, CLEARANCE * xp.hypot(width, xp.maximum(distance - half, 0.0)))
    far = distance + half
    angle = least_angle(2.0 * y / (xp.hypot(far, y + width) + xp.hypot(far, y - width)))
    exponent = room + 0.5 * y * y * (1.0 + growth(steepest * y) * stiffness)
    step = 2 * math.pi * xp.min(angle / exponent, axis=1, keepdims=True)

    start = xp.asinh((-reach - centre) / width)
    span = xp.asinh((reach - centre) / width) - start
    gaps = xp.ceil((span / step + 1.0) / TOGETHER) * TOGETHER - 1.0
    return xp.concat([centre, width, start, span / gaps, gaps], axis=1)
