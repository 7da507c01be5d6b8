"""A random sum on a lattice by FFT, with exponential tilting (Grübel and Hermesmeier, 1999).

Claims beyond the lattice are left out, so what the result lacks of 1 is the mass beyond it.
Damping point k by ``exp(-tilt * k / points)`` magnifies rounding by ``exp(tilt)``, and shrinks what
wraps around by ``exp(-tilt * padding)``. Rows that miss the tolerance are redone with more padding.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.rows import join_rows, pick_rows, row_numbers, split_rows

_EPSILON = 2.0**-52
_PADDINGS = (1.25, 2.0, 4.0)
_NUDGE = 2.0**-10
_LARGEST_KEPT_PLAN = 2**16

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
    known = generating(None, -xp.concat([tails[:, :1], tails[:, -1:]], axis=1))
    noise = _EPSILON * (math.sqrt(points) * float(xp.max(known[:, 0])) / 4 + 0.9)
    safe_tilt = max(2.0, math.floor(2 * math.log(tolerance / noise)) / 2)
    rows, subset, parts = row_numbers(backend, 0, count), None, []
    for padding in _PADDINGS:
        tilt = min(safe_tilt, math.log(10 / tolerance) / padding)
        law, error = _transform(backend, generating, subset, tails, known, padding, tilt)
        if padding == _PADDINGS[-1] or not bool(xp.any(misses := error > tolerance)):
            break
        failing, good = split_rows(backend, misses)
        parts.append(pick_rows(backend, [rows, law, error], good))
        rows, tails, known = pick_rows(backend, [rows, tails, known], failing)
        subset = rows
    law, error = join_rows(backend, [*parts, [rows, law, error]])
    return law, error


def _transform(
    backend: Backend,
    generating: Generating,
    rows: np.ndarray | None,
    tails: Array,
    known: Array,
    padding: float,
    tilt: float,
) -> tuple[Array, Array]:
    xp, points = backend.xp, tails.shape[1]
    plan = _plan if points * padding <= _LARGEST_KEPT_PLAN else _plan.__wrapped__
    length, damping, undamping, z_less_one = plan(backend, points, padding, tilt)
    # The claim's transform less 1, from its tails: z - 1 is exact where the transform is near 1.
    outside = tails[:, -1:]
    # NumPy transforms several rows at once only if they come padded.
    padded = backend.empty((tails.shape[0], length))
    padded[:, :points], padded[:, points:] = tails, outside
    padded -= outside
    padded *= damping
    offset = xp.fft.rfft(padded, axis=1)
    offset *= z_less_one
    offset -= outside
    # The offset at frequency 0, and its limit at high ones: the count magnifies its rounding.
    ends = xp.concat([xp.real(offset[:, :1]), -tails[:, :1]], axis=1)
    nudged = generating(rows, (1.0 - _NUDGE) * ends)
    spectrum = generating(rows, offset)
    signed = xp.fft.irfft(spectrum, n=length, axis=1)[:, :points] * undamping
    signed[:, 0] = known[:, 0]
    # Raising noise below zero brings it nearer the truth; the amount raised shows its size.
    law = xp.maximum(signed, 0.0)
    total = xp.sum(law, axis=1)
    raised = total - xp.sum(signed, axis=1)
    wrapped = 1.5 * math.exp(-tilt * length / points) * xp.abs(known[:, 1] - total)
    peak, rounding = xp.real(spectrum[:, 0]), _EPSILON * math.exp(tilt) / _NUDGE
    low = _NUDGE * peak + xp.abs(nudged[:, 0] - peak)
    high = xp.abs(nudged[:, 1] - known[:, 0])
    magnified = (3.0 * (1 / tilt + 1 / points) * rounding) * low + rounding * high
    return law, wrapped + 2.0 * raised + magnified + 2.0 * _EPSILON * math.sqrt(points)


@functools.lru_cache(maxsize=8)
def _plan(
    backend: Backend, points: int, padding: float, tilt: float
) -> tuple[int, Array, Array, Array]:
    """Return the transform's length, the damping and its inverse, and z - 1 at each frequency."""
    xp, length, decay = backend.xp, fast_length(math.ceil(padding * points)), tilt / points
    damping = xp.exp(backend.arange(0, length) * -decay)
    half_turn = xp.tan(backend.arange(0, length // 2 + 1) * (math.pi / length))
    sine = (2.0 * math.exp(-decay)) * half_turn / (1.0 + half_turn * half_turn)
    z_less_one = (math.expm1(-decay) - sine * half_turn) - 1j * sine
    return length, damping, 1.0 / damping[:points], z_less_one


def fast_length(least: int) -> int:
    """Return the first even length from `least` on that has no prime factor above 5."""
    odd_parts = (1, 3, 5, 9, 15, 25, 27, 45, 75, 81, 125)
    return min(odd << max(1, (-(-least // odd) - 1).bit_length()) for odd in odd_parts)
