"""Panjer's recursion in CUDA, a block of points at a time."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher
from gpuloss_backends.kernels.panjer import LARGE, rescaled

_BLOCK = 128


def run(
    backend: Backend, a: Array, b: Array, masses: Array, log_first: Array, points: int
) -> Array:
    """Run the recursion; the package describes the arguments."""
    rows, support = masses.shape
    reach, finish = (cuda_launcher(backend, __package__, name) for name in ("reach", "finish"))
    inputs = [contiguous(backend, array) for array in (a, b, masses)]
    terms, shrinks = backend.full((rows, points), 0.0), backend.full((rows,), 0.0)
    terms[:, 0] = 1.0
    for start in range(1, points, _BLOCK):
        sizes = rows, support, points, start, min(_BLOCK, points - start)
        reach(rows * sizes[-1], *sizes, *inputs, terms)
        finish(rows, *sizes, LARGE, *inputs, terms, shrinks)
    return rescaled(backend, terms, log_first, shrinks)
