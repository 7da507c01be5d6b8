"""The resolvent series of a chain of regimes and a grid of the groups' default counts.

``grid_resolvent_series(backend, generator, intensities, initial, at_risk, levels, step, weights,
joint)`` is the resolvent kernel with several groups, and has its other arguments.

intensities : (rows, groups, regimes)
at_risk : (groups, cells)
    Zero on a group's last level.
levels : tuple of int
    The shape of the grid, whose cells are in C order.

The result has the shape (rows, series, cells, regimes or 1).
"""

import math
from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend, Shape
from gpuloss_backends.kernels.kernel import Kernel
from gpuloss_backends.kernels.samples import regime_chain


def strides(levels: Shape) -> list[int]:
    """Return how many cells on a default in each group leads."""
    return [math.prod(levels[group + 1 :]) for group in range(len(levels))]


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    generator, intensities, initial, _ = regime_chain(backend, rows)
    by_group = backend.xp.stack([intensities, 1.0 - intensities], axis=1)
    at_risk = backend.asarray(np.indices((3, 4))[:, ::-1, ::-1].reshape(2, -1))
    weights = backend.asarray(np.random.default_rng(0).dirichlet(np.ones(21), size=3))
    return generator, by_group, initial, at_risk, (3, 4), 0.3, weights, True


grid_resolvent_series = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
