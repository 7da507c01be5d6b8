"""Panjer's recursion, in a scale of its own so that the first term may underflow.

``panjer_recursion(backend, a, b, masses, log_first, points)`` returns g, of shape (rows, points):
``g[0] = exp(log_first)`` and ``g[k] = sum((a + b * j / k) * masses[j] * g[k - j] for j >= 1)``.

a, b, log_first : (rows,)
    ``|a| + |b|`` times the masses from 1 on is below 1e15.
masses : (rows, support)
    Those beyond `support` are zero.

Every form starts from 1, and shrinks all terms so far by a power of two when one grows large.
"""

import math
from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import Kernel

SHRINK_BITS = 512
LARGE = 2.0**SHRINK_BITS


def rescaled(backend: Backend, terms: Array, log_first: Array, shrinks: Array) -> Array:
    """Return the true terms, given how often each row was shrunk."""
    exponent = log_first + shrinks * (SHRINK_BITS * math.log(2))
    # No probability passes 1; the bound only keeps an unstable recursion's garbage finite.
    return terms * backend.xp.exp(backend.xp.minimum(exponent, 10.0))[:, None]


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    # Negative binomial counts, with means at which some rows shrink and some don't.
    masses = np.random.default_rng(0).dirichlet([1e-3, 300, 20] + [0.1] * 38, size=rows)
    masses[:, 0] = 0
    a, size = np.full(rows, 0.05), np.geomspace(10, 8000, rows)
    log_first = size * np.log1p(-a)
    return *map(backend.asarray, (a, (size - 1) * a, masses, log_first)), 601


panjer_recursion = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
