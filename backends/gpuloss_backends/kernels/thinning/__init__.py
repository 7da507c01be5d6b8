"""The candidate points of thinning: each path's walk along a Poisson process of unit rate.

``thinning_candidates(backend, seed, streams, paths, first, count, clock)`` returns an array of
shape (3, streams, count, paths). For the candidates numbered from `first` on each path, it holds
the arrival, a uniform height that decides on acceptance, and a uniform for the mark.

seed, first, count : int
streams, paths : int64, (streams,) and (paths,)
    With the candidate's number they form the Philox counter.
clock : (streams, paths)
    The arrival of the candidate before `first`.

Intensities and marks are left to array operations, so that any law or function can be used.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    paths = backend.indices(np.arange(rows) * (2**31 + 1))
    clock = backend.asarray(np.arange(2.0 * rows).reshape(2, rows) % 3)
    return 2**64 - 3**30, backend.indices([0, 2**32 - 1]), paths, 2**32 - 40, 33, clock


thinning_candidates = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
