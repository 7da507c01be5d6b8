"""A pool of like names whose default intensity follows a common Markov regime.

Takada, Sumita and Takahashi (2008), "Dynamic analysis of loss distributions for pricing
collateralized debt obligations".
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuloss.display import Columns, Tabular
from gpuloss.domains import refusal
from gpuloss.models.dates import printed_by_time
from gpuloss.models.pool import Pool
from gpuloss.numerics import level_chain
from gpuloss.values import map_parameters
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.uniformization import Layers
from gpuloss_backends.selector import current_backend

MAX_REGIMES = 101


@dataclass(frozen=True, repr=False)
class RegimesAndDefaults(Tabular):
    """The joint law of the regime and the number of defaults.

    Attributes
    ----------
    probabilities : array, shape ``batch + times + (regimes, names + 1)``
    error : array, shape ``batch + times``
        The estimated absolute error of any sum of the probabilities.
    """

    probabilities: Array
    error: Array

    def _columns(self) -> Columns:
        return Columns({"probability": self.probabilities}, {"regime": None, "defaults": None})


class RegimeModel(Pool):
    """The part that all Markov-modulated models share; each supplies its chain."""

    @property
    @abstractmethod
    def regimes(self) -> int:
        """The number of regimes."""

    @abstractmethod
    def _chain(self, backend: Backend) -> level_chain.LevelChain:
        """Return the generator, intensities and initial law of a flat value."""

    @printed_by_time
    def regimes_and_defaults(self, times: Any) -> RegimesAndDefaults:
        """Return the joint law of the regime and the number of defaults.

        Parameters
        ----------
        times : float or array_like
            Years from now, in any order and shape.

        Returns
        -------
        RegimesAndDefaults
            Its ``probabilities`` have the shape ``batch + times + (regimes, names + 1)``.
        """
        backend, levels = current_backend(), self.size + 1

        def law(backend: Backend, rows: Self, times: np.ndarray) -> tuple[Array, Array]:
            return rows._regime_law(backend, times)

        def row_bytes(times: int) -> int:
            return self._regime_bytes(backend, times)

        shape = self.regimes, levels
        return RegimesAndDefaults(*self._over_times(backend, law, times, shape, row_bytes))

    def by_starting_regime(self) -> Self:
        """Return the model conditional on each starting regime.

        Returns
        -------
        Model
            Its batch has one more axis, the last, which runs over the starting regime. Every
            result and price of it is conditional on that regime.
        """

        def add_axis(parameter: Array, axes: int) -> Array:
            leading = np.ndim(parameter) - axes
            return np.expand_dims(parameter, leading) if leading else parameter

        starts = np.eye(self.regimes)
        # Batch axes that only `initial` had must survive its replacement.
        own = np.shape(vars(self)["initial"])[:-1]
        initial = np.broadcast_to(starts, own + starts.shape)
        return map_parameters(self, add_axis).replace(initial=initial)

    def _check_regime_count(self, name: str) -> None:
        vector = vars(self)[name]
        if vector is not None and vector.shape[-1] != self.regimes:
            allowed = f"{self.regimes}, one for each regime"
            raise refusal(f"the length of {name}", vector.shape[-1], allowed)

    def _law(
        self, backend: Backend, times: np.ndarray, names: int, levels: int, joint: bool = False
    ) -> tuple[Array, Array]:
        chain = self._chain(backend)
        return level_chain.transient_law(
            backend, chain, names, levels, times, self.tolerance, joint
        )

    def _regime_law(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array]:
        law, error = self._law(backend, times, self.size, self.size + 1, joint=True)
        return backend.xp.matrix_transpose(law), error

    def _regime_bytes(self, backend: Backend, times: int) -> int:
        return level_chain.row_bytes(backend, self.regimes, self.size + 1, times, joint=True)

    def _count_law(self, backend: Backend, times: np.ndarray, levels: int) -> tuple[Array, Array]:
        law, error = self._law(backend, times, self.size, levels)
        return law[..., 0], error

    def _layer_losses(
        self, backend: Backend, times: np.ndarray, cap: float, attach: Array, detach: Array
    ) -> tuple[Array, Array]:
        chain, names, levels = self._chain(backend), self.size, self._levels_up_to(backend, cap)
        layers = Layers((1.0 - self.recovery) / names, attach, detach)
        return level_chain.transient_law(
            backend, chain, names, levels, times, self.tolerance, False, layers
        )

    def _count_bytes(self, backend: Backend, times: int, levels: int) -> int:
        return level_chain.row_bytes(backend, self.regimes, levels, times, joint=False)

    def _pool_means(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array, Array]:
        # The names are alike, so the pool's means are those of one name.
        law, error = self._law(backend, times, names=1, levels=2)
        defaulted = law[:, :, 1, 0]
        return (1.0 - self.recovery[:, None]) * defaulted, defaulted, error
