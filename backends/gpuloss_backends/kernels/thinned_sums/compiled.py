"""Thinned sums on the CPU, with eight paths in the lanes of a vector."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import exp, log, uniforms
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    jit,
    load,
    scratch,
    splat,
    store,
    where_less,
)
from gpuloss_backends.philox import round_keys

# Paths that advance together; those that end leave the group, so that the lanes stay full.
_GROUP = 512


def run(
    backend: Backend, seed: int, streams: Array, paths: Array, times: Array, process: Array
) -> Array:
    """Sum the marks; the package describes the arguments."""
    sums = np.zeros((streams.size, times.size, paths.size))
    inputs = [contiguous(backend, array) for array in (paths, streams, times, process)]
    _sum(round_keys(seed).ravel(), *inputs, sums)
    return sums.cumsum(axis=1, out=sums) if times.size > 1 else sums


@jit
def _sum(
    keys: Array, paths: Array, streams: Array, times: Array, process: Array, sums: Array
) -> None:
    """Add each event to the first of `times` that it does not come after."""
    zero, vectors = splat(0.0), _GROUP // WIDTH
    clock, heights, values = scratch(vectors), scratch(vectors), scratch(vectors)
    numbers, owners = np.empty(_GROUP, np.int64), np.empty(_GROUP, np.uint64)
    for row in range(streams.size):
        bound, level, decay, scale, power, discount = process[row]
        stream, per_arrival, last = streams[row], splat(1.0 / bound), times[-1] * bound
        thins, own = decay != 0.0 or level != bound, sums[row]
        for start in range(0, paths.size, _GROUP):
            going, event = min(_GROUP, paths.size - start), 0
            for lane in range(going):
                numbers[lane], owners[lane], clock[lane] = paths[start + lane], start + lane, 0.0
            while going:
                # Short loops over the group let the processor overlap its vectors.
                for vector in range(-(-going // WIDTH)):
                    gap, height, mark = uniforms(keys, event, stream, numbers, vector)
                    store(clock, vector, load(clock, vector) - log(gap))
                    store(heights, vector, height)
                    store(values, vector, mark)
                for vector in range(-(-going // WIDTH)):
                    when, size = load(clock, vector) * per_arrival, zero - log(load(values, vector))
                    if power != 1.0:
                        size = exp(splat(power) * log(size))
                    value = splat(scale) * size * exp(splat(-discount) * when)
                    if thins:
                        height = load(heights, vector) * splat(bound)
                        rate = splat(level) * exp(splat(-decay) * when)
                        value = where_less(height, rate, value, zero)
                    store(values, vector, value)
                kept = np.uint64(0)
                for lane in range(going):
                    arrival, owner, index = clock[lane], owners[lane], np.uint64(0)
                    for earlier in range(times.size - 1):
                        index += np.uint64(arrival > times[earlier] * bound)
                    own[index, owner] += values[lane] if arrival <= last else 0.0
                    numbers[kept], owners[kept], clock[kept] = numbers[lane], owner, arrival
                    kept += np.uint64(arrival <= last)
                going, event = np.int64(kept), event + 1
