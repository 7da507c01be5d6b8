"""Functions of one variable on panels: Gauss rules, and adaptive piecewise polynomials."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre

from gpuloss_backends.backend import Array, Backend, to_numpy

_LOBATTO_ORDER = 7
_MOST_HALVINGS = 30
_DEGREE = 11
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T


@functools.cache
def _gauss(order: int) -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(order)


def gauss_rule(breaks: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights, each (panels, order), for the panels between `breaks`."""
    nodes, weights = _gauss(order)
    half = np.diff(breaks)[:, None] / 2
    return breaks[:-1, None] + half * (1 + nodes), half * weights


@functools.cache
def antiderivative_map(order: int) -> np.ndarray:
    """Return the matrix (order, order + 1) from a panel's terms of a Gauss rule to a polynomial.

    It gives, lowest power first, the integral from the panel's start at -1 to any t up to 1.
    """
    nodes, _ = _gauss(order)
    to_series = legendre.legvander(nodes, order - 1) * (np.arange(order) + 0.5)
    return np.array([legendre.leg2poly(legendre.legint(row, lbnd=-1)) for row in to_series])


def subdivided(breaks: np.ndarray, longest: float) -> np.ndarray:
    """Return `breaks` with each panel cut into equal parts of at most `longest`."""
    parts = np.ceil(np.diff(breaks) / longest).astype(np.int64)
    ends = np.concatenate([[0], parts.cumsum()])
    return np.interp(np.arange(ends[-1] + 1), ends, breaks)


def fit_panels(
    function: Callable[[np.ndarray], np.ndarray],
    breaks: np.ndarray,
    allowed: Callable[[np.ndarray, np.ndarray], np.ndarray],
    most: int,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Halve panels until a polynomial fits `function` on each.

    Parameters
    ----------
    function : callable
        Of a host vector.
    breaks : numpy.ndarray
        The first panels.
    allowed : callable
        ``allowed(sizes, widths)`` gives the error to accept on panels, from the function's
        largest size on each. Panels as narrow as rounding are accepted, so a jump ends up in one.
    most : int

    Returns
    -------
    breaks : numpy.ndarray, shape (panels + 1,)
    series : numpy.ndarray, shape (panels, terms)
        Chebyshev coefficients. None is returned instead if `most` panels are too few.
    """
    left, right = breaks[:-1], breaks[1:]
    starts: list[np.ndarray] = []
    fits = []
    while left.size:
        if left.size + sum(map(len, starts)) > most:
            return None
        points = left[:, None] + (right - left)[:, None] * (1 + _NODES) / 2
        values = function(np.minimum(points, right[:, None]).ravel()).reshape(points.shape)
        series = values @ _TO_SERIES
        misfit, sizes = np.abs(series[:, -2:]).max(axis=1), np.abs(values).max(axis=1)
        good = misfit <= allowed(sizes, right - left)
        good |= right - left <= 1e-14 * right
        starts.append(left[good])
        fits.append(series[good])
        middle = (left + right)[~good] / 2
        left, right = np.concatenate([left[~good], middle]), np.concatenate([middle, right[~good]])
    order = np.argsort(np.concatenate(starts))
    return np.append(np.concatenate(starts)[order], breaks[-1]), np.concatenate(fits)[order]


def evaluate(backend: Backend, breaks: np.ndarray, series: np.ndarray, x: Array) -> Array:
    """Return a piecewise Chebyshev series at `x`, which is held within the panels."""
    xp, knots = backend.xp, backend.asarray(breaks)
    flat = xp.minimum(xp.maximum(xp.reshape(x, (-1,)), float(breaks[0])), float(breaks[-1]))
    panel = xp.searchsorted(knots[1:-1], flat, side="right")
    left, right = xp.take(knots, panel, axis=0), xp.take(knots[1:], panel, axis=0)
    twice = 4.0 * (flat - left) / (right - left) - 2.0
    terms = backend.asarray(series.T)
    later, current = xp.zeros_like(flat), xp.zeros_like(flat)
    for order in reversed(range(series.shape[1])):
        later, current = current, xp.take(terms[order, :], panel, axis=0) + twice * current - later
    return xp.reshape(current - 0.5 * twice * later, x.shape)


def _whole_and_halves() -> tuple[np.ndarray, np.ndarray]:
    """Return nodes in [0, 1], and the weights (nodes, 2) of a Lobatto rule whole and in halves."""
    highest = legendre.Legendre.basis(_LOBATTO_ORDER - 1)
    nodes = np.concatenate([[-1.0], highest.deriv().roots(), [1.0]])
    weights = 1 / (_LOBATTO_ORDER * (_LOBATTO_ORDER - 1) * highest(nodes) ** 2)
    unit = (1 + nodes) / 2
    every = np.concatenate([unit, unit / 2, (1 + unit) / 2])
    distinct, places = np.unique(every.round(15), return_inverse=True)
    rules = np.zeros((distinct.size, 2))
    np.add.at(rules, places, np.kron([[1, 0], [0, 0.5], [0, 0.5]], weights[:, None]))
    return distinct, rules


def running_integral(
    backend: Backend, function: Callable[[np.ndarray], Array], ends: np.ndarray, tolerance: float
) -> Array:
    """Integrate `function`, of shape ``batch + (times,)``, from 0 to each of `ends`.

    The rule takes in the ends of each panel, so no rise of a monotone function escapes it.
    """
    xp, knots = backend.xp, np.unique(np.append(ends, [0.0, ends.max() or 1e-9]))
    knots = subdivided(knots, knots[-1] / 2)
    left, right = knots[:-1], knots[1:]
    nodes, rules = _whole_and_halves()
    total = 0.0
    for halvings in range(_MOST_HALVINGS + 1):
        # Each panel whole and in halves, in one call, so that both meet the same lattice.
        values = function((left[:, None] + np.outer(right - left, nodes)).ravel())
        by_panel = xp.reshape(values, (*values.shape[:-1], left.size, nodes.size))
        averages = by_panel @ backend.asarray(rules)
        whole, halves = averages[..., 0], averages[..., 1]
        misses = xp.reshape(xp.abs(whole - halves), (-1, left.size))
        errors = to_numpy(xp.max(misses, axis=0)) if misses.size else np.zeros(left.size)
        # A kink never settles relative to its panel, but soon does relative to the whole.
        allowed = tolerance * np.maximum(1.0, ends[ends > 0].min(initial=1.0) / (right - left) / 16)
        done = (errors <= allowed) | (halvings == _MOST_HALVINGS)
        counted = (done * (right - left))[:, None] * (right[:, None] <= ends)
        total = total + (halves[..., None, :] @ backend.asarray(counted))[..., 0, :]
        if done.all():
            break
        middle = (left + right)[~done] / 2
        left, right = np.concatenate([left[~done], middle]), np.concatenate([middle, right[~done]])
    return total
