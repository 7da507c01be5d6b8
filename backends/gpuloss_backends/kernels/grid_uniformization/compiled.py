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
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import (
    LANES,
    VECTOR,
    WIDTH,
    Lanes,
    fma,
    helper,
    jit,
    load,
    repeated,
    scratch,
    splat,
    store,
    where_less,
)

# Vectors in a tile; the loops are unrolled to match.
_TILE = 2
# Terms that share one pass over the result, and times that share one pass over those terms.
_BLOCK, _TIMES = 16, 4
# States that hold less than this are emptied, which keeps slow subnormals away.
_NEGLIGIBLE = 1e-150


def run(
    backend: Backend,
    moves: np.ndarray,
    factors: Array,
    chances: Array,
    initial: Array,
    jumps: Array,
    first: Array,
    terms: Array,
    longest: int,
    joint: bool,
) -> Array:
    """Sum the series; the package describes the arguments."""
    (rows, phases), cells = initial.shape, factors.shape[1]
    shape = rows, jumps.shape[1], phases if joint else 1, cells
    # The last vector of a line of cells adds zeros to whatever follows it.
    result = np.zeros(math.prod(shape) + WIDTH)
    arrays = moves, factors, chances, initial, jumps, first, terms
    _sum_series(*[contiguous(backend, array) for array in arrays], longest, shape[2], result)
    return result[:-WIDTH].reshape(shape)


@jit
def _sum_series(
    moves: Array,
    factors: Array,
    chances: Array,
    initial: Array,
    jumps: Array,
    first: Array,
    terms: Array,
    longest: int,
    shown: int,
    result: Array,
) -> None:
    (rows, phases), times, cells = initial.shape, jumps.shape[1], factors.shape[1]
    count, farthest = moves.shape[0], 0
    ends = np.zeros(phases, np.int64)
    for move in range(count):
        farthest = max(farthest, moves[move, 3])
        for phase in range(moves[move, 1], phases):
            ends[phase] += 1
    vectors, margin = -(-cells // (_TILE * WIDTH)) * _TILE, -(-farthest // WIDTH)
    line = margin + vectors
    padded = scratch(factors.shape[0] * line)
    for factor in range(factors.shape[0]):
        for cell in range(cells):
            padded[(factor * line + margin) * WIDTH + cell] = factors[factor, cell]
    reads = np.empty((count, 2), np.int64)
    for move in range(count):
        reads[move, 0] = (moves[move, 0] * line + margin) * WIDTH - moves[move, 3]
        reads[move, 1] = (moves[move, 2] * line + margin) * WIDTH - moves[move, 3]

    for row in range(rows):
        state, following = scratch(phases * line), scratch(phases * line)
        leaving, recent = scratch(phases * line), scratch(shown * vectors * _BLOCK)
        weight, weights = scratch(times), scratch((times + _TIMES) * _BLOCK // WIDTH)
        opening, stop = scratch(times), 0
        for move in range(count):
            for vector in range(margin, line):
                at, factor = moves[move, 0] * line + vector, moves[move, 2] * line + vector
                chance = splat(chances[row, move])
                store(leaving, at, fma(chance, load(padded, factor), load(leaving, at)))
        for phase in range(phases):
            state[(phase * line + margin) * WIDTH] = initial[row, phase]
        for time in range(times):
            end, share, added = min(longest, int(np.ceil(terms[row, time]))), 1.0, 1.0
            for term in range(int(first[row, time]) + 1, end):
                share *= jumps[row, time] / term
                added += share
            opening[time], stop = 1.0 / added, max(stop, end)
        for term in range(stop):
            slot, active = term % _BLOCK, min(vectors, (term + 1) * farthest // WIDTH + 1)
            for time in range(times):
                share = weight[time] * jumps[row, time] / max(term, 1) * (terms[row, time] > term)
                weight[time] = opening[time] if first[row, time] == term else share
                weights[time * _BLOCK + slot] = weight[time]
            _record(state, line, margin, active, shown, slot, recent)
            if slot == _BLOCK - 1 or term == stop - 1:
                sums = result[row * times * shown * cells :]
                _mix(recent, weights, slot + 1, times, shown, cells, active, sums)
            _advance(state, leaving, padded, chances[row], reads, ends, margin, active, following)
            state, following = following, state


@helper
def _record(
    state: Array, line: int, margin: int, active: int, shown: int, slot: int, recent: Array
) -> None:
    """Keep the state's phases, or their sum, in one slot of the recent terms."""
    vectors, together = line - margin, state.size // (line * WIDTH) // shown
    for part in range(shown):
        for vector in range(active):
            mass = splat(0.0)
            for phase in range(part, part + together):
                mass = mass + load(state, phase * line + margin + vector)
            store(recent, (part * vectors + vector) * _BLOCK + slot, mass)


@helper
def _mix(
    recent: Array,
    weights: Array,
    filled: int,
    times: int,
    shown: int,
    cells: int,
    active: int,
    sums: Array,
) -> None:
    """Add the recent terms to the sums of four times at once, as far as these give them weight."""
    vectors, apart = recent.size // (shown * _BLOCK * WIDTH), shown * cells
    for time in range(0, times, _TIMES):
        own, used = time * _BLOCK, 0
        for at in range(_TIMES * _BLOCK):
            if at % _BLOCK < filled and weights[own + at] > 0.0:
                used = max(used, at % _BLOCK + 1)
        for part in range(shown if used else 0):
            for vector in range(min(active, -(-cells // WIDTH))):
                a = b = c = d = splat(0.0)
                for slot in range(used):
                    term = load(recent, (part * vectors + vector) * _BLOCK + slot)
                    a = fma(_splat_at(weights, own + slot), term, a)
                    b = fma(_splat_at(weights, own + slot + _BLOCK), term, b)
                    c = fma(_splat_at(weights, own + slot + 2 * _BLOCK), term, c)
                    d = fma(_splat_at(weights, own + slot + 3 * _BLOCK), term, d)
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
    line, start = state.size // (ends.size * WIDTH), 0
    for phase in range(ends.size):
        for vector in range(0, active, _TILE):
            at, cell = phase * line + margin + vector, vector * WIDTH
            low, high = _staying(state, leaving, at), _staying(state, leaving, at + 1)
            for move in range(start, ends[phase]):
                chance, unsigned = _splat_at(chances, move), np.uint64(move)
                mass, factor = reads[unsigned, 0] + cell, reads[unsigned, 1] + cell
                low = fma(chance * _load_at(factors, factor), _load_at(state, mass), low)
                mass, factor = mass + WIDTH, factor + WIDTH
                high = fma(chance * _load_at(factors, factor), _load_at(state, mass), high)
            store(following, at, where_less(low, splat(_NEGLIGIBLE), splat(0.0), low))
            store(following, at + 1, where_less(high, splat(_NEGLIGIBLE), splat(0.0), high))
        start = ends[phase]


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
    return mass - mass * load(leaving, at)
