"""The resolvent series of a grid on the array API: a cell lags by its number of defaults."""

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.kernels.grid_resolvent import strides
from gpuloss_backends.kernels.resolvent.portable import invert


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
    xp = backend.xp
    (rows, regimes), cells, (series, terms) = initial.shape, at_risk.shape[1], weights.shape
    defaulting = step * at_risk[:, :, None] * intensities[:, :, None, :]
    inverse = invert(backend, step * generator[:, None, :, :], 1.0 + xp.sum(defaulting, axis=1))
    state, inflow = (backend.full((rows, cells, regimes), 0.0) for _ in range(2))
    state[:, 0, :] = initial
    result = backend.full((rows, series, cells, regimes if joint else 1), 0.0)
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
        for group, shift in enumerate(strides(levels)):
            flow = solved * defaulting[:, group, :, :]
            inflow[:, shift:, :] += flow[:, : cells - shift, :]
    return result
