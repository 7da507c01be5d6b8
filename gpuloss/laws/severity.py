"""What the engines need from the law of one claim's size."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from gpuloss.domains import Real
from gpuloss.values import Value
from gpuloss_backends.backend import Array, Backend

AMOUNT = Real(0.0, 1e30, logarithmic=True)
SCALE = Real(1e-30, 1e30, logarithmic=True)

HUGE = 1e300
"""Stands for an infinite moment wherever infinity would be multiplied by 0 or subtracted."""


class Atoms(NamedTuple):
    """Values that have a probability of their own; each array is (rows or 1, atoms)."""

    values: Array
    masses: Array


class Severity(Value, ABC):
    """A batch of laws on the numbers from 0 up.

    The methods work on flat values. Points have the shape (rows or 1, points), and are finite
    and not negative.
    """

    @abstractmethod
    def _sf(self, backend: Backend, x: Array) -> Array:
        """Return P(X > x)."""

    @abstractmethod
    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        """Return E[min(X, x)**order], and the rest of E[X**order], at most `HUGE`; order 1 or 2."""

    @abstractmethod
    def _draw(self, backend: Backend, uniform: Array) -> Array:
        """Turn uniforms inside (0, 1) into draws."""

    def _as_weibull(self) -> tuple[Array, Array] | None:
        """Return scale and power if a draw is ``scale * (-log(uniform))**power``."""
        return None

    def _atoms(self, backend: Backend) -> Atoms | None:
        """Return the atoms, if there are any."""
        return None

    def _continuous(self, backend: Backend) -> "Severity | None":
        """Return the law with its atoms moved to zero, or None if nothing else is left."""
        return self

    def _moment(self, backend: Backend, order: int) -> Array:
        """Return E[X**order], at most `HUGE`, in the shape (rows or 1,)."""
        return self._split_moment(backend, backend.full((1, 1), 0.0), order)[1][:, 0]

    def _areas(self, backend: Backend, edges: Array) -> Array:
        """Return the integral of the survival function between neighbouring `edges`."""
        head, tail = self._split_moment(backend, edges, 1)
        return between(backend, (head[:, :-1], tail[:, :-1]), (head[:, 1:], tail[:, 1:]))


def between(backend: Backend, low: tuple[Array, Array], high: tuple[Array, Array]) -> Array:
    """Return the part of a moment between two of its splits, from whichever side cancels less."""
    return backend.xp.where(low[1] < high[0], low[1] - high[1], high[0] - low[0])
