"""Quadrature over a normal factor z, for events among names that are independent given z.

Name i is hit with the probability ``ndtr(offset[i] - slope[i] * z)``. At a distance y from the
real line, the moduli of that and of its complement add up to at most ``exp((slope * y)**2 / 2)``.
So every event's integrand is bounded there by the density times ``exp(S * y**2 / 2)``, with the
*stiffness* ``S = 1 + sum(slope**2)``. The classical error bounds, on a strip for the trapezoid rule
and on an ellipse for Gauss's, then give the nodes with no trial run.

For small ``u = slope * y`` the exponent is smaller, by the factor ``0.64 + 0.012 * u**2``, which
starts from 2 / pi. The trapezoid rule makes use of that. It is the cheaper, until steep names
confine the action to narrow windows of z. Gauss panels then follow the stiffness of the names that
are in doubt at each place.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpuloss.lookup import count_up_to, look_up, sums_before
from gpuloss.numerics.panels import gauss_rule
from gpuloss_backends import special
from gpuloss_backends.backend import Array, Backend, to_numpy

STEP_SLOPE = 1e100
"""Stands for the infinite slope of a name that the factor alone decides."""

_ORDER = 16
# Beyond this many of its own deviations a name is decided, to 1e-19.
_IN_DOUBT = 9.0
# With this step the weights alone sum to 1, to rounding.
_LONGEST_STEP = 0.7
# Panels cannot win unless some window is well short of the whole range.
_STEEP = 3.0
_RULE_SHARE, _TAIL_SHARE = 0.25, 0.1
_LEAST_GROWTH, _GROWTH_RISE = 0.64, 0.012
_ROUNDING_PER_NAME = 3e-16


def rule_error(tolerance: float, names: int) -> float:
    """Return the bound on the error of any probability that a `FactorRule` gives."""
    return (_RULE_SHARE + 2 * _TAIL_SHARE) * tolerance + _ROUNDING_PER_NAME * (names + 10)


class _Sizes(NamedTuple):
    """The range of z, and the step and a panel's width at a stiffness of 1."""

    reach: float
    step: float
    width: float


@functools.lru_cache(maxsize=16)
def _sizes(tolerance: float) -> _Sizes:
    reach, allowed = -NormalDist().inv_cdf(_TAIL_SHARE * tolerance / 2), _RULE_SHARE * tolerance
    ellipse = np.geomspace(1.5, 30, 200)
    lead = 64 / 15 * reach / math.sqrt(2 * math.pi) / (ellipse**2 - 1)
    room = np.maximum(np.log(allowed / lead) + 2 * (_ORDER - 1) * np.log(ellipse), 0)
    width = 2 * np.max(np.sqrt(8 * room) / (ellipse - 1 / ellipse))
    return _Sizes(reach, math.pi * math.sqrt(2 / math.log(2 / allowed + 1)), float(width))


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
        xp = backend.xp
        self._backend, self._sizes = backend, _sizes(tolerance)
        squares = slopes * slopes
        total, largest = xp.sum(squares, axis=1), xp.max(squares, axis=1)
        # The strip's half width y has y**2 * total below this.
        width = (2 * math.pi / self._sizes.step) ** 2 / _LEAST_GROWTH
        growth = xp.minimum(_LEAST_GROWTH * total + _GROWTH_RISE * width * largest, total)
        step = self._sizes.step / xp.sqrt(1.0 + growth)
        self._step = xp.minimum(step, _LONGEST_STEP)[:, None]
        self._gaps = xp.ceil(2.0 * self._sizes.reach / self._step)
        most, steepest = to_numpy(xp.stack([xp.max(self._gaps), xp.max(largest)]))
        self._segments: tuple[Array, ...] = ()
        if steepest > _STEEP**2:
            edges, starts = _segments(backend, offsets, slopes, self._sizes)
            chosen = (largest[:, None] > _STEEP**2) & (starts[:, -1:] + 1.0 < self._gaps)
            self._segments = edges, starts, chosen
            most = float(xp.max(xp.where(chosen, starts[:, -1:] + 1.0, self._gaps)))
        self.count = int(most) + 1

    def of(self, cases: slice) -> tuple[Array, Array]:
        """Return the nodes and weights of some cases, each (cases, count), padded with zeros."""
        backend, xp = self._backend, self._backend.xp
        position, step = backend.arange(0, self.count), self._step[cases, :]
        half = self._gaps[cases, :] / 2.0
        centred = position - half
        distance, nodes = xp.abs(centred), centred * step
        # Each end node also stands for all beyond it.
        tail = special.ndtr(backend, (-0.5 - half) * step)
        weights = step * _density(backend, nodes) + xp.where(distance == half, tail, 0.0)
        weights = xp.where(distance <= half, weights, 0.0)
        if not self._segments:
            return nodes, weights
        edges, starts, chosen = (array[cases, :] for array in self._segments)
        others = _on_panels(backend, edges, starts, position[None, :], self._sizes.reach)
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
