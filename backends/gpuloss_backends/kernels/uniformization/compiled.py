"""Uniformization on the CPU: eight rows in the lanes of a vector, a level at a time.

A level needs only the level below it, so the working set is one level's terms, whatever the
number of names. Level k is empty before term k; keeping its term n in slot n - k puts it in
the very slot of the term below that feeds it, and the update is in place.
"""

import math

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    fma,
    helper,
    jit,
    load,
    scratch,
    splat,
    store,
    where_less,
)
from gpuloss_backends.kernels.uniformization import few_rows

# Result columns that share one pass over the Poisson weights; `_mix` is unrolled to match.
_COLUMNS = 6
_FEW_ROWS = 2
# The Poisson weights of this many times take at most 15 MB.
_MOST_TIMES = 256
# The per-regime vectors of a group of rows, in units of one uniformization step.
_FROM_BELOW, _FROM_ABOVE, _DIAGONAL, _INTENSITY, _INITIAL, _STAY, _INFLOW, _FIELDS = range(8)


def run(
    backend: Backend,
    generator: Array,
    intensities: Array,
    initial: Array,
    at_risk: Array,
    rate: Array,
    jumps: Array,
    terms: Array,
    longest: int,
    joint: bool,
) -> Array:
    """Sum the series; the package describes the arguments."""
    rows, regimes = intensities.shape
    shape = rows, jumps.shape[1], at_risk.shape[0], regimes if joint else 1
    if rows > _FEW_ROWS and shape[1] > _MOST_TIMES:
        chain = generator, intensities, initial, at_risk, rate
        blocks = (slice(start, start + _MOST_TIMES) for start in range(0, shape[1], _MOST_TIMES))
        parts = [run(backend, *chain, jumps[:, b], terms[:, b], longest, joint) for b in blocks]
        return np.concatenate(parts, axis=1)
    result = np.empty(shape)
    inputs = [
        contiguous(backend, a)
        for a in (generator, intensities, initial, at_risk, rate, jumps, terms)
    ]
    if rows <= _FEW_ROWS:
        few_rows.sum_series(*inputs, result)
        return result
    # Lanes run as long as the slowest of them, so rows of like cost go together.
    columns = result.reshape(rows, shape[1], -1)
    _sum_series(*inputs, np.exp(-inputs[5]), rate.argsort(), longest, shape[3], columns)
    return result


@jit
def _sum_series(
    generator: Array,
    intensities: Array,
    initial: Array,
    at_risk: Array,
    rate: Array,
    jumps: Array,
    terms: Array,
    first_weights: Array,
    order: Array,
    longest: int,
    shown: int,
    result: Array,
) -> None:
    rows, regimes = intensities.shape
    times, levels = jumps.shape[1], at_risk.size
    chain = scratch(regimes * _FIELDS)
    far_rates = scratch(regimes * regimes)
    far_pairs = np.empty((regimes * regimes, 2), np.int64)
    poisson, weights = scratch(3), scratch(longest * times)
    stops = np.empty(times, np.int64)
    # One more slot in front, for the empty term before a level's first, and one vector behind.
    history = scratch((longest + 1) * regimes + 1)
    totals = scratch(longest)
    columns = scratch(longest * _COLUMNS)
    sums = scratch(times * _COLUMNS)
    group = np.empty(WIDTH, np.int64)
    reciprocals = np.empty(longest)
    for term in range(longest):
        reciprocals[term] = 1.0 / (term + 1)

    for start in range(0, rows, WIDTH):
        for lane in range(WIDTH):
            group[lane] = order[min(start + lane, rows - 1)]
        far = _gather_chain(
            generator, intensities, initial, rate, group, chain, far_rates, far_pairs
        )
        length = _gather_weights(
            jumps, first_weights, terms, reciprocals, group, poisson, weights, stops
        )
        column = 0
        for level in range(levels):
            _advance(chain, far_rates, far_pairs, far, at_risk, level, length, history, totals)
            source, offset = (totals, 0) if shown == 1 else (history, regimes)
            for part in range(shown):
                place = column % _COLUMNS
                for term in range(min(level, length)):
                    store(columns, term * _COLUMNS + place, splat(0.0))
                for term in range(level, length):
                    value = load(source, offset + (term - level) * shown + part)
                    store(columns, term * _COLUMNS + place, value)
                column += 1
                if place == _COLUMNS - 1 or column == levels * shown:
                    first = column - place - 1
                    _mix(
                        columns, weights, stops, first // shown, group, first, column, sums, result
                    )


@helper
def _gather_chain(
    generator: Array,
    intensities: Array,
    initial: Array,
    rate: Array,
    group: Array,
    chain: Array,
    far_rates: Array,
    far_pairs: Array,
) -> int:
    """Put a group's rates in lanes; return how many moves skip over a neighbouring regime."""
    regimes = intensities.shape[1]
    for lane in range(WIDTH):
        row = group[lane]
        step = 1.0 / rate[row]
        for to in range(regimes):
            at = to * _FIELDS * WIDTH + lane
            if to > 0:
                chain[at + _FROM_BELOW * WIDTH] = step * generator[row, to - 1, to]
            if to < regimes - 1:
                chain[at + _FROM_ABOVE * WIDTH] = step * generator[row, to + 1, to]
            chain[at + _DIAGONAL * WIDTH] = 1.0 + step * generator[row, to, to]
            chain[at + _INTENSITY * WIDTH] = step * intensities[row, to]
            chain[at + _INITIAL * WIDTH] = initial[row, to]
    far = 0
    for origin in range(regimes):
        for to in range(regimes):
            used = False
            if abs(origin - to) > 1:
                for lane in range(WIDTH):
                    used |= generator[group[lane], origin, to] != 0.0
            if used:
                for lane in range(WIDTH):
                    row = group[lane]
                    far_rates[far * WIDTH + lane] = generator[row, origin, to] / rate[row]
                far_pairs[far, 0], far_pairs[far, 1] = origin, to
                far += 1
    return far


@helper
def _gather_weights(
    jumps: Array,
    first_weights: Array,
    terms: Array,
    reciprocals: Array,
    group: Array,
    poisson: Array,
    weights: Array,
    stops: Array,
) -> int:
    """Put a group's Poisson laws in lanes, one after another; return the longest one's terms."""
    length, start, zero = 1, 0, splat(0.0)
    for time in range(stops.size):
        most = 1.0
        for lane in range(WIDTH):
            row = group[lane]
            poisson[lane] = jumps[row, time]
            poisson[WIDTH + lane] = first_weights[row, time]
            poisson[2 * WIDTH + lane] = terms[row, time]
            most = max(most, terms[row, time])
        stops[time] = min(math.ceil(most), reciprocals.size)
        mean, weight, cut = load(poisson, 0), load(poisson, 1), load(poisson, 2)
        for term in range(stops[time]):
            store(weights, start + term, weight)
            factor = mean * splat(reciprocals[term])
            weight = weight * where_less(splat(term + 1.0), cut, factor, zero)
        start += stops[time]
        length = max(length, stops[time])
    return length


@helper
def _advance(
    chain: Array,
    far_rates: Array,
    far_pairs: Array,
    far: int,
    at_risk: Array,
    level: int,
    length: int,
    history: Array,
    totals: Array,
) -> None:
    """Turn the terms of the level below into those of `level`, and add up their regimes."""
    regimes = chain.size // (_FIELDS * WIDTH)
    zero = splat(0.0)
    for regime in range(regimes):
        at = regime * _FIELDS
        intensity = load(chain, at + _INTENSITY)
        store(chain, at + _STAY, load(chain, at + _DIAGONAL) - splat(at_risk[level]) * intensity)
        if level > 0:
            store(chain, at + _INFLOW, splat(at_risk[level - 1]) * intensity)
        else:  # the initial law flows in at the first term, and nothing after it
            store(chain, at + _INFLOW, splat(1.0))
            store(history, regimes + regime, load(chain, at + _INITIAL))
    if level == 0:
        for index in range(2 * regimes, (length + 1) * regimes):
            store(history, index, zero)

    for slot in range(length - level):
        old, new = slot * regimes, (slot + 1) * regimes
        below, here, added = zero, load(history, old), zero
        for regime in range(regimes):
            at = regime * _FIELDS
            # Past the last regime this reads the next slot, with a coefficient of zero.
            above = load(history, old + regime + 1)
            value = load(chain, at + _INFLOW) * load(history, new + regime)
            value = fma(load(chain, at + _FROM_BELOW), below, value)
            value = fma(load(chain, at + _STAY), here, value)
            value = fma(load(chain, at + _FROM_ABOVE), above, value)
            store(history, new + regime, value)
            below, here, added = here, above, added + value
        for pair in range(far):
            moved = load(far_rates, pair) * load(history, old + far_pairs[pair, 0])
            to = new + far_pairs[pair, 1]
            store(history, to, load(history, to) + moved)
            added = added + moved
        store(totals, slot, added)


@helper
def _mix(
    columns: Array,
    weights: Array,
    stops: Array,
    empty: int,
    group: Array,
    first: int,
    last: int,
    sums: Array,
    result: Array,
) -> None:
    """Weight the terms of the result's columns from `first` up to `last`, for every time.

    Their first `empty` terms are zero.
    """
    times, width, start = stops.size, result.shape[2], 0
    for time in range(times):
        s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)
        for term in range(empty, stops[time]):
            at, weight = term * _COLUMNS, load(weights, start + term)
            s0 = fma(weight, load(columns, at), s0)
            s1 = fma(weight, load(columns, at + 1), s1)
            s2 = fma(weight, load(columns, at + 2), s2)
            s3 = fma(weight, load(columns, at + 3), s3)
            s4 = fma(weight, load(columns, at + 4), s4)
            s5 = fma(weight, load(columns, at + 5), s5)
        start += stops[time]
        at = time * _COLUMNS
        store(sums, at, s0)
        store(sums, at + 1, s1)
        store(sums, at + 2, s2)
        store(sums, at + 3, s3)
        store(sums, at + 4, s4)
        store(sums, at + 5, s5)
    flat = result.reshape(-1)
    for lane in range(WIDTH):
        for time in range(times):
            # Unsigned indices spare numba's test for negative ones.
            to = np.uint64((group[lane] * times + time) * width + first)
            source = np.uint64(time * _COLUMNS * WIDTH + lane)
            for place in range(np.uint64(last - first)):
                flat[to + place] = sums[source + place * np.uint64(WIDTH)]
