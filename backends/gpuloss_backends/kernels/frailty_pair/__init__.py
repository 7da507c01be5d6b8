"""The law of the count of events in two classes, whose exposures share one random part.

``frailty_pair(backend, sizes, levels, early, loadings, drifts, nodes, masses)`` returns the first
`levels` probabilities, in the shape (cases, levels). Given independent X and Y, the early class has
Binomial(size, 1 − exp(−loading X − drift)) events, and the other has the same with X + Y for X.

sizes : two ints
    A lone class is the early one, and the other has the size 0.
levels : int
early : (cases,)
    The number of the early class, 0.0 or 1.0.
loadings, drifts : (cases, 2)
nodes : (cases, 2, points) or (1, 1, points)
    The rising values of X and of Y.
masses : (cases, 2, points)

The late class meets X and then Y, with half its drift each time. What Y does to any number of
survivors follows from what it does to the whole class, by leaving out one name after another. So
there is no double integral, and no term is negative.
"""

import functools
import math
from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import Kernel

# Exposures are held in this range; beyond it, no event or every event is certain, to rounding.
LEAST, MOST = 1e-30, 45.0
_IMPOSSIBLE = -1e6


@functools.lru_cache(maxsize=64)
def log_choices(sizes: tuple[int, int], width: int) -> np.ndarray:
    """Return log C(size, k) for k below `width`, of shape (2, width)."""
    table = np.full((2, width), _IMPOSSIBLE)
    for row, size in zip(table, sizes, strict=True):
        choices = 1
        for k in range(min(size + 1, width)):
            row[k], choices = math.log(choices), choices * (size - k) // (k + 1)
    return table


def antidiagonal_sums(backend: Backend, joint: Array) -> Array:
    """Return the law of the sum of two counts from their joint law, (cases, rows, columns)."""
    xp = backend.xp
    if joint.shape[1] > joint.shape[2]:
        joint = xp.matrix_transpose(joint)
    cases, rows, columns = joint.shape
    # Read with a row length one shorter, each row of a padded matrix moves one place on.
    padded = xp.concat([joint, backend.full((cases, rows, rows), 0.0)], axis=2)
    sheared = xp.reshape(padded, (cases, -1))[:, : rows * (rows + columns - 1)]
    return xp.sum(xp.reshape(sheared, (cases, rows, -1)), axis=1)


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    random = np.random.default_rng(0)
    nodes = np.sort(np.exp(random.uniform(-12, 5, (rows, 2, 21))))
    masses = random.dirichlet(np.ones(21), (rows, 2))
    arrays = np.arange(rows) % 2, random.random((rows, 2)), random.random((rows, 2)) ** 9
    return (9, 70), 75, *map(backend.asarray, (*arrays, nodes, masses))


frailty_pair = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
