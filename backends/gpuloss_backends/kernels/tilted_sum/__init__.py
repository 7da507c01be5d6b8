"""The law of a random sum of lattice claims, from a damped transform and its inverse.

``tilted_sum(backend, tails, generating, tilt)`` returns, in the shape of `tails`, the
probability of each point k, less ``exp(-decay * length)`` times that of k + length, and so on.

tails : (rows, points)
    The probability that a claim passes each point. Claims that pass the last are left out.
generating : callable
    Takes the claim's transform less 1, complex (rows, length / 2), to that of the sum.
tilt : Tilt
    From `tilting`. Its length, at least `points`, is `SECTIONS` times a product of 2s, 3s and 5s.

The transform is taken at ``z = exp(-decay - 2πi (2n + 1/2) / length)``. Half way between the usual
frequencies, no two of these are conjugate, so a complex FFT of half the length gives it directly.
It is ``1 + (z - 1) Σ tails[k] z**k``, in which z - 1 keeps the digits that a large count needs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import Kernel

SECTIONS = 16
_LONGEST_KEPT = 2**16

T = TypeVar("T")


def kept_if_short(plan: Callable[..., T]) -> Callable[..., T]:
    """Cache ``plan(length, ...)`` for the lengths at which that takes little memory."""
    cached = functools.lru_cache(maxsize=8)(plan)
    return lambda length, *rest: (cached if length <= _LONGEST_KEPT else plan)(length, *rest)


class Tilt(NamedTuple):
    """The transform's length, the damping of each point and its inverse, and each z - 1."""

    length: int
    damping: Array
    undamping: Array
    z_less_one: Array


@kept_if_short
def tilting(length: int, backend: Backend, points: int, decay: float) -> Tilt:
    """Return the tilt that damps point k by ``exp(-decay * k)``."""
    xp, quarter = backend.xp, length // 4
    damping = xp.exp(backend.arange(0, points) * -decay)
    # The upper half is taken as negative, so that the angles near a whole turn keep their digits.
    frequencies = xp.concat([backend.arange(0, quarter), backend.arange(-quarter, 0)])
    half_turn = xp.tan((frequencies + 0.25) * (2 * math.pi / length))
    sine = (2.0 * math.exp(-decay)) * half_turn / (1.0 + half_turn * half_turn)
    return Tilt(length, damping, 1.0 / damping, (math.expm1(-decay) - sine * half_turn) - 1j * sine)


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    tails = np.linspace(0.9, 0.1, rows)[:, None] / (1 + np.arange(1501.0) / 30) ** 2
    tilt = tilting(120 * SECTIONS, backend, tails.shape[1], 0.002)
    return backend.asarray(tails), lambda u: (1.0 + u) * (1.0 + u), tilt


tilted_sum = Kernel(__name__, ("portable", "compiled"), _sample)
