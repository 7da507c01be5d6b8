"""A law on the half line, moved to the lattice 0, step, 2 step, and so on."""

from collections.abc import Callable

from gpuloss.domains import Choice
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.plans import kept_if_short

DISCRETISATION = Choice(("mid-point", "left", "right", "mean-preserving"))

ON_POINT = 1e-13
"""A value this near a point, relatively, is on it: 0.3 is three steps of 0.1."""

# Point k is passed by what lies above (k + offset) steps; the last factor settles ties.
_THRESHOLDS = {
    "mid-point": (0.5, 1 - ON_POINT),
    "left": (1.0, 1 - ON_POINT),
    "right": (0.0, 1 + ON_POINT),
}


def lattice_tails(
    backend: Backend,
    discretisation: str,
    step: Array,
    points: int,
    sf: Callable[[Array], Array],
    areas: Callable[[Array], Array],
) -> Array:
    """Return the probability of passing each point, in the shape (rows, points).

    Parameters
    ----------
    backend : Backend
    discretisation : str
        Mass goes to the nearest point, to the one on its left or on its right, or to both of
        those in the shares that keep its mean.
    step : array, shape (rows or 1,)
    points : int
    sf, areas : callable
        The survival function at points, and its integrals between neighbouring ones.
    """
    if discretisation != "mean-preserving":
        return sf(_thresholds(points, backend, discretisation) * step[:, None])
    xp, edges = backend.xp, backend.arange(0, points + 1) * step[:, None]
    ends = sf(edges)
    # A cell's average lies between its ends; held there, rounding makes no mass negative.
    return xp.maximum(xp.minimum(areas(edges) / step[:, None], ends[:, :-1]), ends[:, 1:])


@kept_if_short
def _thresholds(points: int, backend: Backend, discretisation: str) -> Array:
    offset, tie = _THRESHOLDS[discretisation]
    return (backend.arange(0, points)[None, :] + offset) * tie
