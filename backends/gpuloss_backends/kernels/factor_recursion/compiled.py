"""The recursion on the CPU, with eight nodes in the lanes.

A conditional law is narrow, so only the band of levels that holds any probability is kept. A law
is zero outside its band, and has a margin on each side, so that no loop needs an edge case.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_recursion import odds as conditional
from gpuloss_backends.kernels.factor_recursion import wide
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    Lanes,
    fma,
    helper,
    jit,
    load,
    scratch,
    splat,
    store,
    total,
)

# From this mean size on, a law is long enough to fill the lanes by itself.
_WIDE = 8.0
# Four names in one pass need a margin of four times their size.
_LARGEST_COMMON = 16


def run(
    backend: Backend,
    offsets: Array,
    slopes: Array,
    sizes: Array | None,
    nodes: Array,
    weights: Array,
    levels: int,
    negligible: float,
) -> Array:
    """Run the recursion; the package describes the arguments."""
    result, recur = np.zeros((offsets.shape[0], levels)), _recur
    # With the small names first, or else the safe ones, the laws stay short for longer.
    if sizes is None and (slopes == slopes[:, :1]).all():
        offsets = np.sort(offsets)
    elif sizes is not None:
        order = np.argsort(sizes, axis=1, kind="stable")
        offsets, slopes, sizes = (np.take_along_axis(a, order, 1) for a in (offsets, slopes, sizes))
        recur = wide.recur if sizes.mean() >= _WIDE else _recur
    recur(*prepared(backend, offsets, slopes, sizes, nodes, weights, levels), negligible, result)
    return result


def prepared(
    backend: Backend,
    offsets: Array,
    slopes: Array,
    sizes: Array | None,
    nodes: Array,
    weights: Array,
    levels: int,
) -> tuple[Any, ...]:
    """Return the arrays as compiled code takes them, and the margin that a law needs."""
    if sizes is None:
        sizes, largest = backend.full(offsets.shape, 1.0), 1
    else:
        sizes = np.minimum(sizes, levels, order="C")
        largest = int(sizes.max(initial=1.0))
    margin = max(largest, 4 * min(largest, _LARGEST_COMMON)) + 2
    if spare := -nodes.shape[1] % WIDTH:
        nodes, weights = (np.pad(array, ((0, 0), (0, spare))) for array in (nodes, weights))
    return *[contiguous(backend, a) for a in (offsets, slopes, sizes, nodes, weights)], margin


@jit
def _recur(
    offsets: Array,
    slopes: Array,
    sizes: Array,
    nodes: Array,
    weights: Array,
    margin: int,
    negligible: float,
    result: Array,
) -> None:
    names, last = offsets.shape[1], result.shape[1] - 1
    law, sums, odds = scratch(last + 2 * margin), scratch(last + 1), scratch(2 * names)
    series = scratch(conditional.SERIES_VECTORS)
    centres, owners = np.empty((2, names)), np.empty(names, np.int64)
    for case in range(offsets.shape[0]):
        shared = conditional.share_centres(offsets[case], slopes[case], centres, owners)
        for block in range(nodes.shape[1] // WIDTH):
            weight = load(weights[case], block)
            if total(weight) == 0.0:
                continue
            z = load(nodes[case], block)
            if shared:
                conditional.fill_odds_by_series(
                    odds, offsets[case], centres, shared, owners, series, z
                )
            else:
                conditional.fill_odds(odds, offsets[case], slopes[case], z)
            store(law, margin, weight)
            low, high, beyond = add_names(
                law,
                margin,
                margin + 1,
                margin + last,
                odds,
                sizes[case],
                np.int64(0),
                names,
                negligible,
            )
            store(sums, last, load(sums, last) + beyond)
            for at in range(low, high):
                store(sums, at - margin, load(sums, at - margin) + load(law, at))
                store(law, at, splat(0.0))
        for level in range(last + 1):
            result[case, level] = total(load(sums, level))
            store(sums, level, splat(0.0))


@helper
def add_names(
    law: Array,
    low: int,
    high: int,
    end: int,
    odds: Array,
    sizes: Array,
    name: int,
    stop: int,
    negligible: float,
) -> tuple[int, int, Lanes]:
    """Add the names from `name` up to `stop` to a law whose band is from `low` up to `high`.

    Returns the new band, and the probability that reached `end` and left the law.
    """
    zero = beyond = splat(0.0)
    while name < stop and low < high:
        step = _common_size(sizes, name) if name + 3 < stop else 0
        if step > 0:
            # Four names in one pass save stores, and let the band move by fours.
            (a0, a1, a2), (b0, b1, b2) = _pair(odds, name), _pair(odds, name + 2)
            none, one, four = a0 * b0, fma(a0, b1, a1 * b0), a2 * b2
            two, three = fma(a0, b2, fma(a1, b1, a2 * b0)), fma(a1, b2, a2 * b1)
            # Most passes would lift next to nothing above the band, which then need not grow.
            lifted = fma(four, load(law, high - 4), (three + four) * load(law, high - 3))
            lifted = fma(two + (three + four), load(law, high - 2), lifted)
            lifted = fma((one + two) + (three + four), load(law, high - 1), lifted)
            if step > 1 or total(lifted) >= negligible:
                high += 4 * step
            for at in range(high - 1, low - 1, -1):
                moved = fma(three, load(law, at - 3 * step), four * load(law, at - 4 * step))
                moved = fma(one, load(law, at - step), fma(two, load(law, at - 2 * step), moved))
                store(law, at, fma(none, load(law, at), moved))
            name += 4
            if step == 1 and high <= end:
                if high - low > 4 and total(load(law, low + 3)) < negligible:
                    low += _dropped(law, low, negligible)
                continue
        else:
            q, p, whole = load(odds, 2 * name), load(odds, 2 * name + 1), int(sizes[name])
            far = p * splat(sizes[name] - whole)
            near, source = p - far, zero
            high += whole + 1
            for at in range(high - 1, low - 1, -1):
                below = load(law, at - whole - 1)
                store(law, at, fma(q, load(law, at), fma(near, source, far * below)))
                source = below
            name += 1
        while high > low and (high > end or total(load(law, high - 1)) < negligible):
            high -= 1
            if high >= end:
                beyond = beyond + load(law, high)
            store(law, high, zero)
        while low < high and total(load(law, low)) < negligible:
            store(law, low, zero)
            low += 1
    return low, high, beyond


@helper
def _common_size(sizes: Array, name: int) -> int:
    """Return the size of four names from `name` on if it is one small whole number, or else 0."""
    size = sizes[np.uint64(name)]
    are_alike = (size == int(size)) & (size <= _LARGEST_COMMON)
    for other in range(1, 4):
        are_alike &= sizes[np.uint64(name + other)] == size
    return int(size) if are_alike else 0


@helper
def _pair(odds: Array, name: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return the probabilities that none, one and both of a name and the next default."""
    q, p = load(odds, 2 * name), load(odds, 2 * name + 1)
    next_q, next_p = load(odds, 2 * name + 2), load(odds, 2 * name + 3)
    return q * next_q, fma(p, next_q, q * next_p), p * next_p


@helper
def _dropped(law: Array, at: int, negligible: float) -> int:
    """Clear four levels from `at` on if they hold next to nothing; return how many were cleared."""
    held = (load(law, at) + load(law, at + 1)) + (load(law, at + 2) + load(law, at + 3))
    if total(held) >= negligible:
        return 0
    for level in range(at, at + 4):
        store(law, level, splat(0.0))
    return 4
