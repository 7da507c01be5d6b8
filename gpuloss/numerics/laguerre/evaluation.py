"""Series whose horizon is 1, at many points.

The recurrence costs a pass over the points for each order. For many points it is cheaper to turn
a series into polynomials on panels of equal width in the root of x, where the basis is wavelike.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from gpuloss.numerics.laguerre import basis, rules
from gpuloss.numerics.laguerre.sampling import Axis
from gpuloss.numerics.small_products import product
from gpuloss_backends.backend import Array, Backend

_TERMS = 12
_NODES = chebyshev.chebpts1(_TERMS)
_LARGEST_PLAN = 2**21
_VALUES_AT_ONCE = 2**22


def values_at(
    backend: Backend, axis: Axis, dagger: Array, points: Sequence[np.ndarray], tapered: bool
) -> Array:
    """Return series (rows, windows, order), each at its own host points: (rows, all points)."""
    # A taper leaves only the longer waves, and its window leaves out the early panels.
    parts = axis.order // 2 if tapered else axis.order
    panels = range(int(parts / math.sqrt(rules.TAPERED_SPAN)) if tapered else 0, parts)
    fits, count = len(panels) * _TERMS * axis.order <= _LARGEST_PLAN, sum(x.size for x in points)
    if fits and dagger.size <= axis.order * max(8 * len(points), count // 64):
        return _by_panels(backend, axis, dagger, points, panels)
    size = min(2**13, max(256, _VALUES_AT_ONCE * axis.order * len(points) // dagger.size))
    growth = axis.damping / axis.scale
    sums = [
        basis.summed(backend, dagger[:, window, :], backend.asarray(axis.scale * piece), growth)
        for window, x in enumerate(points)
        for piece in np.split(x, range(size, x.size, size))
    ]
    return backend.xp.concat(sums, axis=-1)


def _by_panels(
    backend: Backend, axis: Axis, dagger: Array, points: Sequence[np.ndarray], panels: range
) -> Array:
    xp, (at_nodes, to_chebyshev, to_powers) = backend.xp, map(backend.asarray, _plan(axis, panels))
    values = product(backend, xp.reshape(dagger, (-1, axis.order)), at_nodes)
    values = xp.matrix_transpose(xp.reshape(values, (dagger.shape[0], -1, _TERMS)))
    # In two steps, each is well conditioned for a smooth function.
    powers = to_powers @ (to_chebyshev @ values)
    position = np.sqrt(np.concatenate(points)) * panels.stop
    panel = np.minimum(np.floor(position), panels[-1])
    starts = np.repeat(np.arange(len(points)) * len(panels) - panels[0], [x.size for x in points])
    index = backend.indices(panel.astype(np.int64) + starts)
    within = backend.asarray(2 * (position - panel) - 1)
    total = xp.take(powers[:, -1, :], index, axis=1)
    for power in reversed(range(_TERMS - 1)):
        total *= within
        total += xp.take(powers[:, power, :], index, axis=1)
    return total


@functools.lru_cache(maxsize=12)
def _plan(axis: Axis, panels: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    roots = (np.array(panels)[:, None] + (1 + _NODES) / 2) / panels.stop
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
    to_powers = np.linalg.inv(to_chebyshev @ polynomial.polyvander(_NODES, _TERMS - 1)).round()
    return rules.functions_at(axis, roots.ravel() ** 2), to_chebyshev, to_powers
