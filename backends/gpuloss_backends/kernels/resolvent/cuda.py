"""The resolvent series in CUDA: a launch for each front, a thread for each row and level."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher
from gpuloss_backends.kernels.resolvent.portable import invert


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
    xp = backend.xp
    (rows, regimes), (levels,), (series, terms) = intensities.shape, at_risk.shape, weights.shape
    defaulting = step * at_risk[:, None] * intensities[:, None, :]
    inverse = invert(backend, step * generator[:, None, :, :], 1.0 + defaulting)
    # Levels come last, so that neighbouring threads read neighbouring words.
    inputs = xp.permute_dims(inverse, (0, 2, 3, 1)), xp.permute_dims(defaulting, (0, 2, 1)), weights
    arrays = [contiguous(backend, array) for array in inputs]
    state, inflow, next_inflow = (backend.full((rows, regimes, levels), 0.0) for _ in range(3))
    state[:, :, 0] = initial
    result = backend.full((rows, series, regimes if joint else 1, levels), 0.0)
    launch = cuda_launcher(backend, __package__, "advance_front")
    sizes = rows, regimes, levels, series, terms, joint
    for front in range(levels + terms - 1):
        launch(rows * levels, *sizes, front, *arrays, state, inflow, next_inflow, result)
        inflow, next_inflow = next_inflow, inflow
    return xp.permute_dims(result, (0, 1, 3, 2))
