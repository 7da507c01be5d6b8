"""The pair's law on the CPU, a case at a time, with lanes of counts.

A binomial is negligible outside a band of counts, which rises with the node. So each vector of
counts has one range of nodes, and the products are summed over those ranges alone.
"""

import functools

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.frailty_pair import LEAST, MOST, log_choices
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import exp, log, polynomial
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    Lanes,
    fma,
    helper,
    jit,
    load,
    scratch,
    shifted,
    splat,
    store,
    where_less,
)

_NEGLIGIBLE_LOG = -39.0
_FLOOR = 1e-60  # subnormal numbers would slow the products
_ROWS = 4
_SERIES_BELOW = 0.1
_series = polynomial(-np.cumprod(-1 / np.arange(1, 11)))  # of (1 − exp(−x)) / x


@functools.lru_cache(maxsize=64)
def _constants(sizes: tuple[int, int], width: int) -> np.ndarray:
    """Return, for each class, the rows k, log C(size, k) and C(size, k) / C(size, k − WIDTH)."""
    k, back = np.arange(width), np.arange(WIDTH)[:, None]
    factors = np.maximum(np.reshape(sizes, (2, 1, 1)) - k + back + 1, 0) / np.maximum(k - back, 1)
    return np.stack([[k, k], log_choices(sizes, width), factors.prod(axis=1)], axis=1)


def run(
    backend: Backend,
    sizes: tuple[int, int],
    levels: int,
    early: Array,
    loadings: Array,
    drifts: Array,
    nodes: Array,
    masses: Array,
) -> Array:
    """Return the law; the package describes the arguments."""
    constants = _constants(sizes, -(-min(max(sizes) + 1, levels) // WIDTH) * WIDTH)
    arrays = [contiguous(backend, array) for array in (early, loadings, drifts, nodes, masses)]
    laws = np.zeros((early.size, levels))
    _fill(sizes, constants, *arrays, laws)
    return laws


@jit
def _fill(
    sizes: tuple[int, int],
    constants: Array,
    early: Array,
    loadings: Array,
    drifts: Array,
    nodes: Array,
    masses: Array,
    laws: Array,
) -> None:
    points, levels, width = masses.shape[2], laws.shape[1], constants.shape[2]
    most, paired = width // WIDTH, min(sizes) > 0
    work = scratch(4 * (points // WIDTH + 1))
    first, second = scratch(most * points), scratch(paired * most * points)
    moves, joint = scratch(most * (width if paired else 1)), scratch(_ROWS * most)
    sums, whole = scratch(2 * most * WIDTH), scratch(most)
    ranges, ones = np.empty((2, 2, most), np.int64), np.empty(points)
    for q in range(points):
        ones[q] = 1.0
    for case in range(laws.shape[0]):
        own, law = nodes[case % nodes.shape[0]], laws[case]
        a = int(early[case])
        b = 1 - a
        rows, columns = min(sizes[a] + 1, levels), min(sizes[b] + 1, levels)
        class_a = sizes[a], rows, loadings[case, a], drifts[case, a]
        class_b = sizes[b], columns, loadings[case, b], drifts[case, b] / 2
        _binomials(class_a, constants[a], own[0], masses[case, 0], work, first, ranges[0])
        if not paired:
            _mix(first, ranges[0], ones, whole)
            for k in range(rows):
                law[k] = whole[k]
            continue
        _binomials(class_b, constants[b], own[-1], ones, work, second, ranges[1])
        _mix(second, ranges[1], masses[case, 1], whole)
        _moves(sizes[b], columns, constants[b, 0], whole, moves)
        if own.shape[0] > 1:
            _binomials(class_b, constants[b], own[0], ones, work, second, ranges[1])
        _total(rows, columns, first, second, ranges, moves, joint, sums, law)


@helper
def _binomials(
    of_class: tuple[int, int, float, float],
    constants: Array,
    nodes: Array,
    weights: Array,
    work: Array,
    table: Array,
    ranges: Array,
) -> None:
    """Fill `table` (vectors, points, lanes) with weighted laws, and `ranges` with their nodes."""
    size, width, loading, drift = of_class
    points, part, vectors = nodes.size, work.size // 4, -(-width // WIDTH)
    counts, choices, ratios = constants[0], constants[1], constants[2]
    exposures, means = work[:part], work[part : 2 * part]
    logs, growths = work[2 * part : 3 * part], work[3 * part :]
    for q in range(part):
        exposures[q] = min(max(loading * nodes[min(q, points - 1)] + drift, LEAST), MOST)
    for v in range(part // WIDTH):
        x = load(exposures, v)
        spared = exp(splat(0.0) - x)
        hit = where_less(x, splat(_SERIES_BELOW), x * _series(x), splat(1.0) - spared)
        store(means, v, hit * splat(float(size)))
        store(logs, v, log(hit))
        growth = hit / spared
        for _ in range(3):  # to the power WIDTH
            growth = growth * growth
        store(growths, v, growth)

    for v in range(ranges.shape[1]):
        ranges[0, v] = ranges[1, v] = points if v < vectors else 0
    low = high = 0
    for q in range(points):
        x, log_hit = exposures[q], logs[q]
        slope, mean = log_hit + x, means[q]
        least = _NEGLIGIBLE_LOG + size * x
        # A vector joins the band, or leaves it, by its count that is nearest to the mean.
        while high < vectors:
            k = high * WIDTH
            if k > mean and choices[k] + k * slope < least:
                break
            ranges[0, high], high = q, high + 1
        while low < high:
            k = (low + 1) * WIDTH - 1
            if k >= mean or choices[k] + k * slope > least:
                break
            ranges[1, low], low = q, low + 1
        if low == vectors:
            break
        lanes = load(counts, low)
        value = exp(
            fma(
                lanes, splat(log_hit), fma(lanes - splat(float(size)), splat(x), load(choices, low))
            )
        )
        weight, growth = splat(weights[q]), splat(growths[q])
        for v in range(low, high):
            if v > low:
                value = value * (growth * load(ratios, v))
            store(table, v * points + q, fma(value, weight, splat(_FLOOR)))


@helper
def _mix(table: Array, ranges: Array, weights: Array, law: Array) -> None:
    for v in range(ranges.shape[1]):
        total = splat(0.0)
        for q in range(ranges[0, v], ranges[1, v]):
            total = fma(splat(weights[np.uint64(q)]), load(table, v * weights.size + q), total)
        store(law, v, total)


@helper
def _moves(size: int, width: int, counts: Array, law: Array, moves: Array) -> None:
    """Fill `moves` (vectors, counts, lanes) with the final count's law given each present one."""
    vectors, zero = -(-width // WIDTH), splat(0.0)
    for v in range(vectors):
        store(moves, v * width, load(law, v))
    for j in range(width - 1):
        share, before = splat(1.0 / (size - j)), zero
        for v in range(j // WIDTH, vectors):
            now, k = load(moves, v * width + j), load(counts, v)
            mixed = fma(k - splat(float(j)), now, (splat(size + 1.0) - k) * shifted(before, now))
            store(moves, v * width + j + 1, share * mixed)
            before = now


@helper
def _tile(
    left: Array, at: int, across: int, along: int, right: Array, start: int, count: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return four rows of a product, of numbers in `left` and vectors in `right`."""
    a = b = c = d = splat(0.0)
    for step in range(count):
        vector, place = load(right, start + step), at + step * along
        a = fma(splat(left[np.uint64(place)]), vector, a)
        b = fma(splat(left[np.uint64(place + across)]), vector, b)
        c = fma(splat(left[np.uint64(place + 2 * across)]), vector, c)
        d = fma(splat(left[np.uint64(place + 3 * across)]), vector, d)
    return a, b, c, d


@helper
def _total(
    rows: int,
    columns: int,
    first: Array,
    second: Array,
    ranges: Array,
    moves: Array,
    joint: Array,
    sums: Array,
    law: Array,
) -> None:
    """Add up the joint law after X, moved by Y, along its antidiagonals."""
    most = ranges.shape[2]
    points = first.size // (most * WIDTH)
    for v in range(2 * most * WIDTH):
        store(sums, v, splat(0.0))
    for row in range(0, rows, _ROWS):
        u, lane = row // WIDTH, row % WIDTH
        vectors = -(-min(columns, law.size - row) // WIDTH)
        low, high = columns, 0
        for v in range(vectors):
            start = max(ranges[0, 0, u], ranges[1, 0, v])
            count = min(ranges[0, 1, u], ranges[1, 1, v]) - start
            at = (u * points + start) * WIDTH + lane
            tile = _tile(first, at, 1, WIDTH, second, v * points + start, count)
            for r in range(_ROWS):
                store(joint, r * most + v, tile[r])
            if count > 0:
                low, high = min(low, v * WIDTH), min(columns, (v + 1) * WIDTH)
        for v in range(low // WIDTH, vectors):
            count = min(high, (v + 1) * WIDTH) - low
            tile = _tile(joint, low, most * WIDTH, 1, moves, v * columns + low, count)
            # Rows that start in the same lane share a sum, so that vectors stay whole.
            for r in range(_ROWS):
                at = (lane + r) * 2 * most + u + v
                store(sums, at, load(sums, at) + tile[r])
    for lane in range(WIDTH):
        own, later = sums[lane * 2 * most * WIDTH :], law[lane:]
        for k in range(later.size):
            later[k] += own[k]
