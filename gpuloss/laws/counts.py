"""Laws of the number of claims."""

from abc import ABC, abstractmethod
from typing import Any

from gpuloss.domains import FRACTION, Instance, Probabilities, Real, require
from gpuloss.numerics.complex_functions import exp_of_product, log_one_plus
from gpuloss.values import Value, declare
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import InputError

_MEAN = Real(0.0, 1e9, logarithmic=True)


class Count(Value, ABC):
    """A batch of laws on 0, 1, 2 and so on. The methods work on flat values."""

    @abstractmethod
    def _generating(self, backend: Backend, u: Array) -> Array:
        """Return E[(1 + u)**N] for real or complex u of shape (rows, points).

        The argument is an offset from 1 because large counts need its small values exactly.
        """

    @abstractmethod
    def _moments(self, backend: Backend) -> tuple[Array, Array]:
        """Return the mean and the variance, each (rows,)."""

    def _recursion(self, backend: Backend, positive: Array) -> tuple[Array, Array, Array]:
        """Return Panjer's a and b, and log P(S = 0), if a claim is `positive` that often."""
        raise InputError(
            f"Panjer's recursion does not hold for a {type(self).__name__}; use method='fft'"
        )

    def _unmodified(self, backend: Backend) -> tuple["Count", Array | None]:
        """Return a count, and the factor that takes its probabilities above zero to these."""
        return self, None


COUNT = Instance(Count, "a claim count, such as Poisson(mean=100)")


class Poisson(Count):
    """The Poisson law.

    Parameters
    ----------
    mean : float or array_like, shape ``batch``
        From 0 to 1e9.
    """

    mean: Array = declare(_MEAN)

    def _generating(self, backend: Backend, u: Array) -> Array:
        return exp_of_product(backend, self.mean[:, None], u)

    def _moments(self, backend: Backend) -> tuple[Array, Array]:
        return self.mean, self.mean

    def _recursion(self, backend: Backend, positive: Array) -> tuple[Array, Array, Array]:
        return 0.0 * self.mean, self.mean, -self.mean * positive


class Binomial(Count):
    """The number of successes in independent trials.

    Parameters
    ----------
    trials : int or array_like, shape ``batch``
        From 0 to 1e9.
    probability : float or array_like, shape ``batch``
    """

    trials: Array = declare(Real(0.0, 1e9))
    probability: Array = declare(FRACTION)

    def _check(self) -> None:
        require("trials", self.trials, self.trials % 1 == 0, "a whole number")

    def _generating(self, backend: Backend, u: Array) -> Array:
        logarithm = log_one_plus(backend, self.probability[:, None] * u)
        return exp_of_product(backend, self.trials[:, None], logarithm)

    def _moments(self, backend: Backend) -> tuple[Array, Array]:
        mean = self.trials * self.probability
        return mean, mean * (1.0 - self.probability)

    def _recursion(self, backend: Backend, positive: Array) -> tuple[Array, Array, Array]:
        # Where the recursion has no start, the floor gives garbage that its caller discards.
        odds = self.probability / backend.xp.maximum(1.0 - self.probability * positive, 1e-5)
        log_first = self.trials * log_one_plus(backend, -self.probability * positive)
        return -odds, (self.trials + 1.0) * odds, log_first


class _GammaMixedPoisson(Count):
    mean: Array = declare(_MEAN)

    @abstractmethod
    def _size(self) -> Any:
        """Return the shape of the gamma law of the Poisson mean."""

    def _generating(self, backend: Backend, u: Array) -> Array:
        size = self._size()[:, None]
        return exp_of_product(backend, -size, log_one_plus(backend, -self.mean[:, None] / size * u))

    def _moments(self, backend: Backend) -> tuple[Array, Array]:
        return self.mean, self.mean * (1.0 + self.mean / self._size())

    def _recursion(self, backend: Backend, positive: Array) -> tuple[Array, Array, Array]:
        size = self._size()
        a = self.mean / (size + self.mean * positive)
        return a, (size - 1.0) * a, -size * backend.xp.log1p(self.mean / size * positive)


class NegativeBinomial(_GammaMixedPoisson):
    """A Poisson law whose mean is gamma distributed; its variance is ``mean + mean**2 / size``.

    Parameters
    ----------
    mean : float or array_like, shape ``batch``
        From 0 to 1e9.
    size : float or array_like, shape ``batch``
        From 1e-6 to 1e15: the ``n`` of SciPy's ``nbinom``, whose ``p`` is size / (size + mean).
    """

    size: Array = declare(Real(1e-6, 1e15, logarithmic=True))

    def _size(self) -> Any:
        return self.size


class Geometric(_GammaMixedPoisson):
    """The geometric law on 0, 1, 2 and so on.

    Parameters
    ----------
    mean : float or array_like, shape ``batch``
        From 0 to 1e9.
    """

    def _size(self) -> Any:
        return 0.0 * self.mean + 1.0


class CountTable(Count):
    """A count with given probabilities.

    Parameters
    ----------
    probabilities : array_like, shape ``batch + (counts,)``
        Of 0, 1, 2 and so on claims; they sum to 1.
    """

    probabilities: Array = declare(Probabilities(), kw_only=False)

    def _generating(self, backend: Backend, u: Array) -> Array:
        total = self.probabilities[:, -1:] + 0.0 * u
        for count in reversed(range(self.probabilities.shape[1] - 1)):
            total = total + total * u + self.probabilities[:, count : count + 1]
        return total

    def _moments(self, backend: Backend) -> tuple[Array, Array]:
        xp, counts = backend.xp, backend.arange(0, self.probabilities.shape[1])
        mean = xp.vecdot(self.probabilities, counts)
        return mean, xp.vecdot(self.probabilities, (counts - mean[:, None]) ** 2)


class ZeroModified(Count):
    """A count whose probability of zero is replaced, with the others scaled to match.

    Parameters
    ----------
    count : Poisson, Binomial, NegativeBinomial or Geometric
    zero : float or array_like, shape ``batch``
        The new probability of no claim; 0 gives the zero-truncated law.
    """

    count: Count = declare(
        Instance(
            (Poisson, Binomial, _GammaMixedPoisson),
            "a Poisson, Binomial, NegativeBinomial or Geometric count",
        ),
        kw_only=False,
    )
    zero: Array = declare(FRACTION)

    def _check(self) -> None:
        given = vars(self.count)
        mean = given["mean"] if "mean" in given else given["trials"] * given["probability"]
        require("the mean of count", mean, mean >= 1e-12, "at least 1e-12, to have claims to scale")

    def _unmodified(self, backend: Backend) -> tuple[Count, Array]:
        _, _, log_zero = self.count._recursion(backend, backend.full((1,), 1.0))
        return self.count, (1.0 - self.zero) / -backend.xp.expm1(log_zero)

    def _generating(self, backend: Backend, u: Array) -> Array:
        count, factor = self._unmodified(backend)
        return 1.0 + factor[:, None] * (count._generating(backend, u) - 1.0)

    def _moments(self, backend: Backend) -> tuple[Array, Array]:
        count, factor = self._unmodified(backend)
        mean, variance = count._moments(backend)
        modified = factor * (variance + (1.0 - factor) * mean * mean)
        return factor * mean, backend.xp.maximum(modified, 0.0)
