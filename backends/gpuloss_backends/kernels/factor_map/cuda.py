"""The map in CUDA: one launch in place of some seventy array operations."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_map import (
    BIN,
    CALM_RATE,
    CELLS,
    CLEARANCE,
    LARGEST_U,
    LEAST_GROWTH,
    TOGETHER,
    WIDTH_BY_DEVIATION,
)
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher

_CONSTANTS = LARGEST_U, LEAST_GROWTH, CALM_RATE, WIDTH_BY_DEVIATION, CLEARANCE, float(TOGETHER)


def run(backend: Backend, offsets: Array, slopes: Array, reach: float, digits: float) -> Array:
    """Return the maps; the package describes the arguments."""
    (cases, names), launch = offsets.shape, cuda_launcher(backend, __package__, "fit_map")
    pool = contiguous(backend, offsets), contiguous(backend, slopes)
    stiffness, maps = backend.empty((CELLS, cases)), backend.empty((cases, 5))
    launch(cases, cases, names, CELLS, reach, digits, BIN, *_CONSTANTS, *pool, stiffness, maps)
    return maps
