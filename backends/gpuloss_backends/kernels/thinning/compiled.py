"""Candidates on the CPU. Paths are the inner loop, which LLVM vectorises."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import jit
from gpuloss_backends.philox import MULTIPLIERS, ROUNDS, WORD, round_keys

_M0, _M1, _WORD, _HALF_WORD, _32, _16 = map(np.uint64, (*MULTIPLIERS, WORD, 0xFFFF, 32, 16))


def run(
    backend: Backend, seed: int, streams: Array, paths: Array, first: int, count: int, clock: Array
) -> Array:
    """Draw the candidates; the package describes the arguments."""
    result = np.empty((3, streams.size, count, paths.size))
    keys = tuple(round_keys(seed).astype(np.uint64).ravel())
    _draw(keys, streams.astype(np.uint64), paths.astype(np.uint64), first, *result)
    np.log(result[0], out=result[0])  # NumPy's is vectorised, and numba's is not
    _walk(contiguous(backend, clock), result[0])
    return result


@jit
def _draw(
    keys: tuple[np.uint64, ...],
    streams: Array,
    paths: Array,
    first: int,
    gaps: Array,
    heights: Array,
    marks: Array,
) -> None:
    for stream in range(streams.size):
        for event in range(gaps.shape[1]):
            number, own = np.uint64(first + event) & _WORD, streams[stream] & _WORD
            for path in range(paths.size):
                c0, c1, c2, c3 = number, own, paths[path] & _WORD, paths[path] >> _32
                for turn in range(ROUNDS):
                    one, two = (c0 & _WORD) * _M0, (c2 & _WORD) * _M1
                    c0, c1 = (two >> _32) ^ c1 ^ keys[2 * turn], two
                    c2, c3 = (one >> _32) ^ c3 ^ keys[2 * turn + 1], one
                c0, c1, c2, c3 = c0 & _WORD, c1 & _WORD, c2 & _WORD, c3 & _WORD
                gaps[stream, event, path] = (np.int64(c0 << _16 | c3 >> _16) + 0.5) * 2.0**-48
                heights[stream, event, path] = (np.int64(c1) + 0.5) * 2.0**-32
                marks[stream, event, path] = (
                    np.int64(c2 << _16 | c3 & _HALF_WORD) + 0.5
                ) * 2.0**-48


@jit
def _walk(clock: Array, logarithms: Array) -> None:
    """Turn the logarithms of uniforms into arrivals, in place."""
    streams, count, paths = logarithms.shape
    for stream in range(streams):
        before = clock[stream]
        for event in range(count):
            here = logarithms[stream, event]
            for path in range(paths):
                here[path] = before[path] - here[path]
            before = here
