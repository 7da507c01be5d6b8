"""Thinned sums in CUDA: a thread for each row and path."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher
from gpuloss_backends.philox import WORD


def run(
    backend: Backend, seed: int, streams: Array, paths: Array, times: Array, process: Array
) -> Array:
    """Sum the marks; the package describes the arguments."""
    sums = backend.full((streams.size, times.size, paths.size), 0.0)
    inputs = [contiguous(backend, array) for array in (streams, paths, times, process)]
    launch = cuda_launcher(backend, __package__, "sum_path")
    launch(streams.size * paths.size, *sums.shape, seed & WORD, seed >> 32, *inputs, sums)
    return sums
