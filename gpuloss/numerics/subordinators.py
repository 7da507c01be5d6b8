"""Three families of Lévy subordinators Λ with no drift, and the laws of their increments.

``E[exp(-θ Λ(h))] = exp(-h β ψ(θ))``, and the mean is ``β h / η``. So the law of Λ(h) depends on
η and on its *activity* ``β h``. All arguments are backend arrays that broadcast.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from gpuloss_backends import special
from gpuloss_backends.backend import Array, Backend

# The range of a law leaves out tails of about exp(-_DEPTH).
_DEPTH = 37.0
_TINY = 1e-100
_STIRLING_FROM = 30.0


class Subordinator(ABC):
    """A family, with its parameter `eta`."""

    def __init__(self, backend: Backend, eta: Array) -> None:
        self.backend, self.xp, self.eta = backend, backend.xp, eta

    @abstractmethod
    def exponent(self, theta: Array) -> Array:
        """Return ψ(θ)."""

    @abstractmethod
    def argument(self, psi: Array) -> Array:
        """Return the θ at which the exponent is `psi`, or a huge one if there is none."""

    @abstractmethod
    def least_eta(self, theta: Array, psi: Array) -> Array:
        """Return the η from which on ψ(θ) is at most `psi`; it may be negative."""

    @abstractmethod
    def sharpness(self, activity: Array) -> Array:
        """Return the squared mean of the law over its variance."""

    @abstractmethod
    def span(self, activity: Array) -> tuple[Array, Array]:
        """Return the range of ``log(Λ / mean)`` that holds all but a negligible part of the law."""

    @abstractmethod
    def density(self, activity: Array, ratio: Array) -> Array:
        """Return the density of log Λ where ``Λ / mean`` is `ratio`, without an atom at Λ = 0."""

    @abstractmethod
    def jump(self, theta: Array, exponential: Array, uniform: Array) -> Array:
        """Turn two draws into an x with a density in proportion to ``x exp(-θ x) ν(dx)``."""

    @abstractmethod
    def tail(self, activity: Array, x: Array) -> Array:
        """Return P(Λ > x), for x ≥ 0."""

    @abstractmethod
    def tilted(self, activity: Array, theta: Array) -> "tuple[Subordinator, Array]":
        """Return the family and the activity of the law weighted by ``exp(-θ Λ)``."""

    def _decay(self, exponent: Array) -> Array:
        """Return ``exp(-exponent)``, kept clear of subnormal numbers, which are slow."""
        return self.xp.exp(-self.xp.minimum(exponent, 200.0))


class _InverseGaussian(Subordinator):
    """ψ(θ) = sqrt(2θ + η²) − η."""

    def exponent(self, theta: Array) -> Array:
        return 2.0 * theta / (self.xp.sqrt(2.0 * theta + self.eta * self.eta) + self.eta)

    def argument(self, psi: Array) -> Array:
        return psi * (self.eta + psi / 2.0)

    def least_eta(self, theta: Array, psi: Array) -> Array:
        return theta / psi - psi / 2.0

    def sharpness(self, activity: Array) -> Array:
        return activity * self.eta

    def span(self, activity: Array) -> tuple[Array, Array]:
        reach = 2.0 * self.xp.asinh(self.xp.sqrt(_DEPTH / 2 / self.sharpness(activity)))
        return -reach, reach

    def density(self, activity: Array, ratio: Array) -> Array:
        scaled, excess = self.sharpness(activity) / 2.0 / ratio, ratio - 1.0
        return self.xp.sqrt(scaled / math.pi) * self._decay(scaled * excess * excess)

    def jump(self, theta: Array, exponential: Array, uniform: Array) -> Array:
        halved = exponential * self.xp.cos(math.pi * uniform) ** 2  # gamma, of shape 1/2
        return halved / (theta + self.eta * self.eta / 2.0)

    def tail(self, activity: Array, x: Array) -> Array:
        root = self.xp.sqrt(self.xp.maximum(x, 1e-250))
        above, mirrored = self.eta * root - activity / root, self.eta * root + activity / root
        reflected = special.erfcx(self.backend, mirrored / math.sqrt(2)) / 2.0
        return special.ndtr(self.backend, -above) - reflected * self.xp.exp(-above * above / 2.0)

    def tilted(self, activity: Array, theta: Array) -> tuple[Subordinator, Array]:
        return _InverseGaussian(self.backend, self.eta + self.exponent(theta)), activity


class _Gamma(Subordinator):
    """ψ(θ) = log(1 + θ / η)."""

    def exponent(self, theta: Array) -> Array:
        return self.xp.log1p(theta / self.eta)

    def argument(self, psi: Array) -> Array:
        return self.eta * self.xp.expm1(self.xp.minimum(psi, 200.0))

    def least_eta(self, theta: Array, psi: Array) -> Array:
        return theta / self.xp.expm1(self.xp.minimum(psi, 200.0))

    def sharpness(self, activity: Array) -> Array:
        return activity

    def span(self, activity: Array) -> tuple[Array, Array]:
        xp, width = self.xp, self.xp.sqrt(2 * _DEPTH / activity)
        # Two lower bounds of the logarithm: the first serves sharp laws, the second the others.
        low = xp.maximum(xp.log(xp.maximum(1.0 - width, 1e-300)), -1.0 - _DEPTH / activity)
        return low, xp.log1p(width + _DEPTH / activity)

    def density(self, activity: Array, ratio: Array) -> Array:
        xp = self.xp
        few, many = xp.minimum(activity, _STIRLING_FROM), xp.maximum(activity, _STIRLING_FROM)
        direct = few * (xp.log(few) - 1.0) - special.gammaln(self.backend, few)
        small = 1.0 / (many * many)
        rest = (1 / 12 - small * (1 / 360 - small * (1 / 1260 - small / 1680))) / many
        peak = xp.where(activity < _STIRLING_FROM, direct, xp.log(many / (2 * math.pi)) / 2 - rest)
        return self._decay(activity * (ratio - 1.0 - xp.log(ratio)) - peak)

    def jump(self, theta: Array, exponential: Array, uniform: Array) -> Array:
        return exponential / (theta + self.eta)

    def tail(self, activity: Array, x: Array) -> Array:
        return special.gammaincc(self.backend, activity, self.eta * x)

    def tilted(self, activity: Array, theta: Array) -> tuple[Subordinator, Array]:
        return _Gamma(self.backend, self.eta + theta), activity


class _CompoundPoisson(Subordinator):
    """ψ(θ) = θ / (θ + η): exponential jumps of mean 1 / η."""

    def exponent(self, theta: Array) -> Array:
        return theta / (theta + self.eta)

    def argument(self, psi: Array) -> Array:
        return self.eta * psi / self.xp.maximum(1.0 - psi, _TINY)

    def least_eta(self, theta: Array, psi: Array) -> Array:
        return theta / psi - theta

    def sharpness(self, activity: Array) -> Array:
        return activity / 2.0

    def span(self, activity: Array) -> tuple[Array, Array]:
        xp, width = self.xp, self.xp.sqrt(_DEPTH / activity)
        return 2.0 * xp.log(xp.maximum(1.0 - width, _TINY)), 2.0 * xp.log1p(width)

    def density(self, activity: Array, ratio: Array) -> Array:
        root = self.xp.sqrt(ratio)
        bessel = activity * root * special.i1e(self.backend, 2.0 * activity * root)
        return bessel * self._decay(activity * ((ratio - 1.0) / (root + 1.0)) ** 2)

    def jump(self, theta: Array, exponential: Array, uniform: Array) -> Array:
        return (exponential - self.xp.log(uniform)) / (theta + self.eta)

    def tail(self, activity: Array, x: Array) -> Array:
        # The jumps pass x if they outnumber the points of a Poisson process of rate η up to x.
        backend, xp, points = self.backend, self.xp, self.xp.maximum(self.eta * x, 1e-300)
        first = xp.floor(xp.maximum(activity - 9.0 * xp.sqrt(activity), 0.0))
        terms = float(xp.max(activity + 9.0 * xp.sqrt(activity) - first)) + 10
        total = xp.where(
            first > 0.0, special.gammaincc(backend, xp.maximum(first, 1.0), points), 0.0
        )
        term = xp.exp(first * xp.log(points) - points - special.gammaln(backend, first + 1.0))
        for count in range(1, math.ceil(terms) + 1):
            total = total + term * special.gammainc(backend, first + float(count), activity)
            term = term * points / (first + float(count))
        return total

    def tilted(self, activity: Array, theta: Array) -> tuple[Subordinator, Array]:
        eta = self.eta + theta
        return _CompoundPoisson(self.backend, eta), activity * self.eta / eta


SUBORDINATORS: dict[str, Callable[[Backend, Array], Subordinator]] = {
    "inverse-gaussian": _InverseGaussian,
    "gamma": _Gamma,
    "compound-poisson": _CompoundPoisson,
}
