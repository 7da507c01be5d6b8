"""The resolvent series of a grid in CUDA: a launch for each front, a thread for each cell."""

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.kernels.grid_resolvent import strides
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher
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
    (rows, regimes), (groups, cells), (series, terms) = initial.shape, at_risk.shape, weights.shape
    rates = step * intensities
    row_sums = 1.0 + xp.matrix_transpose(at_risk) @ rates
    # Cells come last, so that neighbouring threads read neighbouring words.
    inverse = xp.permute_dims(
        invert(backend, step * generator[:, None, :, :], row_sums), (0, 2, 3, 1)
    )
    grid = backend.indices(strides(levels)), backend.indices(np.indices(levels).sum(axis=0))
    arrays = [contiguous(backend, array) for array in (*grid, inverse, rates, at_risk, weights)]
    state, source, solved, following = (backend.full((rows, regimes, cells), 0.0) for _ in range(4))
    state[:, :, 0] = initial
    result = backend.full((rows, series, regimes if joint else 1, cells), 0.0)
    launch = cuda_launcher(backend, __package__, "advance_grid_front")
    sizes = rows, regimes, groups, cells, series, terms, joint
    for front in range(sum(levels) - groups + terms):
        launch(rows * cells, *sizes, front, *arrays, solved, state, source, following, result)
        solved, following = following, solved
    return xp.permute_dims(result, (0, 1, 3, 2))
