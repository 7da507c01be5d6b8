"""Severities on a finite set of values."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from gpuloss.display import Columns
from gpuloss.domains import Probabilities, refusal
from gpuloss.laws.severity import AMOUNT, Atoms, Severity
from gpuloss.lookup import count_up_to, look_up, sums_before, sums_from
from gpuloss.values import declare
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.plans import kept_with_table

_VALUES = replace(AMOUNT, axes=1, batched=False)


class _Discrete(Severity):
    @abstractmethod
    def _atoms(self, backend: Backend) -> Atoms:
        """Return the atoms, with a single increasing row of values."""

    def _continuous(self, backend: Backend) -> None:
        return None

    def _sf(self, backend: Backend, x: Array) -> Array:
        values, masses = self._atoms(backend)
        return look_up(backend, sums_from(backend, masses), count_up_to(backend, values, x))

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        values, masses = self._atoms(backend)
        passed, weighted = count_up_to(backend, values, x), masses * values**order
        edge = x**order * look_up(backend, sums_from(backend, masses), passed)
        head = look_up(backend, sums_before(backend, weighted), passed) + edge
        tail = look_up(backend, sums_from(backend, weighted), passed) - edge
        return head, backend.xp.maximum(tail, 0.0)

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        values, masses = self._atoms(backend)
        passed = count_up_to(backend, sums_before(backend, masses)[:, :-1], 1.0 - uniform)
        return look_up(backend, values, passed - 1)


class SeverityTable(_Discrete):
    """A severity with given values and probabilities.

    Parameters
    ----------
    values : array_like, shape (values,)
        From 0 up, in any order.
    probabilities : array_like, shape ``batch + (values,)``
        They sum to 1.
    """

    values: Array = declare(_VALUES, kw_only=False)
    probabilities: Array = declare(Probabilities(), kw_only=False)

    def _check(self) -> None:
        if (given := self.probabilities.shape[-1]) != self.values.size:
            raise refusal("the length of probabilities", given, f"{self.values.size}, as of values")

    def _atoms(self, backend: Backend) -> Atoms:
        values, order = _ordered(self.values, backend)
        return Atoms(values, backend.xp.take(self.probabilities, order, axis=1))


class Empirical(_Discrete):
    """The severity that gives each observed loss the same probability.

    Parameters
    ----------
    sample : array_like, shape (losses,)
        From 0 up.
    """

    sample: Array = declare(_VALUES, kw_only=False)

    def _columns(self) -> Columns:
        return Columns({"sample": self.sample})

    def _atoms(self, backend: Backend) -> Atoms:
        return _tallied(self.sample, backend)


@kept_with_table
def _ordered(values: np.ndarray, backend: Backend) -> tuple[Array, Array]:
    order = np.argsort(values, kind="stable")
    return backend.asarray(values[None, order]), backend.indices(order)


@kept_with_table
def _tallied(sample: np.ndarray, backend: Backend) -> Atoms:
    values, counts = np.unique(sample, return_counts=True)
    return Atoms(backend.asarray(values[None]), backend.asarray(counts[None] / sample.size))
