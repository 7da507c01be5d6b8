"""Thinning from end to end, for the commonest processes, with no array of events in between.

``thinned_sums(backend, seed, streams, paths, times, process)`` returns, in the shape
(rows, times, paths), each path's sum of ``mark * exp(-discount * t)`` over its events up to each
time. The paths are those that the `thinning` kernel's candidates give.

seed : int
streams : int64, (rows,)
paths : range
    Of consecutive path numbers, not empty.
times : (times,)
    Increasing.
process : (rows, 6)
    bound, level, decay, scale, power and discount. The intensity is ``level * exp(-decay * t)``,
    at most the positive bound, and a mark is ``scale * (-log(uniform))**power``.
"""

from typing import Any

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    process = [[5, 5, 0, 2, 1, 0.05], [9, 8, 0.7, 0.3, 1.5, -0.1], [1e-100, 0, 0, 1, 1, 0]]
    streams, paths = backend.indices([0, 2**32 - 1, 7]), range(2**32 - 5, 2**32 - 5 + rows)
    return 2**64 - 3**30, streams, paths, backend.asarray([0, 0.5, 2]), backend.asarray(process)


thinned_sums = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
