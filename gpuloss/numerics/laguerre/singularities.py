"""What a tapered series cannot see by itself: growth, and oscillations beyond its band."""

import functools
import math
from itertools import chain, pairwise, repeat
from typing import Any

import numpy as np

from gpuloss.numerics.laguerre import rules
from gpuloss.numerics.laguerre.sampling import DAMPING, axis_for, complex_array
from gpuloss.numerics.laguerre.windows import Rescaled
from gpuloss_backends.backend import Array, to_numpy

SCANS = tuple(np.exp(np.arange(0.0, 18.0, step)) for step in (0.04, 0.002))
"""Frequencies. The finer scan also clears what is steep, but over long before the window."""
_DIFFERENCES = 16
_MIDDLE = slice(_DIFFERENCES // 2, -_DIFFERENCES // 2)
_MOST_NOISE = 1e-5
# The inverse is looked at this long before 0, and is then at rest to this relative size.
_BEFORE = np.geomspace(1 / 64, 1 / 4, 7)
_AT_REST = 1e-9
_LEAST_ORDER, _CAREFUL_ORDER, _ALIASING = 992, 16384, 56.0
_SECOND_ORDER, _AGREEMENT = 12288, 0.01
_SHIFTS = np.arange(2.0, 704.0, 2.0)
# A line is taken this far to the right of one that is at rest, where aliasing may still be 1e-9.
_MARGIN, _FIRST_MARGIN = 1.5, 0.75
# It starts early, so that roughness is judged against the size of the whole transform.
_REAL_SCAN = np.exp(np.arange(1.5, 18.0, 0.04))
_LEAST_POLE, _CLEAR_RATE = 1e-12, 30.0


def unseen_oscillation(
    windows: Rescaled, scan: np.ndarray, reaches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the amplitude above each frequency, (rows, windows, reaches), and the function's size.

    Powers of t and thin layers at 0 are smooth in the logarithm of the frequency. A pole near the
    imaginary axis or a delay is not, and survives high differences at about its own amplitude.
    """
    backend, xp, frequencies = windows.backend, windows.backend.xp, scan[_MIDDLE]
    amplitudes, sizes = _roughness(windows, DAMPING + 1j * scan)
    size = xp.max(sizes[..., : int(scan.searchsorted(10.0))], axis=-1, keepdims=True)
    # A formula that cancels, such as log(1 + 1 / s), adds noise in proportion to the frequency.
    line, usual = backend.asarray(frequencies), int(0.7 * frequencies.size)
    slope = xp.sort(amplitudes / line, axis=-1, stable=False)[..., usual : usual + 1]
    amplitudes -= xp.minimum(xp.maximum(100.0 * slope, 0.0) * line, _MOST_NOISE * size)
    edges = [*frequencies.searchsorted(reaches).tolist(), frequencies.size]
    bands = [xp.max(amplitudes[..., a:b], axis=-1, keepdims=True) for a, b in pairwise(edges)]
    found = np.maximum(to_numpy(xp.concat([*bands, size], axis=-1)), 0.0)
    return np.maximum.accumulate(found[..., -2::-1], axis=-1)[..., ::-1], found[..., -1]


def _roughness(windows: Rescaled, s: np.ndarray) -> tuple[Array, Array]:
    """Return the size of the high differences of s F(s) at the middle nodes, and its own size."""
    xp, rough = windows.backend.xp, windows.at(s) * complex_array(windows.backend, s)
    rough = xp.where(xp.isfinite(rough), rough, xp.zeros_like(rough))
    sizes = xp.abs(rough)
    rough *= 0.5**_DIFFERENCES
    for _ in range(_DIFFERENCES):
        rough = rough[..., 1:] - rough[..., :-1]
    return xp.abs(rough) - 1e-14 * sizes[..., _MIDDLE], sizes


def overflows(window: Rescaled) -> bool:
    """Return whether a row grows so fast on a single window that `growth` would see nothing.

    Its pole makes the transform rough on the real axis, and a far shorter window confirms it.
    """
    xp, (rough, sizes) = window.backend.xp, _roughness(window, _REAL_SCAN)
    shares = to_numpy(xp.max(rough / xp.max(sizes + 1e-300, axis=-1, keepdims=True), axis=(0, 1)))
    # The noise of a formula that cancels is in proportion to s.
    nodes = _REAL_SCAN[_MIDDLE]
    slopes = np.where(nodes > _SHIFTS[-1], shares / nodes, 0.0)
    peak = int(slopes.argmax())
    if not (shares[peak] > _LEAST_POLE and slopes[peak] > 100 * max(np.median(slopes), 0.0)):
        return False
    shortened = _CLEAR_RATE / nodes[peak]
    rates = growth(window._replace(ends=window.ends * shortened))
    return bool(((rates > 1.5 * _SHIFTS[-1] * shortened) & (rates < 2 * _CLEAR_RATE)).any())


def growth(windows: Rescaled, order: int = 0, unseen: np.ndarray | None = None) -> np.ndarray:
    """Return rates of growth (rows, windows) that the function stays below; NaN if none is found.

    A singularity to the right of the line of sampling makes the inverse start before time 0, so
    the line moves right until it doesn't. `order` is the least that resolves the function, but
    for oscillations of the host amplitudes `unseen`, of shape (rows, windows).
    """
    backend, xp = windows.backend, windows.backend.xp

    def before_zero(order: int, shift: float, some: Any) -> tuple[Array, Array]:
        nodes, weights, magnitudes = _before_zero(order)
        samples = windows.only(some).at(nodes + shift)
        early = xp.real(samples @ complex_array(backend, weights))
        return early, _AT_REST * (xp.abs(samples) @ backend.asarray(magnitudes))

    def starts_early(shift: float, some: np.ndarray) -> np.ndarray:
        """What an unresolved function leaves before 0 changes with the order; a pole's does not."""
        early, floor = before_zero(_CAREFUL_ORDER, shift, some)
        if not bool(xp.any(stirs := xp.abs(early) > floor)):
            return np.zeros(early.shape[:2], bool)
        change = xp.abs(before_zero(_SECOND_ORDER, shift, some)[0] - early)
        # At a single time the two may agree by chance.
        return to_numpy(stirs & (change < _AGREEMENT * xp.abs(early))).sum(axis=-1) > 1

    def at_rest(order: int, shift: float, some: Any) -> np.ndarray:
        early, floor = before_zero(order, shift, some)
        above = xp.where(xp.isfinite(floor), xp.abs(early) - floor, math.inf)
        excess = to_numpy(xp.max(above, axis=-1))
        rests = excess <= (0.0 if unseen is None else 4 * unseen[:, some])
        # The allowance for oscillations may hide a growth that starts below their amplitude.
        if (doubt := (rests & (excess > 0.0)).any(axis=0)).any():
            rests[:, doubt] &= ~starts_early(shift, np.arange(windows.ends.size)[some][doubt])
        return rests

    order = max(2 * order, _LEAST_ORDER)
    rates = np.where(at_rest(order, -_FIRST_MARGIN, slice(None)), 0.0, math.nan)
    # Something steep just after 0 can look like growth, so a higher order comes before any shift.
    for terms, shift in chain([(_CAREFUL_ORDER, -_FIRST_MARGIN)], zip(repeat(order), _SHIFTS)):
        if not (some := np.isnan(rates).any(axis=0)).any():
            break
        settled = np.isnan(rates[:, some]) & at_rest(terms, shift, some)
        rates[:, some] = np.where(settled, shift + _MARGIN if shift > 0 else 0.0, rates[:, some])
    return rates


@functools.cache
def _before_zero(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    axis = axis_for(order, 1.0, _ALIASING)
    matrix = rules.functions_at(axis, _BEFORE) * rules.taper(axis, float(_BEFORE[0]))[:, None]
    weights = rules.sample_weights(axis, matrix, half=True).conj()
    return axis.nodes(half=True), weights, np.abs(weights)
