"""The recursion on the CPU for long laws: a node at a time, with eight levels in the lanes.

Eight laws side by side would leave the cache, and each would be held to the band of all eight.
"""

from gpuloss_backends.backend import Array
from gpuloss_backends.kernels.factor_recursion.odds import fill_odds
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    fma,
    helper,
    jit,
    load,
    scratch,
    splat,
    store,
    total,
)


@jit
def recur(
    offsets: Array,
    slopes: Array,
    sizes: Array,
    nodes: Array,
    weights: Array,
    margin: int,
    negligible: float,
    result: Array,
) -> None:
    """Fill in `result`, from the arguments as `compiled.prepared` returns them."""
    names, last = offsets.shape[1], result.shape[1] - 1
    # From here on, positions count vectors.
    start = margin // WIDTH + 1
    end = start + last // WIDTH + 1
    law, sums, odds = scratch(end + start + 1), scratch(end), scratch(2 * names)
    for case in range(offsets.shape[0]):
        beyond = 0.0
        for node in range(nodes.shape[1]):
            lane = node % WIDTH
            if lane == 0:
                fill_odds(odds, offsets[case], slopes[case], load(nodes[case], node // WIDTH))
            law[start * WIDTH], low, high = weights[case, node], start, start + 1
            for name in range(names):
                q, p = odds[2 * name * WIDTH + lane], odds[(2 * name + 1) * WIDTH + lane]
                if low < high and p > 0.0:
                    high = _add_name(law, start, low, high, q, p, sizes[case, name])
                while high > low and (high > end or total(load(law, high - 1)) < negligible):
                    high -= 1
                    if high >= end:
                        beyond += total(load(law, high))
                    store(law, high, splat(0.0))
                while low < high and total(load(law, low)) < negligible:
                    store(law, low, splat(0.0))
                    low += 1
            for at in range(low, high):
                store(sums, at, load(sums, at) + load(law, at))
                store(law, at, splat(0.0))
        result[case, last] = beyond
        for level in range((end - start) * WIDTH):
            result[case, min(level, last)] += sums[start * WIDTH + level]
            sums[start * WIDTH + level] = 0.0


@helper
def _add_name(law: Array, start: int, low: int, high: int, q: float, p: float, size: float) -> int:
    """Add a name to the law in its band of vectors, and return the band's new end."""
    whole = int(size)
    high += whole // WIDTH + 1
    stay, near, far = splat(q), splat(p - p * (size - whole)), splat(p * (size - whole))
    nearer, farther = law[start * WIDTH - whole :], law[start * WIDTH - whole - 1 :]
    if size == whole:
        for at in range(high - 1, low - 1, -1):
            store(law, at, fma(stay, load(law, at), near * load(nearer, at - start)))
    else:
        for at in range(high - 1, low - 1, -1):
            moved = fma(near, load(nearer, at - start), far * load(farther, at - start))
            store(law, at, fma(stay, load(law, at), moved))
    return high
