"""The resolvent series of a grid in CUDA: a launch for each front, a thread for each cell."""

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.kernels.grid_resolvent.portable import prepared
from gpuloss_backends.kernels.grid_uniformization import Layout
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher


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
    # Cells come last, so that neighbouring threads read neighbouring words.
    inverse = xp.permute_dims(inverse, (0, 2, 3, 1))
    grid = backend.indices(climbs), backend.indices(np.indices(levels).sum(axis=0))
    arrays = [contiguous(backend, array) for array in (*grid, inverse, chances, factors, weights)]
    state, source, solved, following = (backend.full((rows, phases, cells), 0.0) for _ in range(4))
    state[:, :, 0] = initial
    result = backend.full((rows, series, phases if joint else 1, cells), 0.0)
    launch = cuda_launcher(backend, __package__, "advance_grid_front")
    sizes = rows, phases, len(climbs), cells, series, terms, joint
    for front in range(sum(levels) - len(levels) + terms):
        launch(rows * cells, *sizes, front, *arrays, solved, state, source, following, result)
        solved, following = following, solved
    return xp.permute_dims(result, (0, 1, 3, 2))
