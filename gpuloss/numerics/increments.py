"""A quadrature of a subordinator's increments, for means of binomial laws in 1 − exp(−z).

It is the trapezoid rule in t, where ``asinh(sqrt(z / _SCALE)) = bend * log(1 + exp(t))``. So the
nodes are even in log z near zero, where the densities vary, and follow the binomials' width beyond.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpuloss.numerics.subordinators import Subordinator
from gpuloss_backends.backend import Array, Backend, to_numpy

_SCALE = 1.5
# The step in t resolves these frequencies, in radians; the second is per root of the sharpness.
_BASE_FREQUENCY, _PEAK_FREQUENCY = 36.0, 13.0
# The bend is the first over the root of the trials, to which the second is added.
_BEND, _EXTRA_TRIALS = 2.2, 20.0
# An envelope of the errors measured against much finer rules.
_ERROR = 3e-14
# Laws share their nodes unless some are sharper than this.
_SHARP = 30.0
_PROBES = np.arange(5) / 4


class Increments(NamedTuple):
    """Laws of ``z = unit * Λ``; the arrays, and the family's η, broadcast to (cases, stages, 1)."""

    family: Subordinator
    activity: Array
    unit: Array

    def mean(self) -> Array:
        """Return the mean of z."""
        return self.unit / self.family.eta * self.activity

    def killed(self, theta: Array) -> Array:
        """Return ``E[1 - exp(-θ z)]``."""
        return -self.family.xp.expm1(-self.activity * self.family.exponent(theta * self.unit))


class Rule(NamedTuple):
    """Rising nodes, and masses (cases, stages, points); shared nodes have one case and stage."""

    nodes: Array
    masses: Array
    error: Array


def quadrature(backend: Backend, laws: Increments, trials: int, end: float) -> Rule:
    """Return the rule for functions that are flat from `end` on, with each case's error.

    What lies outside the trapezoid's range, atom and singular density included, goes to 0 and to
    `end`, shared so as to match one value of the Laplace transform. Others check the rule.
    """
    xp, slowest = backend.xp, 36.0 / end
    z, masses = _trapezoid(backend, laws, trials, end)
    z[..., 0], z[..., -1] = 0.0, end
    probes = backend.asarray(slowest * max(2.0, trials / slowest) ** _PROBES)
    terms = xp.expm1(z[..., None] * -probes)
    found = xp.reshape(masses, (*z.shape[:2], -1, z.shape[2])) @ terms
    missing = laws.killed(probes) + xp.reshape(found, (*masses.shape[:2], -1))
    masses[..., -1] += missing[..., 0]
    masses[..., 0] += 1.0 - xp.sum(masses, axis=2)
    misses = xp.max(xp.abs(missing - missing[..., :1]), axis=2)
    return Rule(z, masses, xp.sum(misses + _ERROR, axis=1))


def _trapezoid(backend: Backend, laws: Increments, trials: int, end: float) -> tuple[Array, Array]:
    """Return nodes over the range in which both the laws and the functions vary, and masses."""
    xp, family, mean = backend.xp, laws.family, laws.mean()
    bend = _BEND / math.sqrt(trials + _EXTRA_TRIALS)
    bottom, top, centre = math.log(1e-16 / trials), math.log(end), xp.log(mean)
    low, high = (centre + offset for offset in family.span(laws.activity))
    sharpness = family.sharpness(laws.activity)

    def variable(xp: Any, log_z: Array) -> Array:
        root = xp.exp(xp.minimum(xp.maximum(log_z, bottom), top) / 2.0) / math.sqrt(_SCALE)
        softplus = xp.asinh(root) / bend
        return softplus + xp.log(-xp.expm1(-softplus))

    def rate(sharpness: Array) -> Array:
        return (_BASE_FREQUENCY + _PEAK_FREQUENCY * sharpness**0.5) / (2 * math.pi)

    extremes = to_numpy(xp.max(xp.concat([-low, high, sharpness], axis=2), axis=(0, 1)))
    if shared := extremes[2] <= _SHARP:
        first, last = variable(np, extremes[:2] * (-1.0, 1.0)).tolist()
        steps = 1 + math.ceil((last - first) * rate(extremes[2]))
    else:
        first, last = variable(xp, low), variable(xp, high)
        steps = 1 + math.ceil(to_numpy(xp.max((last - first) * rate(sharpness))))
    width = (last - first) / float(steps)
    t = first + width * backend.arange(0, steps + 1)[None, None, :]
    y = bend * xp.logaddexp(t, backend.asarray(0.0))
    z = _SCALE * xp.sinh(y) ** 2
    slope = 2.0 * bend * width / (xp.tanh(y) * (1.0 + xp.exp(-t)))
    masses = slope * family.density(laws.activity, z / mean)
    if shared:
        return z, masses
    # Rounding moves the nodes of a narrow peak by a share of its width, and so its total mass.
    whole = (sharpness > 100.0) & (low > bottom) & (high < top)
    return z, masses / xp.where(whole, xp.sum(masses, axis=2, keepdims=True), 1.0)
