"""The law of a random sum of lattice claims, from a damped transform and its inverse.

``tilted_sum(backend, tails, generating, tilt, probes)`` returns the law, in the shape of `tails`.
Point k has its probability, less ``exp(-decay * length)`` times that of point k + length, and so
on. What comes out below zero is raised to it, which brings it nearer the truth. A second result,
(rows, PROBES + 2), has `generating` at the probes, the law's total, and the amount raised.

tails : (rows, points)
    The probability that a claim passes each point. Claims that pass the last are left out.
generating : callable
    Takes the claim's transform less 1, complex (rows, any), to that of the sum.
tilt : Tilt
    From `tilting`. Its length, at least `points`, is `SECTIONS` times a product of 2s, 3s and 5s.
probes : (3, PROBES)
    Takes the first tail, the last, and the real part of the transform less 1 at the lowest
    frequency, to real arguments that go through `generating` with the transform.

The transform is taken at ``z = exp(-decay - 2πi (2n + 1/2) / length)``. Half way between the usual
frequencies, no two of these are conjugate, so a complex FFT of half the length gives it directly.
It is ``1 + (z - 1) Σ tails[k] z**k``, in which z - 1 keeps the digits that a large count needs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import Kernel

SECTIONS, PROBES = 16, 8


class Tilt(NamedTuple):
    """The transform's length, the damping of each point and its inverse, and each z - 1."""

    length: int
    damping: Array
    undamping: Array
    z_less_one: Array


def tilting(backend: Backend, length: int, points: int, decay: float) -> Tilt:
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
    tilt = tilting(backend, 120 * SECTIONS, tails.shape[1], 0.002)
    probes = backend.asarray(np.linspace(0, 1, 3 * PROBES).reshape(3, -1))
    return backend.asarray(tails), lambda u: (1.0 + u) * (1.0 + u), tilt, probes


tilted_sum = Kernel(__name__, ("portable", "compiled"), _sample)
