"""The effects on the CPU, with eight nodes in the lanes and a law for each depth of halving."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_recursion import BELOW_ROUNDING
from gpuloss_backends.kernels.factor_recursion.compiled import add_names, prepared
from gpuloss_backends.kernels.factor_recursion.odds import fill_odds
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


def run(
    backend: Backend,
    offsets: Array,
    slopes: Array,
    sizes: Array | None,
    nodes: Array,
    weights: Array,
    changed: Array,
    payoffs: Array,
) -> Array:
    """Return the effects; the package describes the arguments."""
    *pool, margin = prepared(backend, offsets, slopes, sizes, nodes, weights, payoffs.shape[2])
    extended = np.concatenate([payoffs, payoffs[:, :, -1:].repeat(margin, axis=2)], axis=2)
    result = np.zeros((*offsets.shape, changed.shape[1], payoffs.shape[1]))
    depth = (offsets.shape[1] - 1).bit_length()
    inputs = contiguous(backend, changed), contiguous(backend, extended)
    _halve(*pool, margin, depth, *inputs, result)
    return result


@jit
def _halve(
    offsets: Array,
    slopes: Array,
    sizes: Array,
    nodes: Array,
    weights: Array,
    margin: int,
    depth: int,
    changed: Array,
    payoffs: Array,
    result: Array,
) -> None:
    cases, names, scenarios, count = result.shape
    last = payoffs.shape[2] - margin - 1
    # Law number d lacks the aligned run of 2**d names around the current one.
    stride = last + 2 * margin
    laws, bands = scratch((depth + 1) * stride), np.zeros((depth + 1, 2), np.int64)
    odds = scratch(2 * names * (scenarios + 1)).reshape(scenarios + 1, -1)
    root = depth * stride + margin
    for case in range(cases):
        for block in range(nodes.shape[1] // WIDTH):
            weight, z = load(weights[case], block), load(nodes[case], block)
            if total(weight) == 0.0:
                continue
            for scenario in range(scenarios + 1):
                own = changed[case, scenario] if scenario < scenarios else offsets[case]
                fill_odds(odds[scenario], own, slopes[case], z)
            store(laws, root, weight)
            bands[depth, 0], bands[depth, 1] = root, root + min(last, 1)
            for name in range(names):
                for d in range(depth - 1, -1, -1):
                    if name % (1 << d) == 0:
                        first, end = name ^ (1 << d), d * stride + margin + last
                        low, high = _inherit(laws, bands, d, stride)
                        stop = min(first + (1 << d), names)
                        bands[d, 0], bands[d, 1], _ = add_names(
                            laws,
                            low,
                            high,
                            end,
                            odds[scenarios],
                            sizes[case],
                            first,
                            stop,
                            BELOW_ROUNDING,
                        )
                now, size = load(odds[scenarios], 2 * name + 1), sizes[case, name]
                for payoff in range(count):
                    gain = _gain(
                        laws, bands[0, 0], bands[0, 1], margin, payoffs[case, payoff], size
                    )
                    for scenario in range(scenarios):
                        rise = load(odds[scenario], 2 * name + 1) - now
                        result[case, name, scenario, payoff] += total(rise * gain)


@helper
def _inherit(laws: Array, bands: Array, d: int, stride: int) -> tuple[int, int]:
    """Overwrite law number `d` with the next, and return its band."""
    for at in range(bands[d, 0], bands[d, 1]):
        store(laws, at, splat(0.0))
    low, high = bands[d + 1, 0] - stride, bands[d + 1, 1] - stride
    for at in range(low, high):
        store(laws, at, load(laws, at + stride))
    return low, high


@helper
def _gain(law: Array, low: int, high: int, margin: int, payoff: Array, size: float) -> Lanes:
    """Return by how much one more default of `size` raises the expected payoff."""
    whole, fraction, gain = np.uint64(size), size - np.floor(size), splat(0.0)
    for at in range(low, high):
        level = np.uint64(at - margin)
        near, far = payoff[level + whole], payoff[level + whole + np.uint64(1)]
        gain = fma(splat(near - payoff[level] + fraction * (far - near)), load(law, at), gain)
    return gain
