"""A trapezoid rule over a normal factor z that is fine only where the names need it.

Name i is hit with the probability ``ndtr(offset[i] - slope[i] * z)``, for `offsets` and `slopes` of
shape (cases, names). ``factor_map(backend, offsets, slopes, reach, digits)`` returns the columns
centre, width, start, step and gaps, in the shape (cases, 5). The nodes
``centre + width * sinh(start + k * step)``, for k from 0 to gaps, run from `-reach` to `reach`.

The rule's error for any event is a contour integral. At z + iy its integrand is about

    exp(-z**2 / 2 + (1 + growth * stiffness(z)) * y**2 / 2 - 2 * pi * angle / step)

at most, where the angle is the imaginary part of ``asinh((z + iy - centre) / width)``. The
stiffness adds up ``slope**2 * calm(x)`` over the names, at ``x = offset - slope * z``: those far
from even odds hardly count. The range is cut into cells, each of which picks its own y, and the
step is the longest that holds all of them below ``exp(-digits)``. Any centre and width would be
safe; they are taken from the mean and the deviation of z, weighted by the cells' needs.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import Kernel

CELLS = 32
# Offsets are rounded to this, with slack for it, so that the CPU can take like names together.
BIN = 0.0625
# For u = slope * y up to `LARGEST_U`, the moduli of a name's two probabilities add up to at most
# exp(growth(u) * calm(x) * u**2 / 2), and calm(x) is a little above exp(-CALM_RATE * x**2).
LARGEST_U, LEAST_GROWTH, CALM_RATE = 3.0, 0.64, 0.35
WIDTH_BY_DEVIATION = 1.75
# The contour keeps this share of its distance from the map's branch point.
CLEARANCE = 0.8
# The CPU takes this many nodes at once, so they may as well all count.
TOGETHER = 8


def growth(u: Array) -> Array:
    """Return a factor that starts from just above 2 / pi."""
    square = u * u
    return LEAST_GROWTH + square * (0.012 + 0.0003 * square * square)


def calm(x: Array) -> Array:
    """Return a factor that falls from 1 as x leaves 0."""
    t = CALM_RATE / 4 * x * x
    root = 1.0 + t * (1.0 + 0.5 * t)
    return 1.0 / ((root * root) * (root * root))


def least_angle(sine: Array) -> Array:
    """Return the first terms of the arcsine, which has no negative one."""
    return sine * (1.0 + sine * sine * (1 / 6 + 3 / 40 * sine * sine))


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    random, shape = np.random.default_rng(0), (rows, 21)
    slopes = random.normal(1, 0.5, shape) * np.linspace(0, 4, rows)[:, None]
    return backend.asarray(random.normal(-2, 2, shape)), backend.asarray(slopes), 6.8, 27.0


factor_map = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
