"""The names' conditional probabilities at eight nodes, for compiled code.

Most pools have one slope, and offsets that lie close together. A Taylor series about each of a few
centres then serves all names near it, at a quarter of the cost of the normal law itself.
"""

import math

import numpy as np

from gpuloss_backends.backend import Array
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    Lanes,
    as_written,
    fma,
    helper,
    load,
    splat,
    store,
    total,
    where_less,
)
from gpuloss_backends.kernels.normal_cdf.compiled import tail_and_bell

_CERTAIN = 10.0
# Within half this spacing, the terms left out of a series are below 1e-16.
_SPACING, _DEGREE = 0.25, 11
_SERIES = _DEGREE + 2
_SLOTS = 64

SERIES_VECTORS = _SLOTS * _SERIES
"""The room that `fill_odds_by_series` needs."""


@helper
def fill_odds(odds: Array, offsets: Array, slopes: Array, z: Lanes) -> None:
    """Put each name's probabilities of survival and of default at `z` in two vectors."""
    zero, one, certain = splat(0.0), splat(1.0), splat(_CERTAIN)
    middle = total(z) / WIDTH
    spread = np.sqrt(total((z - splat(middle)) * (z - splat(middle))))
    for name in range(offsets.size):
        x = splat(offsets[name]) - splat(slopes[name]) * z
        size = where_less(x, zero, zero - x, x)
        tail = zero
        # At a high correlation most names are decided at all eight nodes.
        if abs(offsets[name] - slopes[name] * middle) - abs(slopes[name]) * spread < _CERTAIN:
            tail = where_less(size, certain, tail_and_bell(size)[0], zero)
        store(odds, 2 * name, where_less(x, zero, one - tail, tail))
        store(odds, 2 * name + 1, where_less(x, zero, tail, one - tail))


@helper
def share_centres(offsets: Array, slopes: Array, centres: Array, owners: Array) -> int:
    """Give each name a centre, and return their number, or 0 if too few names would share one.

    `centres` gets a row of offsets and a row of slopes, and `owners` each name's place in them.
    """
    as_written()
    count, most = 0, min(_SLOTS, offsets.size // 3)
    for name in range(offsets.size):
        centre, own = np.rint(offsets[name] / _SPACING) * _SPACING, count
        # In a sorted pool, the latest centre is the one.
        for other in range(count - 1, -1, -1):
            if centres[0, other] == centre and centres[1, other] == slopes[name]:
                own = other
                break
        if own == most:
            return 0
        centres[0, own], centres[1, own], owners[name] = centre, slopes[name], own
        count = max(count, own + 1)
    return count


@helper
def fill_odds_by_series(
    odds: Array, offsets: Array, centres: Array, count: int, owners: Array, series: Array, z: Lanes
) -> None:
    """Do what `fill_odds` does, after `share_centres` has found `count` centres."""
    zero, one, certain = splat(0.0), splat(1.0), splat(_CERTAIN)
    for centre in range(count):
        x, at = splat(centres[0, centre]) - splat(centres[1, centre]) * z, centre * _SERIES
        size = where_less(x, zero, zero - x, x)
        tail, bell = tail_and_bell(size)
        tail, bell = where_less(size, certain, tail, zero), where_less(size, certain, bell, zero)
        store(series, at, where_less(x, zero, one - tail, tail))
        store(series, at + 1, where_less(x, zero, tail, one - tail))
        # The derivatives of the bell follow the recurrence of Hermite's polynomials.
        before, scale, x = zero, 1 / math.sqrt(2 * math.pi), zero - x
        for k in range(1, _DEGREE + 1):
            store(series, at + 1 + k, splat(scale) * bell)
            before, bell, scale = bell, fma(x, bell, splat(1.0 - k) * before), scale / (k + 1)
    for name in range(offsets.size):
        own = np.uint64(owners[name])
        at, shift = owners[name] * _SERIES, splat(offsets[name] - centres[0, own])
        square, odd, even = (
            shift * shift,
            load(series, at + 1 + _DEGREE),
            load(series, at + _DEGREE),
        )
        for k in range(_DEGREE - 2, 1, -2):
            odd = fma(odd, square, load(series, at + 1 + k))
            even = fma(even, square, load(series, at + k))
        rise = shift * fma(even, shift, fma(odd, square, load(series, at + 2)))
        store(odds, 2 * name, load(series, at) - rise)
        store(odds, 2 * name + 1, load(series, at + 1) + rise)
