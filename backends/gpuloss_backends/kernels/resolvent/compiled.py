"""The resolvent series on the CPU: a row and a level at a time, with regimes in the lanes.

Stiff rows are few, so lanes of rows would stand empty. Only one level's inverse is held.
"""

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
    total,
)

# Once this little flows out of a level, the rest are empty; going on would meet slow subnormals.
_NEGLIGIBLE = 1e-150


def run(
    backend: Backend,
    generator: Array,
    intensities: Array,
    initial: Array,
    at_risk: Array,
    step: float,
    weights: Array,
    joint: bool,
) -> Array:
    """Sum the series; the package describes the arguments."""
    (rows, regimes), (series, terms) = intensities.shape, weights.shape
    padded = np.zeros((series, -(-terms // WIDTH) * WIDTH))
    padded[:, :terms] = weights
    result = np.zeros((rows, series, at_risk.shape[0], regimes if joint else 1))
    chain = [contiguous(backend, a) for a in (generator, intensities, initial, at_risk)]
    _sum_series(*chain, step, padded, result)
    return result


@jit
def _sum_series(
    generator: Array,
    intensities: Array,
    initial: Array,
    at_risk: Array,
    step: float,
    weights: Array,
    result: Array,
) -> None:
    rows, regimes = intensities.shape
    (series, terms), shown = weights.shape, result.shape[3]
    vectors, blocks = (regimes + WIDTH - 1) // WIDTH, terms // WIDTH
    inverse, row_sums = scratch(regimes * vectors), np.empty(regimes)
    defaulting, state, source = scratch(vectors), scratch(vectors), scratch(vectors)
    flows, columns = scratch(terms * vectors), scratch(shown * blocks)
    for row in range(rows):
        for index in range(terms * vectors):
            store(flows, index, splat(0.0))
        for level in range(at_risk.size):
            for origin in range(regimes):
                defaulting[origin] = step * at_risk[level] * intensities[row, origin]
                row_sums[origin] = 1.0 + defaulting[origin]
                state[origin] = initial[row, origin] if level == 0 else 0.0
                for to in range(regimes):
                    inverse[origin * vectors * WIDTH + to] = step * generator[row, origin, to]
            invert(inverse, row_sums)
            outflow = _advance(inverse, defaulting, state, source, flows, shown, columns)
            for part in range(shown):
                for index in range(series):
                    added = splat(0.0)
                    for block in range(blocks):
                        weight = load(weights, index * blocks + block)
                        added = fma(weight, load(columns, part * blocks + block), added)
                    result[row, index, level, part] = total(added)
            if outflow < _NEGLIGIBLE:
                break


@helper
def invert(work: Array, row_sums: Array) -> None:
    """Replace rates by the inverse, by the elimination of the portable form."""
    regimes = row_sums.size
    vectors = work.size // (regimes * WIDTH)
    for pivot in range(regimes):
        start = pivot * vectors
        size = row_sums[pivot]
        for to in range(pivot + 1, regimes):
            size += work[start * WIDTH + to]
        work[start * WIDTH + pivot] = 1.0
        row_sums[pivot] /= size
        for part in range(vectors):
            store(work, start + part, load(work, start + part) * splat(1.0 / size))
        for other in range(regimes):
            at = other * vectors
            factor = work[at * WIDTH + pivot]
            if other != pivot and factor != 0.0:
                work[at * WIDTH + pivot] = 0.0
                row_sums[other] += factor * row_sums[pivot]
                for part in range(vectors):
                    added = fma(splat(factor), load(work, start + part), load(work, at + part))
                    store(work, at + part, added)


@helper
def _advance(
    inverse: Array,
    defaulting: Array,
    state: Array,
    source: Array,
    flows: Array,
    shown: int,
    columns: Array,
) -> float:
    """Put one level's terms in `columns`, and turn its inflows into outflows; return their size."""
    vectors = state.size // WIDTH
    regimes, terms = inverse.size // state.size, flows.size // state.size
    zero = splat(0.0)
    largest = 0.0
    for term in range(terms):
        added = zero
        for part in range(vectors):
            added = added + load(state, part)
            store(source, part, load(state, part) + load(flows, term * vectors + part))
        if shown == 1:
            columns[term] = total(added)
        else:
            for regime in range(regimes):
                columns[regime * terms + term] = state[regime]
        added = zero
        for part in range(vectors):
            # Two sums halve the wait for each multiply-add's result.
            even = odd = zero
            for origin in range(0, regimes - 1, 2):
                at = origin * vectors + part
                even = fma(splat(source[origin]), load(inverse, at), even)
                odd = fma(splat(source[origin + 1]), load(inverse, at + vectors), odd)
            if regimes % 2:
                last = load(inverse, (regimes - 1) * vectors + part)
                even = fma(splat(source[regimes - 1]), last, even)
            solved = even + odd
            outflow = solved * load(defaulting, part)
            store(flows, term * vectors + part, outflow)
            store(state, part, solved + solved - load(state, part))
            added = added + outflow
        largest = max(largest, abs(total(added)))
    return largest
