"""The resolvent series of a grid on the CPU: a row and a term at a time, through all cells."""

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.kernels.grid_uniformization import Layout
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import WIDTH, jit, scratch
from gpuloss_backends.kernels.resolvent.compiled import invert

# Terms that share one product with the weights.
_BLOCK = 32
# Smaller flows are dropped, which keeps slow subnormals away.
_NEGLIGIBLE = 1e-100


def run(
    backend: Backend,
    layout: Layout,
    rates: Array,
    initial: Array,
    levels: Shape,
    step: float,
    weights: Array,
    joint: bool,
) -> Array:
    """Sum the series; the package describes the arguments."""
    (rows, phases), (moves, factors), (series, terms) = initial.shape, layout, weights.shape
    cells, shown, leaves = factors.shape[1], phases if joint else 1, moves[:, 3] > 0
    result, recent = np.zeros((rows, series, cells * shown)), np.empty((_BLOCK, cells, shown))
    factors, climbs = contiguous(backend, factors.T), moves[leaves]
    inverses = np.empty((cells, phases, phases))
    for row in range(rows):
        chances = step * moves[:, 5] * rates[row, moves[:, 4]]
        _invert_cells(moves, chances, factors, inverses)
        state = np.zeros((cells, phases))
        state[0] = initial[row]
        for start in range(0, terms, _BLOCK):
            block = recent[: terms - start]
            _advance(inverses, climbs, chances[leaves], factors, state, block)
            result[row] += weights[:, start : start + _BLOCK] @ block.reshape(len(block), -1)
    return result.reshape(rows, series, cells, shown)


@jit
def _invert_cells(moves: Array, chances: Array, factors: Array, inverses: Array) -> None:
    cells, phases, _ = inverses.shape
    line = -(-phases // WIDTH) * WIDTH
    work, row_sums = scratch(phases * line // WIDTH), np.empty(phases)
    for cell in range(cells):
        for origin in range(phases):
            row_sums[origin] = 1.0
            for to in range(phases):
                work[origin * line + to] = 0.0
        for move in range(chances.size):
            origin, chance = moves[move, 0], chances[move] * factors[cell, moves[move, 2]]
            if moves[move, 3]:
                row_sums[origin] += chance
            else:
                work[origin * line + moves[move, 1]] = chance
        invert(work, row_sums)
        for origin in range(phases):
            for to in range(phases):
                inverses[cell, origin, to] = work[origin * line + to]


@jit
def _advance(
    inverses: Array, climbs: Array, chances: Array, factors: Array, state: Array, block: Array
) -> None:
    """Put the next terms in `block`."""
    (cells, phases), shown = state.shape, block.shape[2]
    solved, source = np.empty((cells, phases)), np.empty(phases)
    for term in range(block.shape[0]):
        for cell in range(cells):
            added = 0.0
            for phase in range(phases):
                source[phase] = mass = state[cell, phase]
                added += mass
                block[term, cell, min(phase, shown - 1)] = added if shown == 1 else mass
                solved[cell, phase] = 0.0
            for climb in range(chances.size):
                if cell >= climbs[climb, 3]:
                    # Unsigned indices spare numba's test for negative ones.
                    below = np.uint64(cell - climbs[climb, 3])
                    chance = chances[climb] * factors[below, np.uint64(climbs[climb, 2])]
                    flow = chance * solved[below, np.uint64(climbs[climb, 0])]
                    source[np.uint64(climbs[climb, 1])] += flow
            for origin in range(phases):
                inflow = source[origin]
                if abs(inflow) > _NEGLIGIBLE:
                    for to in range(phases):
                        solved[cell, to] += inflow * inverses[cell, origin, to]
            for phase in range(phases):
                state[cell, phase] = 2.0 * solved[cell, phase] - state[cell, phase]
