"""The recursion on the CPU, with eight nodes in the lanes.

A conditional law is narrow, so only the band of levels that holds any probability is kept. A law
is zero outside its band, and has a margin on each side, so that no loop needs an edge case.
"""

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
    if sizes is not None:
        # With the small names first, the laws stay short for longer.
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
) -> tuple[Array, Array, Array, Array, Array, int]:
    """Return the arrays as compiled code takes them, and the margin that a law needs."""
    sizes = np.ones(offsets.shape) if sizes is None else np.minimum(sizes, levels, order="C")
    rule = np.zeros((2, nodes.shape[0], -(-nodes.shape[1] // WIDTH) * WIDTH))
    rule[0, :, : nodes.shape[1]], rule[1, :, : nodes.shape[1]] = nodes, weights
    margin = max(int(sizes.max(initial=1.0)) + 2, 5)
    return (
        contiguous(backend, offsets),
        contiguous(backend, slopes),
        sizes,
        rule[0],
        rule[1],
        margin,
    )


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
        if name + 3 < stop and (
            sizes[name] == sizes[name + 1] == sizes[name + 2] == sizes[name + 3] == 1.0
        ):
            # Four names in one pass save stores, and let the band be trimmed by fours.
            (a0, a1, a2), (b0, b1, b2) = _pair(odds, name), _pair(odds, name + 2)
            none, one, four = a0 * b0, fma(a0, b1, a1 * b0), a2 * b2
            two, three = fma(a0, b2, fma(a1, b1, a2 * b0)), fma(a1, b2, a2 * b1)
            high += 4
            for at in range(high - 1, low - 1, -1):
                moved = fma(three, load(law, at - 3), four * load(law, at - 4))
                moved = fma(one, load(law, at - 1), fma(two, load(law, at - 2), moved))
                store(law, at, fma(none, load(law, at), moved))
            name += 4
            if high <= end:
                high -= _dropped(law, high - 4, negligible)
                if high - low > 4:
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
