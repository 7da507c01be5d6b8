"""A series whose horizon is 1, at many points.

The recurrence costs a pass over the points for each order. For many points it is cheaper to turn
the series into polynomials on panels of equal width in the root of x, where the basis is wavelike.
"""

import functools

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from gpuloss.numerics.laguerre import basis, rules
from gpuloss.numerics.laguerre.sampling import Axis
from gpuloss_backends.backend import Array, Backend

_TERMS = 12
_NODES = chebyshev.chebpts1(_TERMS)
_LARGEST_PANELLED_ORDER = 256
_VALUES_AT_ONCE = 2**22


def values_at(backend: Backend, axis: Axis, dagger: Array, x: np.ndarray) -> Array:
    """Return a series (..., order) at host points from 0 to 1: (..., points)."""
    if axis.order <= _LARGEST_PANELLED_ORDER and dagger.size <= axis.order * max(8, x.size // 64):
        return _by_panels(backend, axis, dagger, x)
    size = min(2**13, max(256, _VALUES_AT_ONCE * axis.order // dagger.size))
    pieces = (backend.asarray(axis.scale * x[i : i + size]) for i in range(0, x.size, size))
    sums = [basis.summed(backend, dagger, y, axis.damping / axis.scale) for y in pieces]
    return backend.xp.concat(sums, axis=-1)


def _by_panels(backend: Backend, axis: Axis, dagger: Array, x: np.ndarray) -> Array:
    xp, (at_nodes, to_chebyshev, to_powers) = backend.xp, _plan(axis)
    values = xp.reshape(dagger @ backend.asarray(at_nodes), (*dagger.shape[:-1], _TERMS, -1))
    # In two steps, each is well conditioned for a smooth function.
    powers = backend.asarray(to_powers) @ (backend.asarray(to_chebyshev) @ values)
    position = np.sqrt(x) * axis.order
    panel = np.minimum(position.astype(np.int64), axis.order - 1)
    index, within = backend.indices(panel), backend.asarray(2 * (position - panel) - 1)
    total = xp.take(powers[..., -1, :], index, axis=-1)
    for power in reversed(range(_TERMS - 1)):
        total *= within
        total += xp.take(powers[..., power, :], index, axis=-1)
    return total


@functools.lru_cache(maxsize=8)
def _plan(axis: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    roots = (np.arange(axis.order) + (1 + _NODES[:, None]) / 2) / axis.order
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
    to_powers = np.linalg.inv(to_chebyshev @ polynomial.polyvander(_NODES, _TERMS - 1)).round()
    return rules.functions_at(axis, roots.ravel() ** 2), to_chebyshev, to_powers
