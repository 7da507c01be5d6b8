"""What all models of a pool of names share: the loss and its prices follow from the count."""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from gpuloss.distribution import Distribution, LatticeDistribution, lattice
from gpuloss.domains import FRACTION
from gpuloss.models.base import Model
from gpuloss.models.dates import printed_by_time
from gpuloss.values import declare
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.host_namespace import NUMPY
from gpuloss_backends.selector import current_backend

MAX_NAMES = 10_000


class Pool(Model):
    """A model of which names default. One whose names lose unlike amounts overrides the loss."""

    recovery: Array = declare(FRACTION, default=0.4)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of names in the whole pool."""

    @abstractmethod
    def _count_law(self, backend: Backend, times: np.ndarray, levels: int) -> tuple[Array, Array]:
        """Return the law (rows, times, levels) of a flat value's count, and its error.

        `levels` is at most ``size + 1``; the last level stands for itself and all above it.
        """

    @abstractmethod
    def _count_bytes(self, backend: Backend, times: int, levels: int) -> int:
        """Return the working memory that `_count_law` needs for one row."""

    @printed_by_time
    def defaults(self, times: Any) -> LatticeDistribution:
        """Return the distribution of the number of defaults.

        Parameters
        ----------
        times : float or array_like
            Years from now, in any order and shape.

        Returns
        -------
        LatticeDistribution
            Of shape ``batch + times``, on 0, 1, ..., `size`.
        """
        return self._scaled_counts(times, 1.0)

    @printed_by_time
    def loss(self, times: Any) -> Distribution:
        """Return the distribution of the loss, as a fraction of the pool's notional.

        Parameters
        ----------
        times : float or array_like
            Years from now, in any order and shape.

        Returns
        -------
        Distribution
            Of shape ``batch + times``. With one recovery for all names, it is a
            `LatticeDistribution` on the multiples of ``(1 - recovery) / size``.
        """
        return self._scaled_counts(times, (1.0 - self.recovery) / self.size)

    def _scaled_counts(self, times: Any, step: Any) -> LatticeDistribution:
        backend, levels = current_backend(), self.size + 1

        def law(backend: Backend, rows: Self, times: np.ndarray) -> tuple[Array, Array]:
            return rows._count_law(backend, times, levels)

        probabilities, error = self._over_times(
            backend, law, times, (levels,), lambda times: self._count_bytes(backend, times, levels)
        )
        if np.ndim(step):
            step = np.reshape(step, step.shape + (1,) * (error.ndim - len(self.batch_shape)))
        with backend.activate():
            return lattice(backend, probabilities, backend.asarray(step), error)

    def _common_recovery(self) -> Array:
        """Return the recovery (rows or 1,) of a flat value, or refuse if its names' differ."""
        return self.recovery

    def _levels_up_to(self, backend: Backend, cap: float) -> int:
        """Return how many counts to tell apart: all that reach `cap` may be lumped together."""
        recovery = self.recovery
        if not isinstance(recovery, float):
            xp = NUMPY if isinstance(recovery, np.ndarray) else backend.xp
            recovery = float(xp.max(recovery)) if recovery.size else 0.0
        if cap >= 1.0 - recovery:
            return self.size + 1
        return min(self.size, math.ceil(cap * self.size / (1.0 - recovery))) + 1

    def _row_bytes(self, backend: Backend, times: int, cap: float) -> int:
        return self._count_bytes(backend, times, self._levels_up_to(backend, cap))

    def _capped_loss(self, backend: Backend, times: np.ndarray, cap: float) -> Distribution:
        law, error = self._count_law(backend, times, self._levels_up_to(backend, cap))
        return lattice(backend, law, (1.0 - self._common_recovery()[:, None]) / self.size, error)
