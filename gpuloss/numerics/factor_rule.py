"""Quadrature over a normal factor z, for events among names that are independent given z.

Name i is hit with the probability ``ndtr(offset[i] - slope[i] * z)``. At a distance y from the
real line, the moduli of that and of its complement add up to at most ``exp((slope * y)**2 / 2)``.
So every event's integrand is bounded there by the density times ``exp(S * y**2 / 2)``, with the
*stiffness* ``S = 1 + sum(slope**2)``. Classical error bounds then give the nodes with no trial run.

A mapped trapezoid rule, which `factor_map` sizes by a sharper and local form of this bound, is the
cheaper until steep names confine the action to narrow windows of z. Gauss panels then follow the
stiffness of the names that are in doubt at each place.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpuloss.lookup import count_up_to, look_up, sums_before
from gpuloss.numerics.panels import gauss_rule
from gpuloss_backends import special
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels import factor_map, mapped_nodes

STEP_SLOPE = 1e100
"""Stands for the infinite slope of a name that the factor alone decides."""

_ORDER = 16
# Beyond this many of its own deviations a name is decided, to 1e-19.
_IN_DOUBT = 9.0
# Finding the panels does not repay a mapped rule of fewer nodes.
_MANY_NODES = 200
# The tails cost few nodes, and are all the error there is in smooth results such as the mean.
_RULE_SHARE, _TAIL_SHARE = 0.44, 0.005
# Both halves of the mapped rule's contour, over the square root of 2 pi.
_CONTOUR = 14.0
_ROUNDING_PER_NAME = 3e-16


def rule_error(tolerance: float, names: int) -> float:
    """Return the bound on the error of any probability that a `FactorRule` gives."""
    return (_RULE_SHARE + 2 * _TAIL_SHARE) * tolerance + _ROUNDING_PER_NAME * (names + 10)


class _Sizes(NamedTuple):
    """The range of z, the trapezoid rule's aim as exp(-digits), and a panel's width at S = 1."""

    reach: float
    digits: float
    width: float


@functools.lru_cache(maxsize=16)
def _sizes(tolerance: float) -> _Sizes:
    reach, allowed = -NormalDist().inv_cdf(_TAIL_SHARE * tolerance / 2), _RULE_SHARE * tolerance
    ellipse = np.geomspace(1.5, 30, 200)
    lead = 64 / 15 * reach / math.sqrt(2 * math.pi) / (ellipse**2 - 1)
    room = np.maximum(np.log(allowed / lead) + 2 * (_ORDER - 1) * np.log(ellipse), 0)
    width = 2 * np.max(np.sqrt(8 * room) / (ellipse - 1 / ellipse))
    return _Sizes(reach, math.log(_CONTOUR / allowed), float(width))


class FactorRule:
    """A rule for each case, which does not depend on the other cases.

    Parameters
    ----------
    backend : Backend
    offsets, slopes : array, shape (cases, names)
    tolerance : float

    Attributes
    ----------
    count : int
        The most nodes of any case.
    """

    def __init__(self, backend: Backend, offsets: Array, slopes: Array, tolerance: float) -> None:
        xp, sizes = backend.xp, _sizes(tolerance)
        self._backend, self._reach = backend, sizes.reach
        self._maps = factor_map(backend, offsets, slopes, sizes.reach, sizes.digits)
        gaps = self._maps[:, 4:]
        most = float(xp.max(gaps))
        self._segments: tuple[Array, ...] = ()
        if most > _MANY_NODES:
            edges, starts = _segments(backend, offsets, slopes, sizes)
            chosen = (gaps > _MANY_NODES) & (starts[:, -1:] + 1.0 < gaps)
            self._segments = edges, starts, chosen
            most = float(xp.max(xp.where(chosen, starts[:, -1:] + 1.0, gaps)))
        self.count = int(most) + 1

    def of(self, cases: slice) -> tuple[Array, Array]:
        """Return the nodes and weights of some cases, each (cases, count); spare weights are 0."""
        backend, xp = self._backend, self._backend.xp
        nodes, weights = mapped_nodes(backend, self._maps[cases, :], self.count)
        if not self._segments:
            return nodes, weights
        edges, starts, chosen = (array[cases, :] for array in self._segments)
        position = backend.arange(0, self.count)[None, :]
        others = _on_panels(backend, edges, starts, position, self._reach)
        return xp.where(chosen, others[0], nodes), xp.where(chosen, others[1], weights)


def _density(backend: Backend, z: Array) -> Array:
    return backend.xp.exp(-0.5 * backend.xp.minimum(z * z, 1000.0)) / math.sqrt(2 * math.pi)


def _segments(
    backend: Backend, offsets: Array, slopes: Array, sizes: _Sizes
) -> tuple[Array, Array]:
    """Cut the range where names fall in or out of doubt; return the edges, and the nodes before."""
    xp = backend.xp
    steepness = xp.maximum(xp.abs(slopes), 1 / STEP_SLOPE)
    centres = offsets / xp.where(slopes < 0.0, -steepness, steepness)
    # Windows are widened to a grid of their own scale, so that like names share their edges.
    grid = 2.0 ** xp.floor(-xp.log2(steepness))
    opening = xp.floor((centres - _IN_DOUBT / steepness) / grid) * grid
    closing = xp.ceil((centres + _IN_DOUBT / steepness) / grid) * grid
    ends = backend.full((offsets.shape[0], 1), sizes.reach)
    edges = xp.concat([-ends, opening, closing, ends], axis=1)
    edges = xp.minimum(xp.maximum(edges, -sizes.reach), sizes.reach)
    order = xp.argsort(edges, axis=1)

    def in_doubt(amounts: Array) -> Array:
        amounts = xp.where(steepness < 1e-10 * STEP_SLOPE, amounts, 0.0)
        changes = xp.concat([0.0 * ends, amounts, -amounts, 0.0 * ends], axis=1)
        return xp.cumulative_sum(xp.take_along_axis(changes, order, axis=1), axis=1)[:, :-1]

    squares = in_doubt(steepness * steepness)
    # What rounding may have lost, when a steep name left the sum, is put back.
    stiffness = 1.0 + squares + 2e-16 * xp.cumulative_sum(xp.abs(squares), axis=1)
    edges = xp.take_along_axis(edges, order, axis=1)
    lengths = edges[:, 1:] - edges[:, :-1]
    panels = xp.ceil(lengths * xp.sqrt(xp.maximum(stiffness, 1.0)) / sizes.width)
    is_constant = in_doubt(xp.ones_like(slopes)) == 0.0
    counts = xp.where(is_constant, xp.minimum(panels, 1.0), _ORDER * panels)
    return edges, sums_before(backend, counts)


def _on_panels(
    backend: Backend, edges: Array, starts: Array, position: Array, reach: float
) -> tuple[Array, Array]:
    """Return the nodes and weights of the segments, after a node for the lower tail."""
    xp = backend.xp
    inner = xp.broadcast_to(position - 1.0, (starts.shape[0], position.shape[1]))
    segment = count_up_to(backend, starts[:, 1:-1], inner)
    left, right, first, following = (
        look_up(backend, table, segment + shift) for table in (edges, starts) for shift in (0, 1)
    )
    count = xp.maximum(following - first, 1.0)
    width, within = (right - left) * _ORDER / count, inner - first
    places, shares = (
        look_up(backend, backend.asarray(table), within % _ORDER)
        for table in gauss_rule(np.array([0.0, 1.0]), _ORDER)
    )
    nodes = left + width * (xp.floor(within / _ORDER) + places)
    weights = width * shares * _density(backend, nodes)
    # Where every name is decided, one node takes the exact mass, counted from the nearer tail.
    side = xp.where(left > 0.0, -xp.ones_like(left), 1.0)
    mass = xp.abs(special.ndtr(backend, side * right) - special.ndtr(backend, side * left))
    nodes = xp.where(count == 1.0, (left + right) / 2.0, nodes)
    weights = xp.where(count == 1.0, mass, weights)
    is_inside = (inner >= 0.0) & (inner < starts[:, -1:])
    tails = xp.astype(inner <= starts[:, -1:], xp.float64) * math.erfc(reach / math.sqrt(2)) / 2
    outside = xp.where(inner < 0.0, edges[:, :1], edges[:, -1:])
    return xp.where(is_inside, nodes, outside), xp.where(is_inside, weights, tails)
