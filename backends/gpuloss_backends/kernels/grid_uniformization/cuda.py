"""Uniformization of a grid in CUDA: a launch for each term, a thread for each row and cell."""

from typing import Any

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.grid_uniformization.portable import Series, summed_by
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher


def run(backend: Backend, *arguments: Any) -> tuple[Array, Array]:
    """Sum the series; the package describes the arguments."""
    return summed_by(_sum, backend, *arguments)


def _sum(backend: Backend, series: Series) -> Array:
    moves, factors, chances, initial, jumps, first, terms, longest, joint = series
    (rows, phases), cells, times = initial.shape, factors.shape[1], jumps.shape[1]
    launch = cuda_launcher(backend, __package__, "add_grid_term")
    arrays = backend.indices(moves), factors, chances, jumps, first, terms
    inputs = [contiguous(backend, array) for array in arrays]
    state = backend.full((rows, phases, cells), 0.0)
    state[:, :, 0] = initial
    weight = contiguous(backend, backend.xp.astype(first == 0.0, backend.xp.float64))
    next_state, next_weight = backend.empty(state.shape), backend.empty(weight.shape)
    weights = backend.full(weight.shape, 0.0)
    result = backend.full((rows, times, phases if joint else 1, cells), 0.0)
    sizes = rows, phases, cells, len(moves), times, joint
    for term in range(1, longest + 1):
        outputs = next_state, next_weight, weights, result
        launch(rows * cells, *sizes, term, *inputs, state, weight, *outputs)
        state, next_state, weight, next_weight = next_state, state, next_weight, weight
    return result / weights[:, :, None, None]
