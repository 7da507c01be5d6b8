"""Uniformization with eight rows in the lanes of a vector.

The innermost loop runs over the levels of one regime, whose rates then stay in registers. Layers
are read off each term before the terms are summed over time, since they are fewer than the levels.
"""

import math

import numpy as np

from gpuloss_backends.backend import Array
from gpuloss_backends.kernels.lane_math import exp
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    Lanes,
    as_written,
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
from gpuloss_backends.kernels.uniformization import MAX_JUMPS, horner

# The vectors of each regime, in units of one step.
_FROM_BELOW, _FROM_ABOVE, _STAY, _LIFTING, _FIELDS = range(5)
# A level's rate is found by subtraction from the one below, which saves a multiplication.
# It is multiplied out afresh this often, to keep the rounding small.
_RUN = 16


@jit
def measure(
    generator: Array,
    intensities: Array,
    units: int,
    times: Array,
    digits: float,
    rates: Array,
    error: Array,
) -> None:
    """Fill in each row's rate and error."""
    last = horner.latest(times)
    for row in range(rates.size):
        rates[row] = horner.row_rate(generator, intensities, units, row)
        horner.set_error(rates[row] * last, digits, row, error)


@jit
def sum_series(
    generator: Array,
    intensities: Array,
    initial: Array,
    times: Array,
    step: Array,
    low: Array,
    high: Array,
    units: int,
    levels: int,
    shown: int,
    digits: float,
    rates: Array,
    order: Array,
    result: Array,
) -> None:
    """Fill in the flattened `result`, for the rows in the rising `order` of their `rates`."""
    as_written()
    rows, regimes, last = rates.size, intensities.shape[1], horner.latest(times)
    while rows and rates[order[rows - 1]] * last > MAX_JUMPS:
        rows -= 1
    if rows == 0:
        return
    longest = math.ceil(horner.terms_for(rates[order[rows - 1]] * last, digits))
    # The result's steps from line to line and row to row; levels that no term reaches stay zero.
    line = times.size if low.size else levels * shown
    strides, levels = (line, line * (low.size or times.size)), min(levels, longest + 1)
    columns, shares = low.size or levels * shown, horner.shares_of(times)
    length = horner.block_length(columns, longest)
    block, sums = scratch(length * columns), scratch(shares.size * columns)
    # An empty regime on each side spares the first and last any special case.
    state, following = scratch((regimes + 2) * levels + 1), scratch((regimes + 2) * levels + 1)
    chain, tails, own = scratch(regimes * _FIELDS), scratch(levels + 1), np.empty(2 * WIDTH)
    far_rates, far_pairs = scratch(regimes**2), np.empty((regimes**2, 2), np.int64)
    rises, spans = scratch(low.size * levels), np.empty((low.size, 2), np.int64)
    group = np.empty(WIDTH, np.int64)

    for start in range(0, rows, WIDTH):
        for lane in range(WIDTH):
            group[lane] = row = order[min(start + lane, rows - 1)]
            own[lane] = jumps = rates[row] * last
            own[WIDTH + lane] = horner.terms_for(jumps, digits)
        terms = math.ceil(own[2 * WIDTH - 1])
        far = _gather_chain(generator, intensities, rates, group, chain, far_rates, far_pairs)
        _start(initial, group, levels, state, following)
        if start == 0 or step.size > 1:
            _gather_layers(step, low, high, group, levels, rises, spans)
        if not low.size:
            _clear(block)
            _clear(sums)
        active, factor, slot = min(1, levels - 1), splat(1.0), 0
        for term in range(terms):
            filled = active + 1
            top = _add_regimes(state, regimes, levels, filled, tails)
            if low.size:
                _read_layers(tails, filled, levels, rises, spans, factor, block, slot * columns)
            else:
                source, part = (tails, 0) if shown == 1 else (state, levels)
                _read_law(source, part, filled, shown, factor, block, slot * columns)
            if filled < levels and total(top) > horner.NEGLIGIBLE:
                active += 1
            _advance(chain, units, regimes, levels, active, state, following)
            _switch_far(far_rates, far_pairs, far, levels, active + 1, state, following)
            state, following = following, state
            ratio = load(own, 0) * splat(1.0 / (term + 1))
            factor = factor * where_less(splat(term + 1.0), load(own, 1), ratio, splat(0.0))
            slot += 1
            if slot == length or term == terms - 1:
                used, first = low.size or filled * shown, term + 1 - slot
                horner.add_block(block, columns, used, first, slot, shares, jumps, sums)
                slot = 0
        _scatter(sums, shares, times.size, load(own, 0), low.size > 0, group, strides, result)


@helper
def _clear(vectors: Array) -> None:
    for at in range(vectors.size // WIDTH):
        store(vectors, at, splat(0.0))


@helper
def _start(initial: Array, group: Array, levels: int, state: Array, following: Array) -> None:
    as_written()
    _clear(state)
    _clear(following)
    for lane in range(WIDTH):
        row = group[lane] if len(initial) > 1 else 0
        for regime in range(initial.shape[1]):
            state[(regime + 1) * levels * WIDTH + lane] = initial[row, regime]


@helper
def _gather_chain(
    generator: Array,
    intensities: Array,
    rates: Array,
    group: Array,
    chain: Array,
    far_rates: Array,
    far_pairs: Array,
) -> int:
    """Put a group's rates in lanes; return how many moves skip over a neighbouring regime."""
    as_written()
    regimes, far = intensities.shape[1], 0
    is_own, has_own = len(generator) > 1, len(intensities) > 1
    for lane in range(WIDTH):
        row, step = group[lane] * is_own, 1.0 / rates[group[lane]]
        for to in range(regimes):
            at = to * _FIELDS * WIDTH + lane
            if to > 0:
                chain[at + _FROM_BELOW * WIDTH] = step * generator[row, to - 1, to]
            if to < regimes - 1:
                chain[at + _FROM_ABOVE * WIDTH] = step * generator[row, to + 1, to]
            chain[at + _STAY * WIDTH] = 1.0 + step * generator[row, to, to]
            chain[at + _LIFTING * WIDTH] = step * intensities[group[lane] * has_own, to]
    for origin in range(regimes):
        for to in range(regimes):
            used = False
            if abs(origin - to) > 1:
                for lane in range(WIDTH):
                    used |= generator[np.uint64(group[lane] * is_own), origin, to] != 0.0
            if used:
                for lane in range(WIDTH):
                    row = group[lane]
                    far_rates[far * WIDTH + lane] = generator[row * is_own, origin, to] / rates[row]
                far_pairs[far, 0], far_pairs[far, 1] = origin, to
                far += 1
    return far


@helper
def _gather_layers(
    step: Array, low: Array, high: Array, group: Array, levels: int, rises: Array, spans: Array
) -> None:
    """Find the share of each layer that each level adds, and the span of those that add any."""
    as_written()
    for layer in range(low.size):
        first, last = levels, 0
        for lane in range(WIDTH):
            own, before = step[group[lane] % step.size], 0.0
            for level in range(levels):
                share = horner.share_reached(own * level, low[layer], high[layer])
                rises[(layer * levels + level) * WIDTH + lane] = share - before
                if share > before:
                    first, last = min(first, level), max(last, level + 1)
                before = share
        spans[layer, 0], spans[layer, 1] = first, last


@helper
def _advance(
    chain: Array, units: int, regimes: int, levels: int, active: int, state: Array, following: Array
) -> None:
    """Take a step on the `active` levels, with moves between neighbouring regimes only."""
    as_written()
    for regime in range(regimes):
        at, fields, inflow = (regime + 1) * levels, regime * _FIELDS, splat(0.0)
        below, above = load(chain, fields + _FROM_BELOW), load(chain, fields + _FROM_ABOVE)
        stay, lifting = load(chain, fields + _STAY), load(chain, fields + _LIFTING)
        for first in range(0, active, _RUN):
            leaving = splat(float(units - first)) * lifting
            for place in range(at + first, at + min(first + _RUN, active)):
                here = load(state, place)
                outflow = leaving * here
                value = fma(stay, here, inflow - outflow)
                value = fma(below, load(state, place - levels), value)
                store(following, place, fma(above, load(state, place + levels), value))
                inflow, leaving = outflow, leaving - lifting
        # Nothing leaves the next level.
        place = at + active
        value = fma(stay, load(state, place), inflow)
        value = fma(below, load(state, place - levels), value)
        store(following, place, fma(above, load(state, place + levels), value))


@helper
def _switch_far(
    rates: Array, pairs: Array, far: int, levels: int, filled: int, state: Array, following: Array
) -> None:
    for pair in range(far):
        origin, to, rate = (
            (pairs[pair, 0] + 1) * levels,
            (pairs[pair, 1] + 1) * levels,
            load(rates, pair),
        )
        for level in range(filled):
            at = to + level
            store(following, at, fma(rate, load(state, origin + level), load(following, at)))


@helper
def _add_regimes(state: Array, regimes: int, levels: int, filled: int, totals: Array) -> Lanes:
    """Find the mass of each of the `filled` levels, and return that of the last."""
    for level in range(0, filled, 2):
        one = other = splat(0.0)
        for regime in range(1, regimes + 1):
            at = regime * levels + level
            one, other = one + load(state, at), other + load(state, at + 1)
        store(totals, level, one)
        store(totals, level + 1, other)
    return load(totals, filled - 1)


@helper
def _read_layers(
    totals: Array,
    filled: int,
    levels: int,
    rises: Array,
    spans: Array,
    factor: Lanes,
    block: Array,
    at: int,
) -> None:
    as_written()
    tail = splat(0.0)
    for down in range(filled):
        tail = tail + load(totals, filled - 1 - down)
        store(totals, filled - 1 - down, tail)
    for layer in range(len(spans)):
        share = splat(0.0)
        for level in range(spans[layer, 0], min(spans[layer, 1], filled)):
            share = fma(load(rises, layer * levels + level), load(totals, level), share)
        store(block, at + layer, factor * share)


@helper
def _read_law(
    source: Array, stride: int, filled: int, shown: int, factor: Lanes, block: Array, at: int
) -> None:
    for part in range(shown):
        for level in range(filled):
            value = load(source, (part + 1) * stride + level)
            store(block, at + level * shown + part, factor * value)


@helper
def _scatter(
    sums: Array,
    shares: Array,
    times: int,
    jumps: Lanes,
    by_column: bool,
    group: Array,
    strides: tuple[int, int],
    out: Array,
) -> None:
    """Write the sums to a result that is (rows, columns, times), or (rows, times, columns)."""
    as_written()
    columns = sums.size // (WIDTH * shares.size)
    for time in range(times):
        scale = exp(splat(-shares[time]) * jumps)
        for at in range(time * columns, (time + 1) * columns):
            store(sums, at, scale * load(sums, at))
    outer, inner = (columns, times) if by_column else (times, columns)
    across, along = (1, columns) if by_column else (columns, 1)
    for lane in range(WIDTH):
        for line in range(outer):
            # Unsigned indices spare numba's test for negative ones.
            to = np.uint64(group[lane] * strides[1] + line * strides[0])
            source = np.uint64(line * across * WIDTH + lane)
            for place in range(np.uint64(inner)):
                out[to + place] = sums[source + place * np.uint64(along * WIDTH)]
