"""Rules that turn samples of a Laplace transform into values on a window that ends at 1.

A *plain* rule sums the Laguerre series as it is. It converges geometrically if the function is
entire and of exponential type, and only algebraically if it has a power of x or a thin layer at 0.

A *tapered* rule averages the partial sums. What happens at 0 makes the terms at x oscillate like
``cos(2 sqrt(n x))``, and a window of Kaiser's kind in that phase cancels them to
``exp(-width / 2)``. It converges geometrically wherever the function is smooth *near the points*.
It is also a low-pass filter, blind to oscillations above `highest_frequency`.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuloss.numerics.laguerre import basis
from gpuloss.numerics.laguerre.sampling import DAMPING, Axis, axis_for
from gpuloss_backends.backend import Backend

PLAIN_SPAN, TAPERED_SPAN = 1000.0, 5.0
"""The largest ratio of two points of one window."""
TAPERED_ORDERS = (176, 248, 352, 496, 704, 992, 1408, 2048, 2896, 4096, 5792, 8192)

# Kaiser's parameter. A taper that is wider than it needs also cancels what happens *near* 0.
_SHARPNESS, _LATEST_START = 36.0, 0.65
# A tapered sum is checked against one that has this share of its terms.
_SHORTER = 0.8
_LAST_TERMS = 4
_BEFORE_ZERO, _ALIASING_MARGIN = np.array([0.2, 0.2137, 0.25]), 3.0
# An interval below this width is averaged by Gauss's rule, since a difference would cancel.
_NARROW = 3e-4
_LARGEST_KEPT_RULE = 2**19
_HOST = Backend()


def tapered_axis(order: int) -> Axis:
    """Return the axis of a tapered rule. A longer one also has less aliasing."""
    return axis_for(order, aliasing=min(32 + 20 * math.log(order / TAPERED_ORDERS[0]), 60.0))


def highest_frequency(axis: Axis) -> float:
    """Return the angular frequency up to which the probes of a tapered rule see an oscillation."""
    middle = (_taper_start(axis, axis.order, 1 / TAPERED_SPAN) + math.sqrt(axis.order)) / 2
    return math.sqrt(middle**2 * axis.scale - axis.scale**2 / 4)


def _taper_start(axis: Axis, terms: int, low: float) -> float:
    """Return the root of the first term that is tapered."""
    end, least_width = math.sqrt(terms + 1), _SHARPNESS / math.sqrt(axis.scale * low)
    # Terms before the turning point n = x / 4 don't oscillate, so they must stay whole.
    return max(math.sqrt(axis.scale) / 2, min(end - least_width, _LATEST_START * end))


def taper(axis: Axis, low: float = 1 / TAPERED_SPAN, share: float = 1.0) -> np.ndarray:
    """Return the weights (order,) of the first `share` of the terms, for points from `low` to 1."""
    terms = int(share * axis.order)
    roots, end = np.sqrt(np.arange(terms) + 1.0), math.sqrt(terms + 1)
    start = _taper_start(axis, terms, low)
    place = np.maximum(2 * (roots - start) / (end - start) - 1, -1.0)
    half_width = min((end - start) * math.sqrt(axis.scale * low), _SHARPNESS)
    later = np.cumsum((np.expm1(half_width * np.sqrt(1 - place * place)) / roots)[::-1])[::-1]
    return np.append(later / later[0], np.zeros(axis.order - terms))


def tapers(axis: Axis) -> np.ndarray:
    """Return the weights (2, order) that give a tapered sum, and an estimate of its error."""
    whole = taper(axis)
    return np.stack([whole, 2 * (whole - taper(axis, share=_SHORTER))])


def functions_at(axis: Axis, points: np.ndarray) -> np.ndarray:
    """Return the undamped basis of `axis` at host points: (order, points)."""
    return basis.table(_HOST, axis.order, axis.scale * points, axis.damping / axis.scale)


def aliasing_probes(axis: Axis) -> np.ndarray:
    """Return the matrix (order, probes) that takes coefficients to the size of their aliasing.

    Read backwards, they give the function before 0, which is nothing but aliasing.
    """
    weights = taper(axis, share=min(1.0, max(0.3, 1.25 * TAPERED_ORDERS[0] / axis.order)))
    return _ALIASING_MARGIN * (functions_at(axis, _BEFORE_ZERO) * weights[:, None])[::-1]


def sample_weights(axis: Axis, matrix: np.ndarray, half: bool) -> np.ndarray:
    """Turn a matrix that acts on coefficients into one that acts on samples.

    With `half`, the results are the real parts.
    """
    factors = axis.factors(half)[:, None]
    return factors * np.fft.fft(matrix * axis.turns()[:, None], axis=0)[: factors.size]


class Rule(NamedTuple):
    """Where to sample, and complex weights (nodes, results + probes).

    The largest of the probes estimates the error of the results.
    """

    axis: Axis
    nodes: np.ndarray
    weights: np.ndarray
    results: int


def rule(order: int, tapered: bool, starts: np.ndarray, ends: np.ndarray, half: bool) -> Rule:
    """Return the rule for a function's averages over intervals, which may be single points.

    The ends lie in the window, and so does each start that is not 0.
    """
    make = _rule if order * ends.size <= _LARGEST_KEPT_RULE else _rule.__wrapped__
    return make(order, tapered, starts.tobytes(), ends.tobytes(), half)


@functools.lru_cache(maxsize=24)
def _rule(order: int, tapered: bool, start_bytes: bytes, end_bytes: bytes, half: bool) -> Rule:
    axis = tapered_axis(order) if tapered else axis_for(order, aliasing=min(36.0, 28 + order / 8))
    starts, ends = np.frombuffer(start_bytes), np.frombuffer(end_bytes)
    nodes, widths = axis.nodes(half), ends - starts
    narrow = widths < _NARROW
    if widths.any():
        inset = narrow * widths * (0.5 - math.sqrt(1 / 12))
        left, right = np.hsplit(functions_at(axis, np.append(starts + inset, ends - inset)), 2)
        if tapered:
            left = left * (starts > 0)  # the integral is 0 there, outside the window
        matrix = np.where(narrow, (left + right) / 2, (right - left) / np.maximum(widths, _NARROW))
    else:
        matrix = functions_at(axis, ends)
    integrated = np.where(narrow, 1.0, 1 / nodes[:, None])
    if tapered:
        parts = [integrated * sample_weights(axis, matrix * w[:, None], half) for w in tapers(axis)]
        parts.append(sample_weights(axis, aliasing_probes(axis), half))
    else:
        last = math.exp(DAMPING) * np.eye(order, _LAST_TERMS, _LAST_TERMS - order)
        parts = [integrated * sample_weights(axis, matrix, half), sample_weights(axis, last, half)]
    return Rule(axis, nodes, np.hstack(parts), ends.size)


def windows(starts: np.ndarray, ends: np.ndarray, span: float, most: int) -> Iterator[slice]:
    """Cut intervals with increasing positive ends, from the top, into windows of at most `most`.

    A start is 0, or at least half its end.
    """
    stop = ends.size
    while stop:
        first, floor = max(stop - most, 0), ends[stop - 1] / span
        lows = np.where(starts[first:stop] > 0, starts[first:stop], ends[first:stop])
        first += int((lows < floor).nonzero()[0].max(initial=-1)) + 1
        yield slice(first, stop)
        stop = first
