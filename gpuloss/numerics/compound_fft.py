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
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.kernels.tilted_sum import PROBES, SECTIONS, Tilt, tilted_sum, tilting
from gpuloss_backends.plans import kept_if_short
from gpuloss_backends.rows import join_rows, pick_rows, row_numbers, split_rows

_EPSILON = 2.0**-52
_PADDINGS = (1.25, 2.0, 4.0)
_NUDGE = 2.0**-10

Generating: TypeAlias = Callable[[Array | None, Array], Array]
"""``f(rows, u)``: E[(1 + u)**N] for some row numbers, or for all rows with None."""


def compound_by_fft(
    backend: Backend, generating: Generating, tails: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return the probabilities (rows, points) of the sum, and their summed error (rows,).

    `tails`, of shape (rows or 1, points), is the probability that one claim passes each point.
    """
    xp, points = backend.xp, tails.shape[1]
    no_loss = generating(None, -tails[:, :1])[:, 0]
    tails = spread_rows(backend, tails, count := no_loss.shape[0])
    atom, subset, parts = max(float(xp.max(no_loss)), 1e-300), None, []
    for padding in _PADDINGS:
        # The atom at 0 puts its rounding on every frequency, and that of its logarithm may too.
        # The last attempt can't afford that caution, or more would wrap around.
        caution = 1.0 if padding == _PADDINGS[-1] else 1.0 - 1.5 * math.log(atom)
        noise = _EPSILON * (math.sqrt(points) * atom * caution / 4 + 0.9)
        safe_tilt = max(2.0, math.floor(2 * math.log(tolerance / noise)) / 2)
        tilt = min(safe_tilt, math.log(10 / tolerance) / padding)
        *plan, to_errors = _plan(points, backend, padding, tilt)
        law, figures = tilted_sum(backend, tails, functools.partial(generating, subset), *plan)
        error = xp.sum(xp.abs(figures @ to_errors), axis=1) + 2.0 * _EPSILON * math.sqrt(points)
        if padding == _PADDINGS[-1] or not bool(xp.any(misses := error > tolerance)):
            break
        failing, good = split_rows(backend, misses)
        rows = row_numbers(backend, 0, count) if subset is None else subset
        parts.append(pick_rows(backend, [rows, law, error], good))
        subset, tails = pick_rows(backend, [rows, tails], failing)
    law, error = join_rows(backend, [*parts, [subset, law, error]])
    law[:, 0] = no_loss
    return law, error


@kept_if_short
def _plan(points: int, backend: Backend, padding: float, tilt: float) -> tuple[Tilt, Array, Array]:
    """Return the kernel's tilt and probes, and the matrix that takes its figures to error terms."""
    length, decay = SECTIONS * fast_length(math.ceil(padding * points / SECTIONS)), tilt / points
    # They give the chance that the sum is 0, that every claim is on the lattice, and the peak of
    # the spectrum. A nudge shows how much the count magnifies the rounding of its argument.
    first, last, lowest = np.eye(3)
    probes = np.zeros((3, PROBES))
    probes.T[:5] = -first, -last, lowest, (1 - _NUDGE) * lowest, (_NUDGE - 1) * first
    zero, inside, peak, nudged_peak, nudged_zero, *_, total, raised = np.eye(PROBES + 2)
    high = _EPSILON * math.exp(tilt)
    # More padding averages the rounding of the peak over more frequencies.
    low = 6 / math.sqrt(padding) * (1 / tilt + 1 / points) * high
    wrapped = 1.5 * math.exp(-decay * length) * (inside - total)
    magnified = low * (nudged_peak - peak) / _NUDGE, high * (nudged_zero - zero) / _NUDGE
    errors = np.column_stack([wrapped, 2 * raised, low * peak, *magnified])
    return tilting(backend, length, points, decay), backend.asarray(probes), backend.asarray(errors)


def fast_length(least: int) -> int:
    """Return the first even length from `least` on that has no prime factor above 5."""
    odd_parts = (1, 3, 5, 9, 15, 25, 27, 45, 75, 81, 125)
    return min(odd << max(1, (-(-least // odd) - 1).bit_length()) for odd in odd_parts)
