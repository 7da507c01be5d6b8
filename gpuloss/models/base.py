"""What pricing and calibration need from a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.distribution import Distribution, check_accuracy
from gpuloss.domains import MAX_YEARS, TOLERANCE, Real, refusal
from gpuloss.values import Value, declare
from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.errors import InputError

MAX_TIMES = 10_000


def checked_times(times: Any, latest: float = MAX_YEARS) -> np.ndarray:
    """Return a user's `times` as a host array of their own shape."""
    dates = np.asarray(Real(0.0, latest).check("times", times))
    if not 1 <= dates.size <= MAX_TIMES:
        raise refusal("the number of times", dates.size, f"from 1 to {MAX_TIMES:,}")
    return dates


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
        shapes = [dates.shape + shape, dates.shape]

        def task(backend: Backend, rows: Self) -> list[Array]:
            parts = zip(law(backend, rows, dates.ravel()), shapes, strict=True)
            return [backend.xp.reshape(part, (part.shape[0], *shape)) for part, shape in parts]

        values, error = map_batch(backend, task, [self], shapes, row_bytes(dates.size))
        check_accuracy(backend, error, self.tolerance)
        return values, error
