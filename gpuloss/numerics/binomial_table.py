"""Binomial laws at many exposures at once, with one exponential for every eight probabilities."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.binomial_runs import FLOOR, binomial_runs

_RUN = 8
# No trial escapes this exposure, to rounding. The bound keeps a run's growth below exp(400).
_CERTAIN = 45.0
_LOWEST_LOG = -550.0


@functools.lru_cache(maxsize=64)
def _coefficients(size: int, runs: int) -> np.ndarray:
    """Return, for the first k of each run, log C(size, k), k, size − k, and the run's C over it."""
    table, first, choices = np.zeros((runs, 3 + _RUN)), 1, 1
    for k in range(min(size + 1, runs * _RUN)):
        run, place = divmod(k, _RUN)
        if not place:
            first, table[run, :3] = choices, (math.log(choices), k, size - k)
        table[run, 3 + place], choices = choices / first, choices * (size - k) // (k + 1)
    return table


class BinomialTable:
    """The laws of Binomial(size, 1 − exp(−exposure)) for some `sizes`, up to `width` counts."""

    def __init__(self, backend: Backend, sizes: Sequence[int], width: int) -> None:
        self._backend, runs = backend, math.ceil(width / _RUN)
        self._table = backend.asarray(np.stack([_coefficients(size, runs) for size in sizes]))

    def laws(self, which: Array, exposure: Array, width: int) -> Array:
        """Return (cases, points, width), given each case's size by number, and its exposures."""
        xp, exposure = self._backend.xp, self._backend.xp.minimum(exposure, _CERTAIN)
        own = xp.take(self._table[:, : math.ceil(width / _RUN), :], which, axis=0)
        odds = xp.expm1(exposure)
        logs = xp.stack([xp.ones_like(odds), xp.log(odds + 1e-300) - exposure, -exposure], axis=1)
        firsts = xp.exp(xp.maximum(own[:, :, :3] @ logs, _LOWEST_LOG))
        laws = binomial_runs(self._backend, firsts, own[:, :, 3 : 3 + min(width, _RUN)], odds)
        return xp.matrix_transpose(laws[:, :width, :])

    def full(self, which: Array, exposure: Array) -> Array:
        """Return the probability that every trial has its event, of shape (cases, points, 1)."""
        xp = self._backend.xp
        sizes = xp.take(self._table[:, 0, 2:3], which, axis=0)
        return ((-xp.expm1(-exposure)) ** sizes + FLOOR)[:, :, None]
