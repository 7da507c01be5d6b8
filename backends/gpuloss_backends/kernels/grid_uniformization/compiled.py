"""Uniformization of a grid on the CPU: a row at a time, with neighbouring cells in the lanes.

A tile of cells gathers all its moves in registers. Arrays are flat, and each phase has empty
cells in front, from which the moves into the first cells read.
"""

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
    scratch,
    splat,
    store,
    where_less,
)

# Vectors in a tile; the loops are unrolled to match.
_TILE = 2
# Terms that share one pass over the result.
_BLOCK = 8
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
    result = np.empty((rows, jumps.shape[1], phases if joint else 1, cells))
    arrays = moves, factors, chances, initial, jumps, first, terms
    _sum_series(*[contiguous(backend, array) for array in arrays], longest, result)
    return result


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
    result: Array,
) -> None:
    (rows, times, shown, cells), phases = result.shape, initial.shape[1]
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
        leaving, sums = scratch(phases * line), scratch(times * shown * vectors)
        recent, weights = scratch(shown * vectors * _BLOCK), np.zeros((times, _BLOCK))
        weight, added, length = np.zeros(times), np.zeros(times), 0.0
        for move in range(count):
            for vector in range(margin, line):
                at, factor = moves[move, 0] * line + vector, moves[move, 2] * line + vector
                chance = splat(chances[row, move])
                store(leaving, at, fma(chance, load(padded, factor), load(leaving, at)))
        for phase in range(phases):
            state[(phase * line + margin) * WIDTH] = initial[row, phase]
        for time in range(times):
            length = max(length, terms[row, time])
        stop = min(longest, int(np.ceil(length)))
        for term in range(stop):
            slot, active = term % _BLOCK, min(vectors, (term + 1) * farthest // WIDTH + 1)
            for time in range(times):
                weight[time] *= jumps[row, time] / max(term, 1) * (terms[row, time] > term)
                weight[time] = 1.0 if first[row, time] == term else weight[time]
                weights[time, slot] = weight[time]
                added[time] += weight[time]
            _record(state, line, margin, active, shown, slot, recent)
            if slot == _BLOCK - 1 or term == stop - 1:
                _mix(recent, weights, slot + 1, vectors, active, sums)
            _advance(state, leaving, padded, chances[row], reads, ends, margin, active, following)
            state, following = following, state
        for time in range(times):
            for part in range(shown):
                found, scale = sums[(time * shown + part) * vectors * WIDTH :], 1.0 / added[time]
                for cell in range(cells):
                    result[row, time, part, cell] = found[cell] * scale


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
    recent: Array, weights: Array, filled: int, vectors: int, active: int, sums: Array
) -> None:
    """Add the recent terms to the sum of each time that gives them any weight."""
    columns = recent.size // (_BLOCK * WIDTH)
    for time in range(weights.shape[0]):
        largest = 0.0
        for slot in range(_BLOCK):
            weights[time, slot] *= slot < filled
            largest = max(largest, weights[time, slot])
        for start in range(0, columns if largest > 0.0 else 0, vectors):
            for column in range(start, start + active):
                mass = load(sums, time * columns + column)
                for slot in range(_BLOCK):
                    term = load(recent, column * _BLOCK + slot)
                    mass = fma(splat(weights[time, slot]), term, mass)
                store(sums, time * columns + column, mass)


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
                chance = splat(chances[move])
                mass, factor = reads[move, 0] + cell, reads[move, 1] + cell
                low = fma(chance * _load_at(factors, factor), _load_at(state, mass), low)
                mass, factor = mass + WIDTH, factor + WIDTH
                high = fma(chance * _load_at(factors, factor), _load_at(state, mass), high)
            store(following, at, where_less(low, splat(_NEGLIGIBLE), splat(0.0), low))
            store(following, at + 1, where_less(high, splat(_NEGLIGIBLE), splat(0.0), high))
        start = ends[phase]


@intrinsic
def _load_at(typing: Any, array: Any, start: Any) -> Any:
    """Return the vector that begins at any element of a contiguous float64 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        element = builder.gep(data, [arguments[1]])
        return builder.load(builder.bitcast(element, VECTOR.as_pointer()), align=8)

    return LANES(array, types.intp), generate


@helper
def _staying(state: Array, leaving: Array, at: int) -> Lanes:
    mass = load(state, at)
    return mass - mass * load(leaving, at)
