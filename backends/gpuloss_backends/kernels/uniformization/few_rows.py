"""Uniformization for too few rows to fill a vector: its lanes hold eight levels of one row."""

import math

import numpy as np

from gpuloss_backends.backend import Array
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    as_written,
    fma,
    helper,
    jit,
    load,
    scratch,
    shifted,
    splat,
    store,
    total,
)
from gpuloss_backends.kernels.uniformization import horner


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
    result: Array,
    error: Array,
) -> None:
    """Fill in the flattened `result`, and `error`."""
    as_written()
    regimes, vectors = intensities.shape[1], -(-levels // WIDTH)
    columns, shares, risk = vectors * shown, horner.shares_of(times), scratch(vectors)
    for level in range(levels - 1):
        risk[level] = units - level
    for row in range(len(error)):
        rate = horner.row_rate(generator, intensities, units, row)
        jumps = rate * horner.latest(times)
        if not horner.set_error(jumps, digits, row, error):
            continue
        terms = math.ceil(horner.terms_for(jumps, digits))
        length = horner.block_length(columns, terms)
        block, sums = scratch(length * columns), scratch(shares.size * columns)
        # Each vector of levels has all its regimes together.
        state, following = scratch(vectors * regimes), scratch(vectors * regimes)
        moves, origins, ends = _moves(generator[row % len(generator)], rate)
        lifting, flows = np.empty(regimes), scratch(regimes)
        for regime in range(regimes):
            lifting[regime] = intensities[row % len(intensities), regime] / rate
            state[regime * WIDTH] = initial[row % len(initial), regime]
        active, factor, slot = 1, 1.0, 0
        for term in range(terms):
            for regime in range(regimes):
                store(flows, regime, splat(0.0))
            vector = 0
            while vector < active:
                base, mass, move = vector * regimes, splat(0.0), np.uint64(0)
                for to in range(regimes):
                    here = load(state, base + to)
                    flow = load(risk, vector) * splat(lifting[to]) * here
                    value, mass = here - flow + shifted(load(flows, to), flow), mass + here
                    store(flows, to, flow)
                    while move < ends[to]:
                        value = fma(splat(moves[move]), load(state, base + origins[move]), value)
                        move += np.uint64(1)
                    store(following, base + to, value)
                    if shown > 1:
                        store(block, slot * columns + base + to, splat(factor) * here)
                if shown == 1:
                    store(block, slot * columns + vector, splat(factor) * mass)
                vector += 1
                if vector == active < vectors and total(mass) > horner.NEGLIGIBLE:
                    active += 1
            state, following = following, state
            factor, slot = factor * (jumps / (term + 1)), slot + 1
            if slot == length or term == terms - 1:
                first = term + 1 - slot
                horner.add_block(block, columns, active * shown, first, slot, shares, jumps, sums)
                slot = 0
        if low.size:
            out = result[row * low.size * times.size :]
            _write_layers(sums, shares, times.size, jumps, step[row % step.size], low, high, out)
        else:
            out = result[row * times.size * levels * shown :]
            _write_law(sums, shares, times.size, jumps, levels, shown, out)


@helper
def _moves(generator: Array, rate: float) -> tuple[Array, Array, Array]:
    """List the nonzero chances of a step into each regime in turn, their origins, and the ends."""
    as_written()
    regimes, count = len(generator), 0
    moves, origins = np.empty(regimes**2), np.empty(regimes**2, np.int64)
    ends = np.empty(regimes, np.uint64)
    for to in range(regimes):
        for origin in range(regimes):
            if generator[origin, to] != 0.0:
                moves[count], origins[count] = generator[origin, to] / rate, origin
                count += 1
        ends[to] = count
    return moves, origins, ends


@helper
def _write_law(
    sums: Array, shares: Array, times: int, jumps: float, levels: int, shown: int, out: Array
) -> None:
    as_written()
    columns = sums.size // (WIDTH * shares.size)
    for time in range(times):
        scale = math.exp(-shares[time] * jumps)
        for level in range(levels):
            at = (time * columns + level // WIDTH * shown) * WIDTH + level % WIDTH
            for part in range(shown):
                out[(time * levels + level) * shown + part] = scale * sums[at + part * WIDTH]


@helper
def _write_layers(
    sums: Array,
    shares: Array,
    times: int,
    jumps: float,
    step: float,
    low: Array,
    high: Array,
    out: Array,
) -> None:
    as_written()
    vectors = sums.size // (WIDTH * shares.size)
    reached = scratch(vectors)
    for time in range(times):
        scale = splat(math.exp(-shares[time] * jumps))
        for at in range(time * vectors, (time + 1) * vectors):
            store(sums, at, scale * load(sums, at))
    for layer in range(low.size):
        for level in range(reached.size):
            reached[level] = horner.share_reached(step * level, low[layer], high[layer])
        for time in range(times):
            share = splat(0.0)
            for vector in range(vectors):
                share = fma(load(reached, vector), load(sums, time * vectors + vector), share)
            out[layer * times + time] = total(share)
