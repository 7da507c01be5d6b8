"""Runs of binomial probabilities, each from its first by powers of the odds.

``binomial_runs(backend, firsts, ratios, odds)`` returns, of shape (rows, runs × length, points),
``firsts[row, run, point] * ratios[row, run, k] * odds[row, point] ** k + FLOOR``.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel

# Subnormal numbers would slow the products that follow.
FLOOR = 1e-60


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    random, shapes = np.random.default_rng(0), [(rows, 3, 25), (rows, 3, 8), (rows, 25)]
    return tuple(backend.asarray(random.random(shape)) for shape in shapes)


binomial_runs = Kernel(__name__, ("portable", "compiled"), _sample)
