"""Candidates in CUDA: a thread for each stream and path."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher
from gpuloss_backends.philox import WORD


def run(
    backend: Backend, seed: int, streams: Array, paths: Array, first: int, count: int, clock: Array
) -> Array:
    """Draw the candidates; the package describes the arguments."""
    result = backend.empty((3, streams.size, count, paths.size))
    sizes = streams.size, paths.size, first, count, seed & WORD, seed >> 32
    inputs = [contiguous(backend, array) for array in (streams, paths, clock)]
    cuda_launcher(backend, __package__, "walk")(clock.size, *sizes, *inputs, result)
    return result
