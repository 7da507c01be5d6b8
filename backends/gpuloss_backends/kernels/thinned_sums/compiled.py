"""Thinned sums on the CPU. Each lane follows a path, and takes up another when that one ends."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import SMALL, exp, exp_of_small, log, uniforms
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    jit,
    load,
    scratch,
    splat,
    store,
    total,
    where_less,
)
from gpuloss_backends.philox import round_keys

# Vectors that advance together. Short loops over them let the processor overlap their work.
_GROUP = 8


def run(
    backend: Backend, seed: int, streams: Array, paths: range, times: Array, process: Array
) -> Array:
    """Sum the marks; the package describes the arguments."""
    sums = np.zeros((streams.size, times.size, len(paths)))
    inputs = [contiguous(backend, array) for array in (streams, times, process)]
    # As few vectors as take the paths in the same number of turns.
    vectors = -(-len(paths) // WIDTH)
    vectors = -(-vectors // -(-vectors // _GROUP))
    keys, flat = round_keys(seed).ravel(), sums.reshape(streams.size, -1)
    _sum(keys, float(paths.start), float(len(paths)), vectors, *inputs, flat)
    return sums.cumsum(axis=1, out=sums) if times.size > 1 else sums


@jit
def _sum(
    keys: Array,
    first: float,
    paths: float,
    vectors: int,
    streams: Array,
    times: Array,
    process: Array,
    sums: Array,
) -> None:
    """Add each event to the first of `times` that it does not come after."""
    zero, one, count, lanes = splat(0.0), splat(1.0), splat(paths), vectors * WIDTH
    owners, events, clock = scratch(vectors), scratch(vectors), scratch(vectors)
    heights, values, slots = scratch(vectors), scratch(vectors), scratch(vectors)
    draws = scratch(2 * vectors)  # the gaps, and then the marks
    for row in range(streams.size):
        bound, level, decay, scale, power, discount = process[row]
        stream, own, end = streams[row], sums[row], splat(times[-1] * bound)
        for lane in range(lanes):
            owners[lane], events[lane], clock[lane] = lane, 0.0, 0.0
        going, is_mild = True, abs(discount) * times[-1] <= SMALL
        while going:
            for v in range(vectors):
                path = load(owners, v) + splat(first)
                gap, height, mark = uniforms(keys, load(events, v), stream, path)
                store(draws, v, gap)
                store(draws, vectors + v, mark)
                store(heights, v, height)
            for v in range(2 * vectors):
                store(draws, v, zero - log(load(draws, v)))
            if power != 1.0:
                for v in range(vectors, 2 * vectors):
                    store(draws, v, exp(splat(power) * log(load(draws, v))))
            for v in range(vectors):
                arrival = load(clock, v) + load(draws, v)
                exponent = splat(-discount / bound) * arrival
                factor = exp_of_small(exponent) if is_mild else exp(exponent)
                store(clock, v, arrival)
                store(values, v, splat(scale) * load(draws, vectors + v) * factor)
            if decay != 0.0 or level != bound:
                for v in range(vectors):
                    share = splat(level / bound) * exp(splat(-decay / bound) * load(clock, v))
                    store(values, v, where_less(load(heights, v), share, load(values, v), zero))
            busy = zero
            for v in range(vectors):
                arrival, owner = load(clock, v), load(owners, v)
                slot = where_less(owner, count, owner, zero)
                for earlier in range(times.size - 1):
                    slot = slot + where_less(splat(times[earlier] * bound), arrival, count, zero)
                value = where_less(owner, count, load(values, v), zero)
                owner = owner + where_less(end, arrival, splat(float(lanes)), zero)
                busy = busy + where_less(owner, count, one, zero)
                store(slots, v, slot)
                store(values, v, where_less(end, arrival, zero, value))
                store(owners, v, owner)
                store(events, v, where_less(end, arrival, zero, load(events, v) + one))
                store(clock, v, where_less(end, arrival, zero, arrival))
            for lane in range(lanes):
                own[np.uint64(np.int64(slots[lane]))] += values[lane]
            going = total(busy) > 0.0
