"""Markov-modulated defaults with any generator."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from gpuloss.domains import MAX_RATE, RATE, Generator, Probabilities, Real, not_allowed, refusal
from gpuloss.models.groups import GroupedPool
from gpuloss.models.regimes import MAX_REGIMES, RegimeModel
from gpuloss.numerics import grid_chain, grids
from gpuloss.numerics.level_chain import LevelChain, row_bytes
from gpuloss.values import declare
from gpuloss_backends.backend import Array, Backend, Shape


class MarkovModulated(RegimeModel, GroupedPool):
    """Names in one group or several that default independently, given a common Markov regime.

    Parameters
    ----------
    names : int or sequence of int
        The size of the pool, or of each of its groups of like names; up to 10,000 in all.
    generator : array_like, shape ``batch + (regimes, regimes)``
        The rates of switching from row to column, per year. Rows sum to zero. At most 101 regimes.
    intensities : array_like, shape ``batch + (regimes,)``
        The default intensity of each surviving name in each regime, per year. With a sequence
        of `names`, the shape is ``batch + (groups, regimes)``.
    initial : array_like, shape ``batch + (regimes,)``
        The probability of starting in each regime.
    recovery : float or array_like, shape ``batch``, default 0.4
        The fraction of a name's notional that its default leaves. With a sequence of `names`, one
        number for all, or the shape ``batch + (groups or 1,)``.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability.
    """

    generator: Array = declare(Generator(0.0, MAX_RATE, logarithmic=True, typical=0.01))
    intensities: Array = declare(replace(RATE, axes=1))
    initial: Array = declare(Probabilities())

    _group_domains: ClassVar[dict[str, Real]] = GroupedPool._group_domains | {
        "intensities": replace(RATE, axes=2)
    }

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return self.generator.shape[-1]

    def _check(self) -> None:
        if self.regimes > MAX_REGIMES:
            raise refusal("the number of regimes", self.regimes, f"at most {MAX_REGIMES}")
        self._check_regime_count("intensities")
        self._check_regime_count("initial")
        if not self._is_grouped:
            return
        super()._check()
        if (groups := self.intensities.shape[-2]) != len(self.names):
            allowed = f"{len(self.names)}, one for each group"
            raise refusal("the number of rows of intensities", groups, allowed)
        if (states := self.regimes * math.prod(self._all_levels())) > grid_chain.MAX_STATES:
            reason = f"with {self.regimes} regimes the chain has {states:,} states"
            raise not_allowed(
                "names", self.names, f"{reason}, and the limit is {grid_chain.MAX_STATES:,}"
            )

    def _chain(self, backend: Backend) -> LevelChain:
        return LevelChain(self.generator, self.intensities, self.initial)

    def _grid_chain(self) -> LevelChain:
        intensities = self.intensities if self._is_grouped else self.intensities[:, None, :]
        return LevelChain(self.generator, intensities, self.initial)

    def _peak_intensities(self, backend: Backend) -> Array:
        return backend.xp.max(self._grid_chain().intensities, axis=2)

    def _joint_law(self, backend: Backend, times: np.ndarray, levels: Shape) -> tuple[Array, Array]:
        law, error = grid_chain.regime_law(
            backend, self._grid_chain(), self._sizes, levels, times, self.tolerance
        )
        return law[:, :, 0, :], error

    def _default_chances(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array]:
        return grid_chain.lift_chances(backend, self._grid_chain(), times, self.tolerance)

    # One group has the faster chain of levels; several need the grid.

    def _count_law(self, backend: Backend, times: np.ndarray, levels: int) -> tuple[Array, Array]:
        route = GroupedPool if self._is_grouped else RegimeModel
        return route._count_law(self, backend, times, levels)

    def _layer_losses(
        self, backend: Backend, times: np.ndarray, cap: float, attach: Array, detach: Array
    ) -> tuple[Array, Array]:
        route = GroupedPool if self._is_grouped else RegimeModel
        return route._layer_losses(self, backend, times, cap, attach, detach)

    def _count_bytes(self, backend: Backend, times: int, levels: int) -> int:
        route = GroupedPool if self._is_grouped else RegimeModel
        return route._count_bytes(self, backend, times, levels)

    def _grid_bytes(self, times: int, levels: int) -> int:
        return super()._grid_bytes(times, levels) + 8 * 4 * self.regimes**2

    def _pool_means(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array, Array]:
        route = GroupedPool if self._is_grouped else RegimeModel
        return route._pool_means(self, backend, times)

    def _regime_law(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array]:
        if not self._is_grouped:
            return super()._regime_law(backend, times)
        levels = self._all_levels()
        law, error = grid_chain.regime_law(
            backend, self._grid_chain(), self.names, levels, times, self.tolerance, joint=True
        )
        return grids.totals(backend, law, levels), error

    def _regime_bytes(self, backend: Backend, times: int) -> int:
        levels = math.prod(self._all_levels())
        return row_bytes(backend, self.regimes, levels, times, joint=True)

    @classmethod
    def _example(cls, scale: Any = 1.0) -> Self:
        return cls(
            names=125,
            generator=[[-0.25, 0.2, 0.05], [0.6, -0.9, 0.3], [0.1, 1.4, -1.5]],
            intensities=np.multiply.outer(scale, [0.002, 0.012, 0.09]),
            initial=[0.8, 0.2, 0.0],
        )
