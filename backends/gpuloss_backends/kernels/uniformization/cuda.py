"""Uniformization in CUDA: a launch for each term, a thread for each row and level."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher


def run(
    backend: Backend,
    generator: Array,
    intensities: Array,
    initial: Array,
    at_risk: Array,
    rate: Array,
    jumps: Array,
    terms: Array,
    longest: int,
    joint: bool,
) -> Array:
    """Sum the series; the package describes the arguments."""
    xp = backend.xp
    (rows, regimes), (levels,), times = intensities.shape, at_risk.shape, jumps.shape[1]
    launch = cuda_launcher(backend, __package__, "add_term")
    inputs = [contiguous(backend, a) for a in (generator, intensities, at_risk, rate, jumps, terms)]
    # Levels come last, so that neighbouring threads read neighbouring words.
    state = backend.full((rows, regimes, levels), 0.0)
    state[:, :, 0] = initial
    weight = contiguous(backend, xp.exp(-jumps))
    next_state, next_weight = backend.empty(state.shape), backend.empty(weight.shape)
    result = backend.full((rows, times, regimes if joint else 1, levels), 0.0)
    sizes = rows, regimes, levels, times, joint
    for term in range(1, longest + 1):
        launch(rows * levels, *sizes, term, *inputs, state, weight, next_state, next_weight, result)
        state, next_state, weight, next_weight = next_state, state, next_weight, weight
    return xp.permute_dims(result, (0, 1, 3, 2))
