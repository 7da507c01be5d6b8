"""Thinned sums on the array API, in rounds of candidates."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.thinning import portable

_ROUND = 8
_LEAST_SLOTS = 2**16


def run(
    backend: Backend, seed: int, streams: Array, paths: range, times: Array, process: Array
) -> Array:
    """Sum the marks; the package describes the arguments."""
    xp, (rows,), count = backend.xp, streams.shape, len(paths)
    numbers = xp.arange(paths.start, paths.stop, dtype=xp.int64, device=backend.device)
    bound, level, decay, scale, power, discount = (process[:, i, None, None] for i in range(6))
    expected = float(xp.max(bound) * times[-1])
    length = max(_ROUND, min(int(expected), _LEAST_SLOTS // (rows * count)))
    sums, clock = backend.full((rows, times.shape[0], count), 0.0), backend.full((rows, count), 0.0)
    first = 0
    while bool(xp.any(clock / bound[:, 0, :] <= times[-1])):
        drawn = portable.run(backend, seed, streams, numbers, first, length, clock)
        when = drawn[0, ...] / bound
        held = xp.minimum(when, times[-1])
        values = scale * (-xp.log(drawn[2, ...])) ** power * xp.exp(-discount * held)
        values = xp.where(drawn[1, ...] * bound < level * xp.exp(-decay * held), values, 0.0)
        for index in range(times.shape[0]):
            sums[:, index, :] += xp.sum(xp.where(when <= times[index], values, 0.0), axis=1)
        clock, first = drawn[0, :, -1, :], first + length
    return sums
