"""Thinned sums in CUDA: a thread for each row and path."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher
from gpuloss_backends.philox import WORD


def run(
    backend: Backend, seed: int, streams: Array, paths: range, times: Array, process: Array
) -> Array:
    """Sum the marks; the package describes the arguments."""
    sums = backend.full((streams.size, times.size, len(paths)), 0.0)
    inputs = [contiguous(backend, array) for array in (streams, times, process)]
    launch = cuda_launcher(backend, __package__, "sum_path")
    key = seed & WORD, seed >> 32
    launch(streams.size * len(paths), *sums.shape, paths.start, *key, *inputs, sums)
    return sums
