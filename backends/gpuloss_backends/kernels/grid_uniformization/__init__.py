"""Uniformization of a chain of phases and cells, given as a list of moves.

A cell is a combination of the groups' default counts. ``uniformize_grid(backend, moves, factors,
chances, initial, jumps, first, terms, longest, joint)`` returns the mean of ``start @ P**n`` under
the Poisson weights of ``first <= n < terms``. In one step of ``P``, move q leaves its origin in
cell c with the probability ``chances[:, q] * factors[factor, c]``, for its target in c + shift.

moves : numpy.ndarray of int64, shape (moves, 4)
    On the host: origin, target, factor and shift, in the order of the targets.
factors : (factors, cells)
    Zero wherever a move would leave the grid.
chances : (rows, moves)
initial : (rows, phases)
    The chain starts in cell 0.
jumps, first, terms : (rows, times)
    The Poisson mean, a whole number, and a larger number. The weights are built up from 1 at
    `first` and divided by their sum (Fox and Glynn, 1988), so none underflows in a long series.
longest : int
    At least the largest of `terms`.
joint : bool
    The result has the shape (rows, times, phases, cells) if true. Otherwise the phases are added
    up, and their axis has length 1.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    random = np.random.default_rng(0)
    moves = np.array([[0, 0, 1, 9], [2, 0, 0, 0], [0, 1, 2, 0], [1, 1, 2, 1], [0, 2, 1, 9]])
    alive = np.indices((7, 9))[:, ::-1, ::-1].reshape(2, -1)
    jumps = np.outer(1 + random.random(rows), [0.0, 1.0, 8.0])
    arrays = (
        np.vstack([np.ones(63), alive]),
        random.random((rows, 5)) / 20,
        random.dirichlet(np.ones(3), size=rows),
        jumps,
        np.floor(jumps / 4),
        2.0 * jumps + 4.5,
    )
    return moves, *map(backend.asarray, arrays), 37, False


uniformize_grid = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
