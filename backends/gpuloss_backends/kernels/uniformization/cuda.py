"""Uniformization in CUDA: a launch for each term, a thread for each row and level."""

from typing import Any

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher
from gpuloss_backends.kernels.uniformization.portable import Series, summed_by


def run(backend: Backend, *arguments: Any) -> tuple[Array, Array]:
    """Sum the series; the package describes the arguments."""
    return summed_by(_sum, backend, *arguments)


def _sum(backend: Backend, series: Series) -> Array:
    xp, (switching, lifting, initial, at_risk, jumps, terms, longest, joint) = backend.xp, series
    (rows, regimes), (levels,), times = lifting.shape, at_risk.shape, jumps.shape[1]
    launch = cuda_launcher(backend, __package__, "add_term")
    inputs = [contiguous(backend, a) for a in (switching, lifting, at_risk, jumps, terms)]
    # Levels come last, so that neighbouring threads read neighbouring words.
    state = backend.full((rows, regimes, levels), 0.0)
    state[:, :, 0] = initial
    weight = contiguous(backend, xp.exp(-jumps))
    next_state, next_weight = backend.empty(state.shape), backend.empty(weight.shape)
    result = backend.full((rows, times, regimes if joint else 1, levels), 0.0)
    sizes = rows, regimes, levels, times, joint
    for term in range(longest):
        launch(rows * levels, *sizes, term, *inputs, state, weight, next_state, next_weight, result)
        state, next_state, weight, next_weight = next_state, state, next_weight, weight
    return xp.permute_dims(result, (0, 1, 3, 2))
