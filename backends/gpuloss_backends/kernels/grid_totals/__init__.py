"""The law of the sum of the counts on a grid.

``grid_totals(backend, law, levels, counts)`` turns a law of shape (rows, cells), whose cells are a
grid of the shape `levels` in C order, into (rows, counts). The last count takes in all above it.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    law = np.random.default_rng(0).dirichlet(np.ones(660), size=rows)
    return backend.asarray(law), (3, 20, 11), 25


grid_totals = Kernel(__name__, ("portable", "compiled"), _sample)
