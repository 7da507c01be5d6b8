"""Candidates on the CPU, with eight paths in the lanes of a vector."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import log, uniforms, whole_vectors
from gpuloss_backends.kernels.lanes import WIDTH, jit, load, splat, store
from gpuloss_backends.philox import round_keys


def run(
    backend: Backend, seed: int, streams: Array, paths: Array, first: int, count: int, clock: Array
) -> Array:
    """Draw the candidates; the package describes the arguments."""
    numbers, keys = whole_vectors(paths.astype(np.float64)), round_keys(seed).ravel()
    result = np.empty((3, streams.size, count, numbers.size))
    _walk(keys, contiguous(backend, streams), numbers, first, whole_vectors(clock), result)
    return result[..., : paths.size]


@jit
def _walk(
    keys: Array, streams: Array, paths: Array, first: int, clock: Array, result: Array
) -> None:
    count, vectors = result.shape[2], paths.size // WIDTH
    plane = streams.size * count * vectors
    for stream in range(streams.size):
        own = streams[stream]
        for event in range(count):
            events = splat(float(first + event))
            for vector in range(vectors):
                gap, height, mark = uniforms(keys, events, own, load(paths, vector))
                arrival = load(clock, stream * vectors + vector) - log(gap)
                at = (stream * count + event) * vectors + vector
                store(clock, stream * vectors + vector, arrival)
                store(result, at, arrival)
                store(result, at + plane, height)
                store(result, at + 2 * plane, mark)
