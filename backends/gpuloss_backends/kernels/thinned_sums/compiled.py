"""Thinned sums on the CPU. Each lane follows a path, and takes up another when that one ends."""

import functools

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lane_math import (
    SMALL,
    TINY,
    exp,
    exp_of_small,
    exp_of_tiny,
    integer_bits,
    log,
    log_in_place,
    uniforms,
)
from gpuloss_backends.kernels.lanes import (
    WIDTH,
    fma,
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
_GROUP = 16
_keys = functools.lru_cache(maxsize=4)(round_keys)  # every block of paths asks for them


def run(
    backend: Backend, seed: int, streams: Array, paths: range, times: Array, process: Array
) -> Array:
    """Sum the marks; the package describes the arguments."""
    # Lanes that have run out of paths write to a spare last column.
    sums = np.zeros((streams.size, times.size, len(paths) + 1))
    inputs = [contiguous(backend, array) for array in (streams, times, process)]
    # As few vectors as take the paths in the same number of turns.
    vectors = -(-len(paths) // WIDTH)
    vectors = -(-vectors // -(-vectors // _GROUP))
    keys, flat = _keys(seed).ravel(), sums.reshape(streams.size, -1)
    _sum(keys, float(paths.start), float(len(paths)), vectors, *inputs, flat)
    for later in range(1, times.size):  # with no event since the time before, it is still 0
        np.maximum(sums[:, later - 1], sums[:, later], out=sums[:, later])
    return sums[..., :-1]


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
    """After each event, write the path's sum at the first of `times` that is not before it."""
    zero, one, count, lanes = splat(0.0), splat(1.0), splat(paths), vectors * WIDTH
    owners, events, clock = scratch(vectors), scratch(vectors), scratch(vectors)
    heights, so_far, width = scratch(vectors), scratch(vectors), int(paths) + 1
    logs = scratch(2 * vectors)  # of the uniforms for the gaps, and then for the marks
    spare, slots = scratch(2 * vectors), scratch(vectors).view(np.int64)
    for row in range(streams.size):
        bound, level, decay, scale, power, discount = process[row]
        stream, own, end = streams[row], sums[row], splat(times[-1] * bound)
        for lane in range(lanes):
            owners[lane], events[lane] = lane, 0.0
        going, largest = True, abs(discount) * times[-1]
        is_thinned = decay != 0.0 or level != bound
        while going:
            for v in range(vectors):
                path = load(owners, v) + splat(first)
                gap, height, mark = uniforms(keys, load(events, v), stream, path)
                store(logs, v, gap)
                store(logs, vectors + v, mark)
                if is_thinned:
                    store(heights, v, height)
            log_in_place(logs, spare)
            if power != 1.0:
                for v in range(vectors, 2 * vectors):
                    store(logs, v, zero - exp(splat(power) * log(zero - load(logs, v))))
            # A lane that starts a path still holds the clock and the sum of the one before.
            for v in range(vectors):
                arrival = where_less(zero, load(events, v), load(clock, v), zero) - load(logs, v)
                exponent = splat(-discount / bound) * arrival
                if largest <= TINY:
                    factor = exp_of_tiny(exponent)
                else:
                    factor = exp_of_small(exponent) if largest <= SMALL else exp(exponent)
                store(clock, v, arrival)
                store(logs, v, load(logs, vectors + v) * factor)
            if is_thinned:
                for v in range(vectors):
                    share = splat(level / bound) * exp(splat(-decay / bound) * load(clock, v))
                    store(logs, v, where_less(load(heights, v), share, load(logs, v), zero))
            earliest = count
            for v in range(vectors):
                arrival, owner, event = load(clock, v), load(owners, v), load(events, v)
                before = where_less(zero, event, load(so_far, v), zero)
                value = where_less(end, arrival, zero, load(logs, v))
                store(so_far, v, fma(splat(-scale), value, before))
                store(slots, v, integer_bits(where_less(owner, count, owner, count)))
                store(events, v, where_less(end, arrival, zero, event + one))
                owner = owner + where_less(end, arrival, splat(float(lanes)), zero)
                store(owners, v, owner)
                earliest = where_less(owner, earliest, owner, earliest)
            for earlier in range(times.size - 1):
                for lane in range(lanes):
                    slots[lane] += (clock[lane] > times[earlier] * bound) * width
            for lane in range(lanes):
                own[np.uint64(slots[lane])] = so_far[lane]
            going = total(count - earliest) > 0.0
