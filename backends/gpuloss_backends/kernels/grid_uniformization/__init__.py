"""Uniformization of a chain of phases and cells, given as a list of moves.

A cell is a combination of the groups' default counts. ``uniformize_grid(backend, layout, rates,
initial, times, neglected, most_jumps, joint)`` returns the law, and a bound on its error of the
shape (rows, times).

layout : Layout
rates : (rows, slots)
initial : (rows, phases)
    The chain starts in cell 0.
times : host array (times,)
neglected : float
    The most Poisson probability to leave out at either end. The weights are built up from 1 and
    divided by their sum (Fox and Glynn, 1988), so none underflows in a long series.
most_jumps : float
    A row that expects more is left out: its error is infinite, and its values mean nothing.
joint : bool
    The law has the shape (rows, times, phases, cells) if true. Otherwise the phases are added up,
    and their axis has length 1.
"""

import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel

STEP_ROUNDING = 2.0**-51


class Layout(NamedTuple):
    """The moves of a chain, on the host.

    A move leaves its origin in cell c for its target in c + shift, at the row's rate in its slot,
    times its scale, times ``factors[factor, c]``.

    Attributes
    ----------
    moves : numpy.ndarray of int64, shape (moves, 6)
        Origin, target, factor, shift, slot and scale, in the order of the targets.
    factors : numpy.ndarray, shape (factors, cells)
        Largest in cell 0, and zero wherever a move would leave the grid.
    """

    moves: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, moves: Iterable[tuple[int, ...]], factors: np.ndarray) -> "Layout":
        """Take the moves in any order."""
        return cls(np.array(sorted(moves, key=operator.itemgetter(1)), dtype=np.int64), factors)


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    random, alive = np.random.default_rng(0), np.indices((7, 9))[:, ::-1, ::-1].reshape(2, -1)
    links = (0, 0, 1, 9), (2, 0, 0, 0), (0, 1, 2, 0), (1, 1, 2, 1), (0, 2, 1, 9)
    moves = [(*link, number % 4, 1 + number // 3) for number, link in enumerate(links)]
    layout = Layout.of(moves, np.vstack([np.ones(63), alive]))
    chain = random.random((rows, 4)) / 12, random.dirichlet(np.ones(3), size=rows)
    return layout, *map(backend.asarray, chain), np.array([0.0, 1.0, 24.0]), 1e-4, 100.0, False


uniformize_grid = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
