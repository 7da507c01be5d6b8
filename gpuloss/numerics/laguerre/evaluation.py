"""Series whose horizon is 1, at many points.

The recurrence costs a pass over the points for each order. For many points it is cheaper to turn
a series into polynomials on panels of equal width in the root of x, where the basis is wavelike.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from gpuloss.numerics.laguerre import basis, rules
from gpuloss.numerics.laguerre.sampling import DAMPING, Axis
from gpuloss.numerics.small_products import product
from gpuloss_backends.backend import Array, Backend

_TERMS = 12
_NODES = chebyshev.chebpts1(_TERMS)
_LARGEST_PLAN = 2**21
_VALUES_AT_ONCE = 2**22


def values_at(
    backend: Backend, axis: Axis, dagger: Array, points: Sequence[np.ndarray], error: Array = None
) -> Array:
    """Return series (rows, windows, order), each at its own host points: (rows, all points).

    Tapered series come with their damped `error` (rows, windows).
    """
    xp, count = backend.xp, sum(x.size for x in points)
    if dagger.size <= axis.order * max(8 * len(points), count // 64):
        for panels, is_trial in _panellings(axis, tapered=error is not None):
            at_nodes, to_chebyshev, to_powers = _plan(axis, panels)
            values = product(
                backend, xp.reshape(dagger, (-1, axis.order)), backend.asarray(at_nodes)
            )
            values = xp.matrix_transpose(xp.reshape(values, (dagger.shape[0], -1, _TERMS)))
            # In two steps, each is well conditioned for a smooth function.
            series = backend.asarray(to_chebyshev) @ values
            if not is_trial or _suffice(backend, series, panels, error):
                return _by_horner(backend, backend.asarray(to_powers) @ series, points, panels)
    size = min(2**13, max(256, _VALUES_AT_ONCE * axis.order * len(points) // dagger.size))
    growth = axis.damping / axis.scale
    sums = [
        basis.summed(backend, dagger[:, window, :], backend.asarray(axis.scale * piece), growth)
        for window, x in enumerate(points)
        for piece in np.split(x, range(size, x.size, size))
    ]
    return backend.xp.concat(sums, axis=-1)


def _panellings(axis: Axis, tapered: bool) -> Iterator[tuple[range, bool]]:
    """Yield panels, as some of the equal parts of [0, 1], and whether they may be too few."""
    # A taper leaves only the longer waves. Most functions don't have even those, and a fifth of
    # the panels still has nodes enough to show them.
    choices = (
        [(axis.order // 11, True), (axis.order // 2, False)] if tapered else [(axis.order, False)]
    )
    for parts, is_trial in choices:
        panels = range(int(parts / math.sqrt(rules.TAPERED_SPAN)) if tapered else 0, parts)
        if len(panels) * _TERMS * axis.order <= _LARGEST_PLAN:
            yield panels, is_trial


def _suffice(backend: Backend, series: Array, panels: range, error: Array) -> bool:
    """Return whether the last Chebyshev terms on every panel are lost in the series' error."""
    xp, undamping = backend.xp, np.exp(DAMPING * (np.array(panels) / panels.stop) ** 2)
    last = xp.reshape(xp.max(xp.abs(series[:, -2:, :]), axis=1), (*error.shape, len(panels)))
    return bool(xp.all(last <= error[:, :, None] * backend.asarray(undamping / 2)))


def _by_horner(
    backend: Backend, powers: Array, points: Sequence[np.ndarray], panels: range
) -> Array:
    xp = backend.xp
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
