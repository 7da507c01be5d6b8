"""Uniformization of a grid on the array API: the moves of one shift are made together."""

import numpy as np

from gpuloss_backends.backend import Array, Backend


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
    xp = backend.xp
    (rows, phases), cells = initial.shape, factors.shape[1]

    def incidence(ends: np.ndarray) -> Array:
        return backend.asarray(np.arange(phases)[:, None] == ends)

    stay, kinds = backend.full((rows, phases, cells), 1.0), []
    for shift in np.unique(moves[moves[:, 3] < cells, 3]).tolist():
        chosen = np.flatnonzero(moves[:, 3] == shift)
        origin, target, factor, _ = moves[chosen].T
        chance = xp.take(chances, backend.indices(chosen), axis=1)[:, :, None]
        chance = chance * xp.take(factors, backend.indices(factor), axis=0)
        stay -= incidence(origin) @ chance
        kinds.append((shift, backend.indices(origin), chance, incidence(target)))
    state = backend.full((rows, phases, cells), 0.0)
    state[:, :, 0] = initial
    weight, weights = backend.full(jumps.shape, 0.0), backend.full(jumps.shape, 0.0)
    result = backend.full((rows, jumps.shape[1], phases if joint else 1, cells), 0.0)
    for term in range(longest):
        weight = xp.where(terms > term, weight * jumps / max(term, 1), 0.0)
        weight = xp.where(first == term, 1.0, weight)
        weights += weight
        shown = state if joint else xp.sum(state, axis=1, keepdims=True)
        result += weight[:, :, None, None] * shown[:, None, :, :]
        following = state * stay
        for shift, origins, chance, to_targets in kinds:
            flow = to_targets @ (xp.take(state, origins, axis=1) * chance)
            following[:, :, shift:] += flow[:, :, : cells - shift]
        state = following
    return result / weights[:, :, None, None]
