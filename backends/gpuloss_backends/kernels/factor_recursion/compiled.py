"""The recursion on the CPU, with eight nodes in the lanes.

A conditional law is narrow, so only the band of levels that holds any probability is kept. A law
is zero outside its band, and has a margin on each side, so that no loop needs an edge case.
"""

import numpy as np

from gpuloss_backends.backend import Array, Backend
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
    where_less,
)
from gpuloss_backends.kernels.normal_cdf.compiled import upper_tail

# All that is dropped stays below the rounding of the sum, and no product is ever subnormal.
_NEGLIGIBLE = 1e-24
_CERTAIN = 10.0


def run(
    backend: Backend,
    offsets: Array,
    slopes: Array,
    sizes: Array | None,
    nodes: Array,
    weights: Array,
    levels: int,
) -> Array:
    """Run the recursion; the package describes the arguments."""
    result = np.empty((offsets.shape[0], levels))
    _recur(*prepared(backend, offsets, slopes, sizes, nodes, weights, levels), result)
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
    margin = int(sizes.max(initial=1.0)) + 2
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
    result: Array,
) -> None:
    names, last = offsets.shape[1], result.shape[1] - 1
    law, sums, odds = scratch(last + 2 * margin), scratch(last + 1), scratch(2 * names)
    for case in range(offsets.shape[0]):
        for block in range(nodes.shape[1] // WIDTH):
            weight = load(weights[case], block)
            if total(weight) == 0.0:
                continue
            fill_odds(odds, offsets[case], slopes[case], load(nodes[case], block))
            store(law, margin, weight)
            low, high, beyond = add_names(
                law, margin, margin + 1, margin + last, odds, sizes[case], 0, names
            )
            store(sums, last, load(sums, last) + beyond)
            for at in range(low, high):
                store(sums, at - margin, load(sums, at - margin) + load(law, at))
                store(law, at, splat(0.0))
        for level in range(last + 1):
            result[case, level] = total(load(sums, level))
            store(sums, level, splat(0.0))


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
            tail = upper_tail(where_less(size, certain, size, certain))
            tail = where_less(size, certain, tail, zero)
        store(odds, 2 * name, where_less(x, zero, one - tail, tail))
        store(odds, 2 * name + 1, where_less(x, zero, tail, one - tail))


@helper
def add_names(
    law: Array, low: int, high: int, end: int, odds: Array, sizes: Array, name: int, stop: int
) -> tuple[int, int, Lanes]:
    """Add the names from `name` up to `stop` to a law whose band is from `low` up to `high`.

    Returns the new band, and the probability that reached `end` and left the law.
    """
    zero = beyond = splat(0.0)
    while name < stop and low < high:
        q, p = load(odds, 2 * name), load(odds, 2 * name + 1)
        if name + 1 < stop and sizes[name] == 1.0 and sizes[name + 1] == 1.0:
            # Two names in one pass halve the loads and stores.
            other_q, other_p = load(odds, 2 * name + 2), load(odds, 2 * name + 3)
            none, one, both = q * other_q, fma(p, other_q, q * other_p), p * other_p
            previous = earlier = zero
            high += 2
            for at in range(low, high):
                here = load(law, at)
                store(law, at, fma(none, here, fma(one, previous, both * earlier)))
                previous, earlier = here, previous
            name += 2
        else:
            whole = int(sizes[name])
            far = p * splat(sizes[name] - whole)
            near, source = p - far, zero
            high += whole + 1
            for at in range(high - 1, low - 1, -1):
                below = load(law, at - whole - 1)
                store(law, at, fma(q, load(law, at), fma(near, source, far * below)))
                source = below
            name += 1
        while high > low and (high > end or total(load(law, high - 1)) < _NEGLIGIBLE):
            high -= 1
            if high >= end:
                beyond = beyond + load(law, high)
            store(law, high, zero)
        while low < high and total(load(law, low)) < _NEGLIGIBLE:
            store(law, low, zero)
            low += 1
    return low, high, beyond
