"""The resolvent series of a chain of phases and cells, given as a list of moves.

``grid_resolvent_series(backend, layout, rates, initial, levels, step, weights, joint)`` takes the
chain of the grid uniformization kernel, and the last three arguments of the resolvent kernel.

levels : tuple of int
    The shape of the grid, whose cells are in C order. A move that leaves its cell goes one level up
    on one axis. Of the moves within a cell, no two link the same origin to the same target.

The result has the shape (rows, series, cells, phases or 1).
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.grid_uniformization import uniformize_grid
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    weights = backend.asarray(np.random.default_rng(0).dirichlet(np.ones(21), size=3))
    return *uniformize_grid.sample(backend, rows)[:3], (7, 9), 3.0, weights, True


grid_resolvent_series = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
