"""The resolvent series of a grid on the array API: a cell lags by its number of defaults."""

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.kernels.grid_uniformization import Layout
from gpuloss_backends.kernels.resolvent.portable import invert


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
    xp = backend.xp
    (rows, phases), cells, (series, terms) = initial.shape, layout.factors.shape[1], weights.shape
    climbs, chances, factors, inverse = prepared(backend, layout, rates, step, phases)
    kinds = []
    for shift in np.unique(climbs[:, 3]).tolist():
        chosen = np.flatnonzero(climbs[:, 3] == shift)
        origin, target, factor, _ = climbs[chosen].T
        chance = xp.take(chances, backend.indices(chosen), axis=1)[:, None, :]
        chance = chance * xp.matrix_transpose(xp.take(factors, backend.indices(factor), axis=0))
        to_targets = backend.asarray(target[:, None] == np.arange(phases))
        kinds.append((shift, backend.indices(origin), chance, to_targets))
    state, inflow = (backend.full((rows, cells, phases), 0.0) for _ in range(2))
    state[:, 0, :] = initial
    result = backend.full((rows, series, cells, phases if joint else 1), 0.0)
    lags = np.indices(levels).sum(axis=0).ravel()
    deepest = int(lags[-1])
    padded = backend.full((series, terms + 2 * deepest), 0.0)
    padded[:, deepest : deepest + terms] = weights
    places = backend.indices(deepest - lags)
    for front in range(deepest + terms):
        shown = state if joint else xp.sum(state, axis=2, keepdims=True)
        result += xp.take(padded, places + front, axis=1)[:, :, None] * shown[:, None, :, :]
        solved = ((state + inflow)[:, :, None, :] @ inverse)[:, :, 0, :]
        state, inflow = 2.0 * solved - state, xp.zeros_like(state)
        for shift, origins, chance, to_targets in kinds:
            flow = (xp.take(solved, origins, axis=2) * chance) @ to_targets
            inflow[:, shift:, :] += flow[:, : cells - shift, :]
    return result


def prepared(
    backend: Backend, layout: Layout, rates: Array, step: float, phases: int
) -> tuple[np.ndarray, Array, Array, Array]:
    """Return the host moves that leave a cell, their rates a step, the factors, and the inverses.

    The inverses, (rows, cells, phases, phases), solve for the moves within each cell.
    """
    xp, moves, factors = backend.xp, layout.moves, backend.asarray(layout.factors)

    def in_cells(chosen: np.ndarray) -> tuple[Array, Array]:
        _, _, factor, _, slot, scale = chosen.T
        chances = xp.take(rates, backend.indices(slot), axis=1) * backend.asarray(step * scale)
        shares = xp.matrix_transpose(xp.take(factors, backend.indices(factor), axis=0))
        return chances, chances[:, None, :] * shares

    climbs, within = moves[moves[:, 3] > 0], moves[moves[:, 3] == 0]
    chances, climbing = in_cells(climbs)
    row_sums = 1.0 + climbing @ backend.asarray(climbs[:, :1] == np.arange(phases))
    # A pair of phases with no move between them gets one of scale 0.
    pairs = np.zeros((phases * phases, 6), dtype=np.int64)
    pairs[within[:, 0] * phases + within[:, 1]] = within
    switching = xp.reshape(in_cells(pairs)[1], (*row_sums.shape, phases))
    return (
        np.ascontiguousarray(climbs[:, :4]),
        chances,
        factors,
        invert(backend, switching, row_sums),
    )
