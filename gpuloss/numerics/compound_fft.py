"""A random sum on a lattice by FFT, with exponential tilting (Grübel and Hermesmeier, 1999).

Claims beyond the lattice are left out, so what the result lacks of 1 is the mass beyond it.
Damping point k by ``exp(-tilt * k / points)`` magnifies rounding by ``exp(tilt)``, and shrinks what
wraps around by ``exp(-tilt * padding)``. Rows that miss the tolerance are redone with more padding.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import merge_rows
from gpuloss_backends.kernels.tilted_sum import SECTIONS, tilted_sum, tilting

_EPSILON = 2.0**-52
_PADDINGS = (1.25, 2.0, 4.0)
_NUDGE = 2.0**-10

Generating: TypeAlias = Callable[[np.ndarray | None, Array], Array]
"""``f(rows, u)``: E[(1 + u)**N] for some host row numbers, or for all rows with None."""


def compound_by_fft(
    backend: Backend, generating: Generating, tails: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return the probabilities (rows, points) of the sum, and their summed error (rows,).

    `tails`, of shape (rows, points), is the probability that one claim passes each point.
    """
    xp, (count, points) = backend.xp, tails.shape
    # The chance that the sum is 0, and that every claim is on the lattice.
    ends = xp.concat([tails[:, :1], tails[:, -1:]], axis=1)
    known = generating(None, -ends)
    noise = _EPSILON * (math.sqrt(points) * float(xp.max(known[:, 0])) / 4 + 0.9)
    safe_tilt = max(2.0, math.floor(2 * math.log(tolerance / noise)) / 2)
    rows, subset = np.arange(count), None
    laws, errors = [], []
    for padding in _PADDINGS:
        plan = _plan(backend, points, padding, min(safe_tilt, math.log(10 / tolerance) / padding))
        law, error = _transform(
            backend, functools.partial(generating, subset), tails, ends, known, plan
        )
        laws.append((rows, law))
        errors.append((rows, error))
        (failing,) = (to_numpy(error) > tolerance).nonzero()
        if not failing.size:
            break
        subset = rows = rows[failing]
        index = backend.indices(failing)
        tails, ends, known = (xp.take(array, index, axis=0) for array in (tails, ends, known))
    return merge_rows(backend, laws), merge_rows(backend, errors)


class _Plan(NamedTuple):
    """A transform's length and damping, and two small matrices for its error.

    Attributes
    ----------
    length : int
    decay : float
    to_probes : array, shape (3, 3)
        Takes the first and last tail, and the damped sum of all, to the claim's transform less 1
        at frequency 0, and to nudged copies of that and of its limit at high frequencies.
    to_errors : array, shape (7, 5)
        Takes the figures of `_transform` to the terms of the error: what wraps around, the noise
        that shows below zero, and rounding as the tilt and the count magnify it.
    """

    length: int
    decay: float
    to_probes: Array
    to_errors: Array


@functools.lru_cache(maxsize=32)
def _plan(backend: Backend, points: int, padding: float, tilt: float) -> _Plan:
    length, decay = SECTIONS * fast_length(math.ceil(padding * points / SECTIONS)), tilt / points
    first, last, damped_sum = np.eye(3)
    lowest = math.expm1(-decay) * damped_sum - math.exp(-tilt) * last
    probes = lowest, (1 - _NUDGE) * lowest, (_NUDGE - 1) * first
    zero, inside, total, signed_total, peak, nudged_peak, nudged_zero = np.eye(7)
    high = _EPSILON * math.exp(tilt)
    low = 3 * (1 / tilt + 1 / points) * high
    errors = (
        1.5 * math.exp(-decay * length) * (inside - total),
        2 * (total - signed_total),
        low * peak,
        low * (nudged_peak - peak) / _NUDGE,
        high * (nudged_zero - zero) / _NUDGE,
    )
    return _Plan(length, decay, *(backend.asarray(np.column_stack(c)) for c in (probes, errors)))


def _transform(
    backend: Backend,
    generating: Callable[[Array], Array],
    tails: Array,
    ends: Array,
    known: Array,
    plan: _Plan,
) -> tuple[Array, Array]:
    xp, points = backend.xp, tails.shape[1]
    tilt = tilting(plan.length, backend, points, plan.decay)
    signed = tilted_sum(backend, tails, generating, tilt)
    signed[:, 0] = known[:, 0]
    # Raising noise below zero brings it nearer the truth; the amount raised shows its size.
    law = xp.maximum(signed, 0.0)
    totals = xp.sum(law, axis=1, keepdims=True), xp.sum(signed, axis=1, keepdims=True)
    probes = xp.concat([ends, xp.vecdot(tails, tilt.damping)[:, None]], axis=1) @ plan.to_probes
    figures = xp.concat([known, *totals, generating(probes)], axis=1)
    error = xp.sum(xp.abs(figures @ plan.to_errors), axis=1)
    return law, error + 2.0 * _EPSILON * math.sqrt(points)


def fast_length(least: int) -> int:
    """Return the first even length from `least` on that has no prime factor above 5."""
    odd_parts = (1, 3, 5, 9, 15, 25, 27, 45, 75, 81, 125)
    return min(odd << max(1, (-(-least // odd) - 1).bit_length()) for odd in odd_parts)
