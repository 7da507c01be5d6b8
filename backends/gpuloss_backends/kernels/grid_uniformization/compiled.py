"""Uniformization of a grid on the CPU: a row at a time, with neighbouring cells in the lanes.

A tile of cells gathers all its moves in registers. Arrays are flat, and each phase has empty
cells in front, from which the moves into the first cells read.
"""

import math
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.grid_uniformization import STEP_ROUNDING, Layout
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import (
    LANES,
    VECTOR,
    WIDTH,
    Lanes,
    as_written,
    fma,
    helper,
    jit,
    load,
    repeated,
    scratch,
    splat,
    store,
    total,
    where_less,
)
from gpuloss_backends.kernels.uniformization import LEAST_RATE, RATE_MARGIN

# Vectors in a tile; the loops are unrolled to match.
_TILE = 4
# Terms that share one pass over the result, and times that share one pass over those terms.
_BLOCK, _TIMES = 16, 4
# States that hold less than this are emptied, which keeps slow subnormals away.
_NEGLIGIBLE = 1e-150
# The vectors that describe the Poisson weights of eight times.
_JUMPS, _FIRST, _TERMS, _OPENING, _LATEST, _SERIES = range(6)


def run(
    backend: Backend,
    layout: Layout,
    rates: Array,
    initial: Array,
    times: np.ndarray,
    neglected: float,
    most_jumps: float,
    joint: bool,
) -> tuple[Array, Array]:
    """Sum the series; the package describes the arguments."""
    (rows, phases), cells = initial.shape, layout.factors.shape[1]
    shape = rows, times.size, phases if joint else 1, cells
    # The last vector of a line of cells adds zeros to whatever follows it.
    result, error = np.zeros(math.prod(shape) + WIDTH), np.empty(shape[:2])
    inputs = [contiguous(backend, array) for array in (rates, initial, times)]
    _sum_series(*layout, *inputs, neglected, most_jumps, shape[2], result, error)
    return result[:-WIDTH].reshape(shape), error


@jit
def _sum_series(
    moves: Array,
    factors: Array,
    rates: Array,
    initial: Array,
    times: Array,
    neglected: float,
    most_jumps: float,
    shown: int,
    result: Array,
    error: Array,
) -> None:
    as_written()
    (rows, phases), cells, count, farthest = initial.shape, factors.shape[1], len(moves), 0
    # For each move, where it reads its mass and its factor; and where each phase's moves end.
    reads, ends = np.empty((count, 2), np.int64), np.empty(phases, np.int64)
    ends[:] = 0
    for move in range(count):
        farthest = max(farthest, moves[move, 3])
        ends[moves[move, 1]] = move + 1
    vectors, margin = -(-cells // (_TILE * WIDTH)) * _TILE, -(-farthest // WIDTH)
    line, dates = margin + vectors, -(-times.size // WIDTH)
    padded = scratch(factors.shape[0] * line)
    for factor in range(factors.shape[0]):
        for cell in range(cells):
            padded[np.uint64((factor * line + margin) * WIDTH + cell)] = factors[factor, cell]
    for move in range(count):
        reads[move, 0] = (moves[move, 0] * line + margin) * WIDTH - moves[move, 3]
        reads[move, 1] = (moves[move, 2] * line + margin) * WIDTH - moves[move, 3]
    chances, reached = scratch(count), np.empty(vectors, np.int64)
    recent, weights = scratch(shown * vectors * _BLOCK), scratch(dates * _BLOCK)
    series, latest = scratch(_SERIES * dates), 0.0
    for time in times:
        latest = max(latest, time)

    for row in range(rows):
        rate = _fastest(moves, factors, rates[row], phases) * RATE_MARGIN + LEAST_RATE
        if rate * latest > most_jumps:
            error[row] = np.inf
            continue
        state, following = scratch(phases * line), scratch(phases * line)
        leaving = scratch(phases * line)
        for move in range(count):
            chances[move] = rates[row, moves[move, 4]] * moves[move, 5] / rate
            chance, origin, factor = splat(-chances[move]), moves[move, 0], moves[move, 2]
            for vector in range(margin, line):
                at = origin * line + vector
                store(
                    leaving,
                    at,
                    fma(chance, load(padded, factor * line + vector), load(leaving, at)),
                )
        for phase in range(phases):
            state[(phase * line + margin) * WIDTH] = initial[row, phase]
        stop = _plan(rate, times, neglected, series, error[row])
        reached[:] = stop
        for term in range(stop):
            slot, active = term % _BLOCK, min(vectors, (term + 1) * farthest // WIDTH + 1)
            for vector in range(dates):
                store(weights, slot * dates + vector, _weight(series, vector, term))
            _record(state, line, margin, active, shown, term, reached, recent)
            if slot == _BLOCK - 1 or term == stop - 1:
                sums = result[row * times.size * shown * cells :]
                _mix(recent, reached, weights, series, term, times.size, shown, cells, sums)
            _advance(state, leaving, padded, chances, reads, ends, margin, active, following)
            state, following = following, state


@helper
def _fastest(moves: Array, factors: Array, rates: Array, phases: int) -> float:
    """Return the largest total rate out of a state, which is one in cell 0."""
    as_written()
    leaving, fastest = scratch(phases), 0.0
    for move in range(len(moves)):
        origin = moves[move, 0]
        leaving[origin] += rates[moves[move, 4]] * moves[move, 5] * factors[moves[move, 2], 0]
        fastest = max(fastest, leaving[origin])
    return fastest


@helper
def _plan(rate: float, times: Array, neglected: float, series: Array, error: Array) -> int:
    """Set up each time's Poisson weights in `series`, and return the number of terms."""
    as_written()
    digits, stop = -math.log(neglected), 0
    for time in range(times.size):
        jumps, at = rate * times[time], _place(time)
        spread = math.sqrt(2 * digits * jumps)
        terms = jumps + spread + digits / 3
        series[at + _JUMPS * WIDTH], series[at + _TERMS * WIDTH] = jumps, terms
        series[at + _FIRST * WIDTH] = np.floor(max(jumps - spread, 0.0))
        error[time], stop = 4 * neglected + STEP_ROUNDING * terms, max(stop, math.ceil(terms))
    for vector in range(series.size // (_SERIES * WIDTH)):
        added = splat(0.0)
        store(series, vector * _SERIES + _OPENING, splat(1.0))
        for term in range(stop):
            added = added + _weight(series, vector, term)
        store(series, vector * _SERIES + _OPENING, splat(1.0) / added)
    return stop


@helper
def _place(time: int) -> int:
    return time // WIDTH * _SERIES * WIDTH + time % WIDTH


@helper
def _weight(series: Array, vector: int, term: int) -> Lanes:
    """Move eight times on to `term`, and return their weights."""
    at, number, zero = vector * _SERIES, splat(term), splat(0.0)
    weight = load(series, at + _LATEST) * (load(series, at + _JUMPS) / splat(max(term, 1)))
    weight = where_less(load(series, at + _FIRST), number, weight, load(series, at + _OPENING))
    weight = where_less(number, load(series, at + _FIRST), zero, weight)
    weight = where_less(number, load(series, at + _TERMS), weight, zero)
    store(series, at + _LATEST, weight)
    return weight


@helper
def _record(
    state: Array,
    line: int,
    margin: int,
    active: int,
    shown: int,
    term: int,
    reached: Array,
    recent: Array,
) -> None:
    """Keep the state's phases, or their sum, among the recent terms; note the vectors `reached`."""
    as_written()
    vectors, together = line - margin, state.size // (line * WIDTH) // shown
    for part in range(shown):
        for vector in range(active):
            mass = load(state, part * line + margin + vector)
            for phase in range(1, together):
                mass = mass + load(state, phase * line + margin + vector)
            store(recent, (term % _BLOCK * shown + part) * vectors + vector, mass)
            if reached[np.uint64(vector)] > term and total(mass) > 0.0:
                reached[np.uint64(vector)] = term


@helper
def _mix(
    recent: Array,
    reached: Array,
    weights: Array,
    series: Array,
    term: int,
    times: int,
    shown: int,
    cells: int,
    sums: Array,
) -> None:
    """Add the recent terms to the sums of four times at once, as far as these give them weight."""
    as_written()
    vectors, apart, base = reached.size, shown * cells, term - term % _BLOCK
    dates = weights.size // _BLOCK
    for time in range(0, times, _TIMES):
        first, stop = term + 1, 0
        for at in range(_place(time), _place(time) + min(_TIMES, times - time)):
            first = min(first, int(series[at + _FIRST * WIDTH]))
            stop = max(stop, math.ceil(series[at + _TERMS * WIDTH]))
        first, stop = max(first, base), min(stop, term + 1)
        for part in range(shown if first < stop else 0):
            for vector in range(-(-cells // WIDTH)):
                if reached[np.uint64(vector)] >= stop:
                    continue
                a = b = c = d = splat(0.0)
                for slot in range(max(first, reached[np.uint64(vector)]) - base, stop - base):
                    mass = load(recent, (slot * shown + part) * vectors + vector)
                    a = fma(_splat_at(weights, slot * dates + time), mass, a)
                    b = fma(_splat_at(weights, slot * dates + time + 1), mass, b)
                    c = fma(_splat_at(weights, slot * dates + time + 2), mass, c)
                    d = fma(_splat_at(weights, slot * dates + time + 3), mass, d)
                at = time * apart + part * cells + vector * WIDTH
                _add_at(sums, at, a)
                if time + 1 < times:
                    _add_at(sums, at + apart, b)
                if time + 2 < times:
                    _add_at(sums, at + 2 * apart, c)
                if time + 3 < times:
                    _add_at(sums, at + 3 * apart, d)


@helper
def _advance(
    state: Array,
    leaving: Array,
    factors: Array,
    chances: Array,
    reads: Array,
    ends: Array,
    margin: int,
    active: int,
    following: Array,
) -> None:
    """Take one step in the first `active` vectors of cells."""
    as_written()
    line, start = state.size // (ends.size * WIDTH), 0
    for phase in range(ends.size):
        for vector in range(0, active, _TILE):
            at, cell = phase * line + margin + vector, vector * WIDTH
            a, b = _staying(state, leaving, at), _staying(state, leaving, at + 1)
            c, d = _staying(state, leaving, at + 2), _staying(state, leaving, at + 3)
            for move in range(start, ends[phase]):
                chance, unsigned = _splat_at(chances, move), np.uint64(move)
                mass, factor = reads[unsigned, 0] + cell, reads[unsigned, 1] + cell
                a = fma(chance, _flow(state, mass, factors, factor, np.int64(0)), a)
                b = fma(chance, _flow(state, mass, factors, factor, np.int64(1)), b)
                c = fma(chance, _flow(state, mass, factors, factor, np.int64(2)), c)
                d = fma(chance, _flow(state, mass, factors, factor, np.int64(3)), d)
            store(following, at, _kept(a))
            store(following, at + 1, _kept(b))
            store(following, at + 2, _kept(c))
            store(following, at + 3, _kept(d))
        start = max(start, ends[phase])


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def _load_at(typing: Any, array: Any, start: Any) -> Any:
    """Return the vector that begins at any element of a contiguous float64 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = _element(context, builder, signature, arguments)
        return builder.load(builder.bitcast(element, VECTOR.as_pointer()), align=8)

    return LANES(array, types.intp), generate


@intrinsic
def _splat_at(typing: Any, array: Any, index: Any) -> Any:
    """Return an element in every lane, with no test for a negative `index`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return repeated(builder, builder.load(_element(context, builder, signature, arguments)))

    return LANES(array, types.intp), generate


@intrinsic
def _add_at(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """Add to the vector that begins at any element."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = _element(context, builder, signature, arguments)
        place = builder.bitcast(element, VECTOR.as_pointer())
        builder.store(builder.fadd(builder.load(place, align=8), arguments[2]), place, align=8)

    return types.void(array, types.intp, LANES), generate


@helper
def _staying(state: Array, leaving: Array, at: int) -> Lanes:
    mass = load(state, at)
    return fma(mass, load(leaving, at), mass)


@helper
def _flow(state: Array, mass: int, factors: Array, factor: int, vector: int) -> Lanes:
    return _load_at(state, mass + vector * WIDTH) * _load_at(factors, factor + vector * WIDTH)


@helper
def _kept(mass: Lanes) -> Lanes:
    return where_less(mass, splat(_NEGLIGIBLE), splat(0.0), mass)
