"""Markov-modulated defaults with any generator."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from gpuloss.domains import MAX_RATE, RATE, Generator, Probabilities, refusal
from gpuloss.models.regimes import MAX_REGIMES, RegimeModel
from gpuloss.numerics.level_chain import LevelChain
from gpuloss.values import declare
from gpuloss_backends.backend import Array, Backend


class MarkovModulated(RegimeModel):
    """Like names that default independently, given the path of a common Markov regime.

    Parameters
    ----------
    names : int
        From 1 to 10,000.
    generator : array_like, shape ``batch + (regimes, regimes)``
        The rates of switching from row to column, per year. Rows sum to zero. At most 101 regimes.
    intensities : array_like, shape ``batch + (regimes,)``
        The default intensity of each surviving name in each regime, per year.
    initial : array_like, shape ``batch + (regimes,)``
        The probability of starting in each regime.
    recovery : float or array_like, shape ``batch``, default 0.4
        The fraction of a name's notional that its default leaves.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability.
    """

    generator: Array = declare(Generator(0.0, MAX_RATE, logarithmic=True, typical=0.01))
    intensities: Array = declare(replace(RATE, axes=1))
    initial: Array = declare(Probabilities())

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return self.generator.shape[-1]

    def _check(self) -> None:
        if self.regimes > MAX_REGIMES:
            raise refusal("the number of regimes", self.regimes, f"at most {MAX_REGIMES}")
        self._check_regime_count("intensities")
        self._check_regime_count("initial")

    def _chain(self, backend: Backend) -> LevelChain:
        return LevelChain(self.generator, self.intensities, self.initial)

    @classmethod
    def _example(cls, scale: Any = 1.0) -> Self:
        return cls(
            names=125,
            generator=[[-0.25, 0.2, 0.05], [0.6, -0.9, 0.3], [0.1, 1.4, -1.5]],
            intensities=np.multiply.outer(scale, [0.002, 0.012, 0.09]),
            initial=[0.8, 0.2, 0.0],
        )
