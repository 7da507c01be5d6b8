"""The Laplace transform of a smooth function at the nodes of an axis, by Filon's quadrature.

The function is a polynomial on each of some panels that shrink towards 0, and each polynomial is
integrated against ``exp(-s x)`` exactly, so the error does not grow with the frequency.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gpuloss.numerics.laguerre.sampling import Axis
from gpuloss.numerics.panels import gauss_rule
from gpuloss.numerics.small_products import product
from gpuloss_backends.backend import Backend

_POINTS = 16
_NEGLIGIBLE_EXPONENT = 37.0
_FINE_OCTAVES, _COARSE_OCTAVES = 15, 40
# Up to this exponent over half a panel Gauss's rule is exact; beyond, parts don't cancel.
_SLOW, _GAUSS_POINTS = 32.0, 48
_UNIT_PANEL = np.array([-1.0, 1.0])


class FilonRule(NamedTuple):
    """Host arrays for an axis whose horizon is 1.

    Attributes
    ----------
    points : shape (panels, 16)
    weights : shape (panels * 16, order)
        Real: they give the real parts at the upper nodes, and then the imaginary parts.
    last_terms : shape (16, 2)
        Gives the two highest Legendre coefficients on a panel.
    influence : shape (panels,)
        How much of a misfit on each panel can reach the inverse.
    """

    points: np.ndarray
    weights: np.ndarray
    last_terms: np.ndarray
    influence: np.ndarray


@functools.lru_cache(maxsize=4)
def filon_rule(axis: Axis) -> FilonRule:
    """Return the rule for `axis`; a longer axis has finer panels."""
    fine = np.linspace(0, _FINE_OCTAVES, 20 + int(3.5 * math.sqrt(axis.order)))
    octaves = np.append(fine, _FINE_OCTAVES + np.arange(0.5, _COARSE_OCTAVES, 0.5))
    breaks = np.append(0.0, _NEGLIGIBLE_EXPONENT / axis.damping * 2.0 ** -octaves[::-1])
    points, _ = gauss_rule(breaks, _POINTS)
    s, halves = axis.nodes(half=True), np.diff(breaks) / 2
    weights = np.empty((halves.size, _POINTS, axis.order))
    for panel, left, half in zip(weights, breaks, halves, strict=False):
        own = (half * np.exp(-s * left)) * _panel_weights(s * half)
        panel[:, : s.size], panel[:, s.size :] = own.real, own.imag
    influence = np.minimum(halves * axis.order, 1.0) * (breaks[:-1] <= 1.0)
    return FilonRule(points, weights.reshape(-1, axis.order), _lagrange()[-2:].T, influence)


def _panel_weights(rates: np.ndarray) -> np.ndarray:
    """Integrate each Lagrange polynomial times ``exp(-rate (1 + y))`` over [-1, 1]."""
    nodes, by_gauss, at_left, at_right = _lagrange_tables()
    weights, slow = np.empty((_POINTS, rates.size), dtype=complex), np.abs(rates) <= _SLOW
    weights[:, slow] = _times(by_gauss, np.exp(-np.outer(1 + nodes, rates[slow])))
    powers = np.cumprod(np.tile(1 / rates[~slow], (_POINTS, 1)), axis=0)
    weights[:, ~slow] = _times(at_left, powers) - np.exp(-2 * rates[~slow]) * _times(
        at_right, powers
    )
    return weights


def _times(real: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Multiply by a complex matrix as by a real one, which BLAS keeps on one thread for longer."""
    return product(Backend(), real, np.ascontiguousarray(other).view(float)).view(complex)


def _lagrange() -> np.ndarray:
    """Return the Legendre coefficients of each Lagrange polynomial, as columns."""
    return np.linalg.inv(legendre.legvander(gauss_rule(_UNIT_PANEL, _POINTS)[0][0], _POINTS - 1))


@functools.cache
def _lagrange_tables() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return Gauss nodes, the weighted polynomials there, and their derivatives at both ends."""
    lagrange = _lagrange()
    (nodes,), (weights,) = gauss_rule(_UNIT_PANEL, _GAUSS_POINTS)
    ends = [legendre.legval(_UNIT_PANEL, legendre.legder(lagrange, k)) for k in range(_POINTS)]
    at_left, at_right = np.transpose(ends)
    return nodes, legendre.legval(nodes, lagrange) * weights, at_left, at_right
