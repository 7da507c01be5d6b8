"""What pricing and calibration need from a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from gpuloss.distribution import Distribution, check_accuracy
from gpuloss.domains import TOLERANCE
from gpuloss.models.dates import at_dates, checked_times
from gpuloss.values import Value, declare
from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.errors import InputError


class Model(Value, ABC):
    """The base of all models: an immutable value whose continuous parameters may be batched.

    Attributes
    ----------
    tolerance : float
        The largest absolute error to accept in a probability.
    """

    tolerance: float = declare(TOLERANCE, default=1e-10)

    _loss_is_fraction: ClassVar[bool] = True
    # The parameters in a joint constraint, which `_limits` states. The first that is free yields.
    _limited: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def loss(self, times: Any) -> Distribution:
        """Return the distribution of the loss by each of `times`, in years."""

    @classmethod
    def _example(cls, scale: Any = 1.0) -> Self:
        """Return a realistic model, batched like `scale`; each one in `MODELS` has its own."""
        raise NotImplementedError

    @abstractmethod
    def _row_bytes(self, backend: Backend, times: int, cap: float) -> int:
        """Return the working memory that `_capped_loss` needs for one row."""

    # The methods below are called on flat values, with host `times` of shape (times,).

    @abstractmethod
    def _capped_loss(self, backend: Backend, times: np.ndarray, cap: float) -> Distribution:
        """Return laws of shape (rows, times) that need be right only for losses up to `cap`."""

    def _layer_losses(
        self, backend: Backend, times: np.ndarray, cap: float, attach: Array, detach: Array
    ) -> tuple[Array, Array]:
        """Return the shares lost of layers up to `cap`, (rows, layers, times), and their error."""
        law = self._capped_loss(backend, times, cap)
        return law._layer_losses(attach, detach), law._layer_error(attach, detach)

    def _pool_means(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array, Array]:
        """Return the mean loss, the mean defaulted notional and their error, each (rows, times)."""
        raise InputError(f"{type(self).__name__} has no pool of names, so it prices no index")

    def _limits(self, backend: Backend, path: str) -> tuple[Array, Array]:
        """Return how low and how high, (rows or 1, 1), one of `_limited` may go on its own."""
        raise NotImplementedError

    def _over_times(
        self,
        backend: Backend,
        law: Callable[[Backend, Self, np.ndarray], tuple[Array, Array]],
        times: Any,
        shape: Shape,
        row_bytes: Callable[[int], int],
    ) -> tuple[Array, Array]:
        """Validate `times`, and run a flat `law` that gives values of `shape` and their error."""
        dates = checked_times(times)
        values, error = at_dates(backend, law, self, dates, (shape, ()), row_bytes(dates.size))
        check_accuracy(backend, error, self.tolerance)
        return values, error
