"""Thinned sums on the CPU, with eight paths in the lanes of a vector."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import exp, log, uniforms, whole_vectors
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    any_at_most,
    jit,
    load,
    scratch,
    splat,
    store,
    where_less,
)
from gpuloss_backends.philox import round_keys

# Vectors that advance in turn. One alone would wait on each result of its long chain.
_GROUP = 64


def run(
    backend: Backend, seed: int, streams: Array, paths: Array, times: Array, process: Array
) -> Array:
    """Sum the marks; the package describes the arguments."""
    numbers = whole_vectors(paths)
    sums = np.zeros((streams.size, times.size, numbers.size))
    inputs = [contiguous(backend, array) for array in (streams, times, process)]
    _sum(round_keys(seed).ravel(), numbers, *inputs, sums)
    return sums[..., : paths.size]


@jit
def _sum(
    keys: Array, paths: Array, streams: Array, times: Array, process: Array, sums: Array
) -> None:
    vectors, zero, horizon = paths.size // WIDTH, splat(0.0), splat(times[-1])
    clock, heights, marks = scratch(_GROUP), scratch(_GROUP), scratch(_GROUP)
    active = np.empty(_GROUP, np.int64)
    for row in range(streams.size):
        bound, level, decay, scale, power, discount = process[row]
        stream, per_arrival = streams[row], splat(1.0 / bound)
        for start in range(0, vectors, _GROUP):
            going, event = min(_GROUP, vectors - start), 0
            for slot in range(going):
                active[slot] = start + slot
                store(clock, slot, zero)
            while going:
                # Short loops over the group let the processor overlap its vectors.
                for slot in range(going):
                    gap, height, mark = uniforms(keys, event, stream, paths, active[slot])
                    store(clock, slot, load(clock, slot) - log(gap))
                    store(heights, slot, height)
                    store(marks, slot, mark)
                kept = 0
                for slot in range(going):
                    arrival = load(clock, slot)
                    active[kept] = active[slot]
                    store(clock, kept, arrival)
                    store(heights, kept, load(heights, slot))
                    store(marks, kept, load(marks, slot))
                    kept += any_at_most(arrival * per_arrival, horizon)
                going, event = kept, event + 1
                for slot in range(going):
                    when, size = load(clock, slot) * per_arrival, zero - log(load(marks, slot))
                    if power != 1.0:
                        size = exp(splat(power) * log(size))
                    value = splat(scale) * size * exp(splat(-discount) * when)
                    if decay != 0.0 or level != bound:
                        intensity = splat(level) * exp(splat(-decay) * when)
                        value = where_less(
                            load(heights, slot) * splat(bound), intensity, value, zero
                        )
                    for index in range(times.size):
                        at = (row * times.size + index) * vectors + active[slot]
                        due = where_less(splat(times[index]), when, zero, value)
                        store(sums, at, load(sums, at) + due)
