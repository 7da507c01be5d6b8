"""What a tapered series cannot see by itself: growth, and oscillations beyond its band.

The function has been scaled so that its last time is 1. A sampler gives its transform at host
nodes, in the shape (rows, nodes).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuloss.numerics.laguerre import rules
from gpuloss.numerics.laguerre.sampling import DAMPING, axis_for, complex_array
from gpuloss_backends.backend import Array, Backend, to_numpy

SCANS = tuple(np.exp(np.arange(0.0, 18.0, step)) for step in (0.04, 0.002))
"""Frequencies. The finer scan also clears what is steep, but over long before the window."""
_DIFFERENCES = 16
_MOST_NOISE = 1e-5
# The inverse is looked at this long before 0, and is then at rest to this relative size.
_BEFORE = np.geomspace(1 / 64, 1 / 4, 7)
_AT_REST = 1e-9
_LEAST_ORDER, _CAREFUL_ORDER, _ALIASING = 992, 16384, 56.0
_SHIFTS, _MARGIN = np.arange(2.0, 704.0, 2.0), 1.5


def unseen_oscillation(
    backend: Backend, sample: Callable[[np.ndarray], Array], scan: np.ndarray, reaches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the amplitude above each frequency, (rows, reaches), and the function's size (rows,).

    Powers of t and thin layers at 0 are smooth in the logarithm of the frequency. A pole near the
    imaginary axis or a delay is not, and survives high differences at about its own amplitude.
    """
    xp, s = backend.xp, DAMPING + 1j * scan
    rough = sample(s) * complex_array(backend, s)
    rough = xp.where(xp.isfinite(rough), rough, xp.zeros_like(rough))
    sizes = xp.abs(rough)
    for _ in range(_DIFFERENCES):
        rough = 0.5 * (rough[:, 1:] - rough[:, :-1])
    middle = slice(_DIFFERENCES // 2, -_DIFFERENCES // 2)
    amplitudes, frequencies = to_numpy(xp.abs(rough) - 1e-14 * sizes[:, middle]), scan[middle]
    # A formula that cancels, such as log(1 + 1 / s), adds noise in proportion to the frequency.
    size = to_numpy(xp.max(sizes[:, : int(scan.searchsorted(10.0))], axis=1))
    slope = np.quantile(amplitudes / frequencies, 0.7, axis=1, keepdims=True)
    noise = np.clip(100 * slope * frequencies, 0.0, _MOST_NOISE * size[:, None])
    above = np.maximum.accumulate(np.maximum(amplitudes - noise, 0.0)[:, ::-1], axis=1)[:, ::-1]
    return above[:, frequencies.searchsorted(reaches)], size


def growth(
    backend: Backend, sample: Callable[[np.ndarray], Array], order: int = 0, unseen: Any = 0.0
) -> np.ndarray:
    """Return for each row a rate of growth that the function stays below; NaN if none is found.

    A singularity to the right of the line of sampling makes the inverse start before time 0, so
    the line moves right until it doesn't. `order` is the least that resolves the function, but
    for oscillations of the host amplitudes `unseen`.
    """
    xp, slack = backend.xp, backend.asarray(4 * np.reshape(unseen, (-1, 1)))

    def at_rest(order: int, shift: float) -> np.ndarray:
        nodes, weights = _before_zero(order)
        samples = sample(nodes + shift)
        early = xp.abs(xp.real(samples @ complex_array(backend, weights)))
        size = xp.abs(samples) @ backend.asarray(np.abs(weights))
        return to_numpy(xp.all((early <= _AT_REST * size + slack) & xp.isfinite(size), axis=1))

    order = max(2 * order, _LEAST_ORDER)
    rates = np.where(at_rest(order, 0.0), 0.0, math.nan)
    if np.isnan(rates).any():  # something steep just after 0 can look like growth
        rates = np.where(at_rest(_CAREFUL_ORDER, 0.0), 0.0, rates)
    for shift in _SHIFTS:
        if not np.isnan(rates).any():
            break
        rates = np.where(np.isnan(rates) & at_rest(order, shift), shift + _MARGIN, rates)
    return rates


@functools.cache
def _before_zero(order: int) -> tuple[np.ndarray, np.ndarray]:
    axis = axis_for(order, 1.0, _ALIASING)
    matrix = rules.functions_at(axis, _BEFORE) * rules.taper(axis, float(_BEFORE[0]))[:, None]
    return axis.nodes(half=True), rules.sample_weights(axis, matrix, half=True).conj()
