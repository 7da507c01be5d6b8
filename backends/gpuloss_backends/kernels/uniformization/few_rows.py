"""Uniformization on the CPU for too few rows to fill a vector: levels are the inner loop."""

import numpy as np

from gpuloss_backends.backend import Array
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    fma,
    jit,
    load,
    scratch,
    shifted,
    splat,
    store,
    total,
)

# Levels that hold less than this are not yet computed, which also keeps slow subnormals away.
_NEGLIGIBLE = 1e-100


@jit
def sum_series(
    generator: Array,
    intensities: Array,
    initial: Array,
    at_risk: Array,
    rate: Array,
    jumps: Array,
    terms: Array,
    result: Array,
) -> None:
    """Fill in `result`, of shape (rows, times, levels, regimes or 1)."""
    rows, times, levels, shown = result.shape
    regimes, vectors = intensities.shape[1], -(-levels // WIDTH)
    for row in range(rows):
        risk, added, weights = scratch(vectors), scratch(vectors), scratch(times)
        state, following = scratch(regimes * vectors), scratch(regimes * vectors)
        sums, step, length = scratch(times * shown * vectors), 1.0 / rate[row], 0.0
        for level in range(levels):
            risk[level] = at_risk[level]
        for regime in range(regimes):
            state[regime * vectors * WIDTH] = initial[row, regime]
        for time in range(times):
            weights[time], length = np.exp(-jumps[row, time]), max(length, terms[row, time])
        term, active = 0, 1
        while term < length:
            term += 1
            for vector in range(active):
                mass = splat(0.0)
                for regime in range(regimes):
                    mass = mass + load(state, regime * vectors + vector)
                store(added, vector, mass)
            source, reciprocal = added if shown == 1 else state, 1.0 / term
            for time in range(times):
                weight = weights[time]
                for part in range(shown if weight > 0.0 else 0):
                    for vector in range(active):
                        at = (time * shown + part) * vectors + vector
                        value = load(source, part * vectors + vector)
                        store(sums, at, fma(splat(weight), value, load(sums, at)))
                weights[time] = weight * jumps[row, time] * reciprocal * (terms[row, time] > term)
            if active < vectors and total(load(added, active - 1)) > _NEGLIGIBLE:
                active += 1
            for to in range(regimes):
                defaulting, below = splat(step * intensities[row, to]), splat(0.0)
                for vector in range(active):
                    mass = load(state, to * vectors + vector)
                    flow = mass * load(risk, vector) * defaulting
                    store(following, to * vectors + vector, mass - flow + shifted(below, flow))
                    below = flow
                for origin in range(regimes):
                    switching = step * generator[row, origin, to]
                    for vector in range(active if switching != 0.0 else 0):
                        at, mass = to * vectors + vector, load(state, origin * vectors + vector)
                        store(following, at, fma(splat(switching), mass, load(following, at)))
            state, following = following, state
        for time in range(times):
            for part in range(shown):
                start = (time * shown + part) * vectors * WIDTH
                for level in range(levels):
                    result[row, time, level, part] = sums[start + level]
