"""The resolvent series of a grid on the CPU: a row and a term at a time, through all cells."""

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.kernels.grid_resolvent import strides
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import WIDTH, jit, scratch
from gpuloss_backends.kernels.resolvent.compiled import invert

# Terms that share one product with the weights.
_BLOCK = 32
# Smaller flows are dropped, which keeps slow subnormals away.
_NEGLIGIBLE = 1e-100


def run(
    backend: Backend,
    generator: Array,
    intensities: Array,
    initial: Array,
    at_risk: Array,
    levels: Shape,
    step: float,
    weights: Array,
    joint: bool,
) -> Array:
    """Sum the series; the package describes the arguments."""
    (rows, regimes), cells, (series, terms) = initial.shape, at_risk.shape[1], weights.shape
    shown, shifts = regimes if joint else 1, np.array(strides(levels))
    result, recent = np.zeros((rows, series, cells * shown)), np.empty((_BLOCK, cells, shown))
    at_risk, inverses = contiguous(backend, at_risk), np.empty((cells, regimes, regimes))
    for row in range(rows):
        rates = contiguous(backend, step * intensities[row])
        _invert_cells(contiguous(backend, step * generator[row]), rates, at_risk, inverses)
        state = np.zeros((cells, regimes))
        state[0] = initial[row]
        for start in range(0, terms, _BLOCK):
            block = recent[: terms - start]
            _advance(inverses, rates, at_risk, shifts, state, block)
            result[row] += weights[:, start : start + _BLOCK] @ block.reshape(len(block), -1)
    return result.reshape(rows, series, cells, shown)


@jit
def _invert_cells(switching: Array, rates: Array, at_risk: Array, inverses: Array) -> None:
    cells, regimes, _ = inverses.shape
    line = -(-regimes // WIDTH) * WIDTH
    work, row_sums = scratch(regimes * line // WIDTH), np.empty(regimes)
    for cell in range(cells):
        for origin in range(regimes):
            row_sums[origin] = 1.0
            for group in range(rates.shape[0]):
                row_sums[origin] += at_risk[group, cell] * rates[group, origin]
            for to in range(regimes):
                work[origin * line + to] = switching[origin, to]
        invert(work, row_sums)
        for origin in range(regimes):
            for to in range(regimes):
                inverses[cell, to, origin] = work[origin * line + to]


@jit
def _advance(
    inverses: Array, rates: Array, at_risk: Array, shifts: Array, state: Array, block: Array
) -> None:
    """Put the next terms in `block`."""
    (cells, regimes), shown = state.shape, block.shape[2]
    solved, source = np.empty((cells, regimes)), np.empty(regimes)
    for term in range(block.shape[0]):
        for cell in range(cells):
            added = 0.0
            for regime in range(regimes):
                mass = state[cell, regime]
                added += mass
                block[term, cell, min(regime, shown - 1)] = added if shown == 1 else mass
                for group in range(shifts.size):
                    below = cell - shifts[group]
                    if below >= 0:
                        mass += solved[below, regime] * at_risk[group, below] * rates[group, regime]
                source[regime] = mass if abs(mass) > _NEGLIGIBLE else 0.0
            for to in range(regimes):
                mass = 0.0
                for origin in range(regimes):
                    mass += source[origin] * inverses[cell, to, origin]
                solved[cell, to] = mass
                state[cell, to] = 2.0 * mass - state[cell, to]
