"""Severities with a closed form."""

from abc import abstractmethod

from gpuloss.domains import Real
from gpuloss.laws.severity import HUGE, SCALE, Severity
from gpuloss.values import declare
from gpuloss_backends import special
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels import lognormal_tail


class _SizeBiased(Severity):
    """A law whose weighting by a power of x has a known distribution function."""

    @abstractmethod
    def _weighted(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array, Array]:
        """Return E[X**order], and the shares of it that lie below and above x."""

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        moment, below, above = self._weighted(backend, x, order)
        edge = x**order * self._sf(backend, x)
        return moment * below + edge, backend.xp.maximum(moment * above - edge, 0.0)


def _gamma_shares(backend: Backend, shape: Array, x: Array) -> tuple[Array, Array]:
    return special.gammainc(backend, shape, x), special.gammaincc(backend, shape, x)


class Exponential(Severity):
    """The exponential law.

    Parameters
    ----------
    mean : float or array_like, shape ``batch``
    """

    mean: Array = declare(SCALE)

    def _sf(self, backend: Backend, x: Array) -> Array:
        return backend.xp.exp(x * (-1.0 / self.mean[:, None]))

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        xp, mean = backend.xp, self.mean[:, None]
        if order == 1:
            exponent = x * (-1.0 / mean)
            return -mean * xp.expm1(exponent), mean * xp.exp(exponent)
        below, above = _gamma_shares(backend, backend.full((1, 1), 2.0), x / mean)
        return 2.0 * mean * mean * below, 2.0 * mean * mean * above

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        return -self.mean[:, None] * backend.xp.log(uniform)

    def _as_weibull(self) -> tuple[Array, Array]:
        return self.mean, self.mean**0


class Gamma(_SizeBiased):
    """The gamma law, with the mean ``shape * scale``.

    Parameters
    ----------
    shape : float or array_like, shape ``batch``
        From 0.001 to 100,000.
    scale : float or array_like, shape ``batch``
    """

    shape: Array = declare(Real(1e-3, 1e5, logarithmic=True))
    scale: Array = declare(SCALE)

    def _sf(self, backend: Backend, x: Array) -> Array:
        return special.gammaincc(backend, self.shape[:, None], x / self.scale[:, None])

    def _weighted(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array, Array]:
        shape, scale = self.shape[:, None], self.scale[:, None]
        moment = shape * (shape + 1.0) ** (order - 1) * scale**order
        return moment, *_gamma_shares(backend, shape + float(order), x / scale)

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        standard = special.gammaincinv(backend, self.shape[:, None], 1.0 - uniform)
        return self.scale[:, None] * standard


class Lognormal(_SizeBiased):
    """The law of ``exp(mu + sigma * Z)`` for a standard normal Z.

    Parameters
    ----------
    mu : float or array_like, shape ``batch``
        From -70 to 70.
    sigma : float or array_like, shape ``batch``
        From 0.001 to 10.
    """

    mu: Array = declare(Real(-70.0, 70.0))
    sigma: Array = declare(Real(1e-3, 10.0, logarithmic=True))

    def _sf(self, backend: Backend, x: Array) -> Array:
        return lognormal_tail(backend, x, self.mu, 1.0 / self.sigma, backend.full((1,), 0.0))

    def _weighted(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array, Array]:
        slope, shift = 1.0 / self.sigma, order * self.sigma
        moment = backend.xp.exp(order * self.mu + shift * shift / 2)[:, None]
        below = lognormal_tail(backend, x, self.mu, -slope, -shift)
        return moment, below, lognormal_tail(backend, x, self.mu, slope, shift)

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        score = special.ndtri(backend, uniform)
        return backend.xp.exp(self.mu[:, None] - self.sigma[:, None] * score)


class Weibull(_SizeBiased):
    """The law with ``P(X > x) = exp(-(x / scale)**shape)``.

    Parameters
    ----------
    shape : float or array_like, shape ``batch``
        From 0.05 to 100.
    scale : float or array_like, shape ``batch``
    """

    shape: Array = declare(Real(0.05, 100.0, logarithmic=True))
    scale: Array = declare(SCALE)

    def _hazard(self, backend: Backend, x: Array) -> Array:
        xp = backend.xp
        exponent = self.shape[:, None] * xp.log(x / self.scale[:, None] + 1e-300)
        return xp.where(x > 0.0, xp.exp(xp.minimum(exponent, 10.0)), 0.0)

    def _sf(self, backend: Backend, x: Array) -> Array:
        return backend.xp.exp(-self._hazard(backend, x))

    def _weighted(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array, Array]:
        shape = 1.0 + order / self.shape[:, None]
        moment = self.scale[:, None] ** order * backend.xp.exp(special.gammaln(backend, shape))
        return moment, *_gamma_shares(backend, shape, self._hazard(backend, x))

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        return self.scale[:, None] * (-backend.xp.log(uniform)) ** (1.0 / self.shape[:, None])

    def _as_weibull(self) -> tuple[Array, Array]:
        return self.scale, 1.0 / self.shape


class Lomax(Severity):
    """The Pareto law that starts at 0: ``P(X > x) = (1 + x / scale)**-shape``.

    Parameters
    ----------
    shape : float or array_like, shape ``batch``
        From 0.1 to 1e6. Up to 1 the mean is infinite, and up to 2 the variance.
    scale : float or array_like, shape ``batch``
    """

    shape: Array = declare(Real(0.1, 1e6, logarithmic=True))
    scale: Array = declare(SCALE)

    def _sf(self, backend: Backend, x: Array) -> Array:
        return backend.xp.exp(-self.shape[:, None] * backend.xp.log1p(x / self.scale[:, None]))

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        xp, scale = backend.xp, self.scale[:, None]
        logarithm = xp.log1p(x / scale)

        def integrals(power: float) -> tuple[Array, Array]:
            """Integrate (1 + y)**(power - 1 - shape) over y below and above x / scale."""
            slope = power - self.shape[:, None]
            slope = xp.where(slope == 0.0, 1e-100, slope)
            above = xp.exp(xp.minimum(slope, 0.0) * logarithm) / xp.abs(slope)
            return xp.expm1(slope * logarithm) / slope, above

        head, tail = integrals(1.0)
        if order == 2:
            wider_head, wider_tail = integrals(2.0)
            head, tail = 2.0 * (wider_head - head), 2.0 * (wider_tail - tail)
        finite = self.shape[:, None] > order
        return scale**order * head, xp.where(finite, scale**order * tail, HUGE)

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        xp = backend.xp
        return self.scale[:, None] * xp.expm1(xp.log(uniform) * (-1.0 / self.shape[:, None]))
