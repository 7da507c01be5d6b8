"""Laws made of exponential stages. They serve as dwell times, and also as severities."""

from abc import abstractmethod
from collections.abc import Callable

from gpuloss.domains import MAX_RATE, Probabilities, Real, Whole, refusal
from gpuloss.laws.combined import Mixture
from gpuloss.laws.continuous import Exponential, Gamma
from gpuloss.laws.severity import Severity
from gpuloss.values import declare, trusted
from gpuloss_backends.backend import Array, Backend

MAX_STAGES = 100

_RATE = Real(1 / MAX_RATE, MAX_RATE, logarithmic=True)
_RATES = Real(1 / MAX_RATE, MAX_RATE, logarithmic=True, axes=1)
# In means of the slowest stage: no sum of stages lasts longer, to within the smallest float.
_LONGEST = 2048.0
# That span is halved until it is rounding beside the fastest stage.
_HALVINGS = 144


class Alias(Severity):
    """A law that is another one under different parameters."""

    @abstractmethod
    def _same_law(self) -> Severity:
        """Return the other law, for a flat value."""

    def _sf(self, backend: Backend, x: Array) -> Array:
        return self._same_law()._sf(backend, x)

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        return self._same_law()._split_moment(backend, x, order)

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        return self._same_law()._draw(backend, uniform)


def _check_stages(rates: Array) -> None:
    if rates.shape[-1] > MAX_STAGES:
        raise refusal("the length of rates", rates.shape[-1], f"at most {MAX_STAGES}")


class Erlang(Alias):
    """The sum of `shape` exponential stages of one rate; its mean is ``shape / rate``.

    Parameters
    ----------
    shape : int
        From 1 to 100,000.
    rate : float or array_like, shape ``batch``
        Of each stage: per year for a dwell time. From 1e-12 to 1e12.
    """

    shape: int = declare(Whole(1, 100_000))
    rate: Array = declare(_RATE)

    def _same_law(self) -> Severity:
        return trusted(Gamma, {"shape": self.shape * self.rate**0, "scale": 1.0 / self.rate})


class Hyperexponential(Alias):
    """An exponential law whose rate is drawn from a list.

    Parameters
    ----------
    rates : array_like, shape ``batch + (branches,)``
        Per year for a dwell time. Up to 100 of them, each from 1e-12 to 1e12.
    weights : array_like, shape ``batch + (branches,)``
        The probability of each rate; they sum to 1.
    """

    rates: Array = declare(_RATES)
    weights: Array = declare(Probabilities())

    def _check(self) -> None:
        _check_stages(self.rates)
        if (given := self.weights.shape[-1]) != self.rates.shape[-1]:
            raise refusal("the length of weights", given, f"{self.rates.shape[-1]}, as of rates")

    def _same_law(self) -> Severity:
        means = (1.0 / self.rates[:, i] for i in range(self.rates.shape[1]))
        branches = tuple(trusted(Exponential, {"mean": mean}) for mean in means)
        return trusted(Mixture, {"components": branches, "weights": self.weights})


class Hypoexponential(Severity):
    """The sum of exponential stages, each with its own rate. Rates may be equal.

    Parameters
    ----------
    rates : array_like, shape ``batch + (stages,)``
        Per year for a dwell time. Up to 100 of them, each from 1e-12 to 1e12.
    """

    rates: Array = declare(_RATES)

    def _check(self) -> None:
        _check_stages(self.rates)

    def _sf(self, backend: Backend, x: Array) -> Array:
        return backend.xp.sum(self._stages_at(backend, x), axis=2)

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        xp, stages = backend.xp, self._stages_at(backend, x)
        mean, square = (xp.vecdot(stages, m[:, None, :]) for m in self._remaining(backend))
        tail = mean if order == 1 else square + 2.0 * x * mean
        # Near 0 the difference is all rounding, and these bounds are tight.
        head = xp.maximum(
            self._moment(backend, order)[:, None] - tail, x**order * xp.sum(stages, axis=2)
        )
        return xp.minimum(head, x**order), tail

    def _moment(self, backend: Backend, order: int) -> Array:
        return self._remaining(backend)[order - 1][:, 0]

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        return self._walk(backend, lambda _, stages: backend.xp.sum(stages, axis=2) > uniform)[0]

    def _remaining(self, backend: Backend) -> tuple[Array, Array]:
        """Return the first two moments of what is left from the start of each stage."""
        xp = backend.xp
        means = xp.flip(1.0 / self.rates, axis=1)
        mean, variance = (xp.flip(xp.cumulative_sum(m, axis=1), axis=1) for m in (means, means**2))
        return mean, variance + mean * mean

    def _stages_at(self, backend: Backend, x: Array) -> Array:
        return self._walk(backend, lambda time, _: time <= x)[1]

    def _walk(
        self, backend: Backend, allowed: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array]:
        """Take ever shorter steps while ``allowed(time, stages)``; return both at the end.

        `stages`, of shape (rows, points, stages), is the probability of being in each. Only
        positive numbers are added, whereas partial fractions fail for rates that are close.
        """
        xp, count = backend.xp, self.rates.shape[1]
        stay, advance = (
            xp.eye(count, k=k, dtype=xp.float64, device=backend.device) for k in (0, 1)
        )
        # A power of two, so that the steps add up to any float exactly.
        slowest = xp.min(self.rates, axis=1, keepdims=True)
        step = _LONGEST * 2.0 ** (xp.ceil(-xp.log2(slowest)) - _HALVINGS)
        moves, ladder = (self.rates * step)[:, :, None] * advance, []
        for _ in range(_HALVINGS):
            matrix = moves + xp.exp(-self.rates * step)[:, :, None] * stay
            ladder.append((step, matrix))
            moves, step = (matrix @ matrix) * (1.0 - stay), 2.0 * step
        time, stages = backend.full((1, 1), 0.0), stay[None, :1, :]
        for step, matrix in reversed(ladder):
            later, moved = time + step, stages @ matrix
            go = allowed(later, moved) & (later > time)
            time, stages = xp.where(go, later, time), xp.where(go[:, :, None], moved, stages)
        return time, stages
