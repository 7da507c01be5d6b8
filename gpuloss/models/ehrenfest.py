"""Markov-modulated defaults whose regime is an Ehrenfest process: (6.1) and (6.2) of the paper."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from gpuloss.domains import RATE, Probabilities, Real, Whole, require
from gpuloss.models.pool import MAX_NAMES
from gpuloss.models.regimes import MAX_REGIMES, RegimeModel
from gpuloss.numerics.level_chain import LevelChain
from gpuloss.values import declare
from gpuloss_backends.backend import Array, Backend

# With this bound on slope × levels, no intensity times any other size overflows.
_MAX_EXPONENT = 600.0
_SLOPE = Real(0.0, _MAX_EXPONENT, typical=0.1)


class _Ladder(NamedTuple):
    """What the number of levels alone decides."""

    generator: np.ndarray  # at unit speed
    depth: np.ndarray  # how far each regime is below the normal one
    normal_start: np.ndarray  # (1, regimes)


@functools.cache
def _ladder(levels: int) -> _Ladder:
    falling, unit = np.arange(1, 2 * levels + 1) / 2, np.eye(2 * levels + 1)
    generator = np.diag(falling, -1) + np.diag(falling[::-1], 1) - levels * unit
    return _Ladder(generator, levels - np.arange(2.0 * levels + 1), unit[levels : levels + 1])


class Ehrenfest(RegimeModel):
    """A Markov-modulated pool whose economy reverts to a normal state.

    The regime j runs from 0, the worst, to 2V, the best, where V is `levels`. It falls by one at
    the rate ``speed * j / 2`` and rises by one at the rate ``speed * (V - j / 2)``. Each name's
    default intensity is ``alpha * exp(-beta * (j - V)) + gamma * exp(-delta * (j - V))``.

    Parameters
    ----------
    names : int
        From 1 to 10,000.
    levels : int
        The regimes on each side of the normal one, from 0 to 50.
    speed, alpha, gamma : float or array_like, shape ``batch``
        Rates per year, from 0.
    beta, delta : float or array_like, shape ``batch``
        Slopes per regime, from 0 to ``600 / levels``.
    recovery : float or array_like, shape ``batch``, default 0.4
        The fraction of a name's notional that its default leaves.
    initial : array_like, shape ``batch + (2 * levels + 1,)``, optional
        The probability of starting in each regime. By default the start is regime V.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability.
    """

    names: int = declare(Whole(1, MAX_NAMES))
    levels: int = declare(Whole(0, MAX_REGIMES // 2))
    speed: Array = declare(replace(RATE, typical=0.1))
    alpha: Array = declare(RATE)
    beta: Array = declare(_SLOPE)
    gamma: Array = declare(RATE)
    delta: Array = declare(_SLOPE)
    initial: Array = declare(Probabilities(), default=None)

    @property
    def size(self) -> int:
        """The number of names in the whole pool."""
        return self.names

    @property
    def regimes(self) -> int:
        """The number of regimes, ``2 * levels + 1``."""
        return 2 * self.levels + 1

    @property
    def generator(self) -> np.ndarray:
        """The regime's generator, on the host: ``speed``'s shape + (regimes, regimes)."""
        return self._generator(Backend(), np.asarray(self.speed))

    @property
    def intensities(self) -> np.ndarray:
        """The default intensity per year, on the host: the parameters' shape + (regimes,)."""
        slopes = self.alpha, self.beta, self.gamma, self.delta
        return self._intensities(Backend(), *map(np.asarray, slopes))

    def _check(self) -> None:
        self._check_regime_count("initial")
        limit = self._highest_slope()
        for name, slope in ("beta", self.beta), ("delta", self.delta):
            if (is_low := slope <= limit) is not True:
                require(name, slope, is_low, f"at most {limit:g} with {self.levels} levels")

    def _highest_slope(self) -> float:
        return _MAX_EXPONENT / max(1, self.levels)

    def _domain(self, name: str) -> Real:
        domain = super()._domain(name)
        return replace(domain, high=self._highest_slope()) if domain is _SLOPE else domain

    def _chain(self, backend: Backend) -> LevelChain:
        initial = self.initial
        if initial is None:
            initial = backend.asarray(_ladder(self.levels).normal_start)
        intensities = self._intensities(backend, self.alpha, self.beta, self.gamma, self.delta)
        return LevelChain(self._generator(backend, self.speed), intensities, initial)

    def _generator(self, backend: Backend, speed: Array) -> Array:
        return speed[..., None, None] * backend.asarray(_ladder(self.levels).generator)

    def _intensities(
        self, backend: Backend, alpha: Array, beta: Array, gamma: Array, delta: Array
    ) -> Array:
        exp, depth = backend.xp.exp, backend.asarray(_ladder(self.levels).depth)
        steep = alpha[..., None] * exp(beta[..., None] * depth)
        return steep + gamma[..., None] * exp(delta[..., None] * depth)

    @classmethod
    def _example(cls, scale: Any = 1.0) -> Self:
        alpha = np.multiply(scale, 2e-4)
        return cls(names=80, levels=3, speed=0.1, alpha=alpha, beta=2, gamma=1.5e-3, delta=0.08)
