"""The law of a sum of losses that are independent given a factor, built name by name.

``factor_recursion(backend, offsets, slopes, sizes, nodes, weights, levels, negligible)`` returns
the weighted sum over the nodes of the conditional laws, of shape (cases, levels). The last level
stands for itself and all above it.

offsets, slopes : (cases, names)
    At the node z, a name defaults with the probability ``ndtr(offset - slope * z)``.
sizes : (cases, names) or None
    The levels by which a default raises the sum, 1 by default. A size between two whole numbers
    is the mean of a random choice between them.
nodes, weights : (cases, nodes)
    A weight of zero pads a shorter rule.
negligible : float
    A weighted probability below this may be dropped from the ends of a conditional law. For each
    node, that happens at most once for each level by which a name can widen the law.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import Kernel

BELOW_ROUNDING = 1e-24
"""A `negligible` whose drops add up to less than rounding, and keep products from subnormals."""


def summed_over_nodes(
    backend: Backend,
    part: Callable[[Array, Array], Array],
    nodes: Array,
    weights: Array,
    floats: int,
) -> Array:
    """Add up ``part(nodes, weights)`` in blocks that fit memory; a node of a case has `floats`."""
    cases, count = nodes.shape
    size = max(1, backend.memory // (16 * cases * floats))
    blocks = (slice(start, min(start + size, count)) for start in range(0, count, size))
    return sum(part(nodes[:, block], weights[:, block]) for block in blocks)


def sample_pool(backend: Backend, rows: int) -> tuple[Any, ...]:
    """Return the arguments before `levels`, with names that are sure to default or to survive."""
    random, shape = np.random.default_rng(0), (rows, 21)
    offsets, slopes = random.normal(-1, 1, shape), random.normal(1, 1, shape)
    offsets[:, 3], offsets[:, 7] = 40, -40
    sizes = np.ones(shape)
    sizes[1::3] = random.integers(0, 4, shape)[1::3]
    sizes[2::3] = random.exponential(2, shape)[2::3] ** 2
    nodes, weights = np.tile(np.linspace(-4, 4, 27), (rows, 1)), random.random((rows, 27)) / 14
    weights[::2, 13:] = 0
    return tuple(map(backend.asarray, (offsets, slopes, sizes, nodes, weights)))


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    return *sample_pool(backend, rows), 17, BELOW_ROUNDING


factor_recursion = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
