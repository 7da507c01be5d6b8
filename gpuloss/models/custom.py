"""A base for models that users write themselves."""

import dataclasses
from abc import abstractmethod
from typing import Any

import numpy as np

from gpuloss.domains import Real, Whole
from gpuloss.models.pool import MAX_NAMES, Pool
from gpuloss.values import declare, map_parameters
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import InputError

# A user's formula is assumed to hold about this many arrays of the result's size.
_TEMPORARIES = 8


def parameter(
    low: float,
    high: float,
    *,
    default: Any = dataclasses.MISSING,
    logarithmic: bool = False,
    typical: float = 1.0,
) -> Any:
    """Declare a continuous parameter of a `CustomPool`; it takes a number or a batch of them.

    Parameters
    ----------
    low, high : float
        The bounds, both allowed. Input is checked against them, and calibration stays within them.
    default : float, optional
    logarithmic : bool, default False
        Whether calibration moves it by factors, as suits a rate.
    typical : float, default 1
        The usual size of a move, or of the value if it is logarithmic.
    """
    if not (low < high and typical > 0 and (low >= 0 or not logarithmic)):
        raise InputError("a parameter needs low < high, typical > 0, and low >= 0 if logarithmic")
    return declare(Real(low, high, logarithmic=logarithmic, typical=typical), default=default)


class CustomPool(Pool):
    """The base of a user's own model of a pool of like names.

    A subclass declares its keywords with `parameter`, and defines `probabilities`. It is then
    batched, priced, calibrated and swept like any other model. Its ``error`` is how far its
    probabilities are from being a law: their negative mass, and the distance of their sum from 1.

    Parameters
    ----------
    names : int
        From 1 to 10,000.
    recovery : float or array_like, shape ``batch``, default 0.4
    tolerance : float, default 1e-10
    """

    names: int = declare(Whole(1, MAX_NAMES))

    @property
    def size(self) -> int:
        """The number of names in the whole pool."""
        return self.names

    @abstractmethod
    def probabilities(self, times: Array, counts: Array, xp: Any) -> Array:
        """Return the probability of exactly `counts` defaults by `times`.

        Inside this method each parameter is an array of shape (rows or 1, 1, 1), for some rows of
        the batch, so that a formula broadcasts. Several threads may call it at once.

        Parameters
        ----------
        times : array, shape (1, times, 1)
            Years from now; 0 may be among them.
        counts : array, shape (1, 1, names + 1)
            0, 1, ..., `names`, as floats.
        xp : module
            The array API namespace of the backend.

        Returns
        -------
        array, shape (rows, times, names + 1)
        """

    def _count_law(self, backend: Backend, times: np.ndarray, levels: int) -> tuple[Array, Array]:
        xp, shape = backend.xp, (times.size, self.names + 1)
        spread = map_parameters(self, lambda array, _: array[:, None, None])
        arguments = (
            backend.asarray(times[None, :, None]),
            backend.arange(0, shape[1])[None, None, :],
        )
        law = backend.asarray(spread.probabilities(*arguments, xp))
        if law.ndim != 3 or law.shape[1:] != shape or law.shape[0] not in (1, *self.batch_shape):
            raise InputError(
                f"{type(self).__name__}.probabilities gave the shape {law.shape}, and must give "
                f"(rows, times, names + 1), which here ends in {shape}"
            )
        error = xp.abs(xp.sum(law, axis=2) - 1.0) - xp.sum(xp.minimum(law, 0.0), axis=2)
        beyond = xp.sum(law[:, :, levels - 1 :], axis=2, keepdims=True)
        return xp.concat([law[:, :, : levels - 1], beyond], axis=2), error

    def _pool_means(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array, Array]:
        law, error = self._count_law(backend, times, self.names + 1)
        defaulted = law @ backend.arange(0, self.names + 1) / self.names
        return (1.0 - self.recovery[:, None]) * defaulted, defaulted, error

    def _count_bytes(self, backend: Backend, times: int, levels: int) -> int:
        return 8 * _TEMPORARIES * times * (self.names + 1)
