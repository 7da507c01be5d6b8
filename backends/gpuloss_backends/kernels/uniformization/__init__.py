"""Uniformization of a chain of levels (defaults so far) and regimes.

``uniformize(backend, generator, intensities, initial, units, levels, times, neglected, joint,
layers)`` sums ``Poisson(n; rate * time) * start @ (I + G / rate)**n``. ``G`` moves between regimes
by `generator`, and up a level at ``(units - level) * intensities``; `rate` is each row's fastest.

generator : (rows, regimes, regimes)
intensities, initial : (rows, regimes)
    The chain starts on level 0 with the regime drawn from `initial`. Any of these three arrays may
    have one row for all.
units, levels : int
    The last level, at most `units`, stands for itself and all above it.
times : host array (times,)
neglected : float
    The most Poisson probability to leave out.
joint : bool
    Whether to keep the regimes apart.
layers : Layers or None
    Only if not `joint`.

It returns the law, (rows, times, levels, regimes or 1), or else the expected share of each layer
that is reached, (rows, layers, times). Then comes a bound on the error, (rows, times). A row that
expects more than `MAX_JUMPS` jumps is left out: its error is infinite, and its values mean nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import Kernel
from gpuloss_backends.kernels.samples import regime_chain

MAX_JUMPS = 700.0
"""The first Poisson weight, ``exp(-jumps)``, underflows soon after this."""

# A little above the fastest state, so that rounding leaves no negative probability.
RATE_MARGIN, LEAST_RATE = 1.0 + 1e-12, 1e-100
ROUNDING = 2.0**-52


class Layers(NamedTuple):
    """Intervals of the height, which is `step` times the level.

    Attributes
    ----------
    step : array, shape (rows or 1,)
    low, high : array, shape (layers,)
    """

    step: Array
    low: Array
    high: Array


def terms_for(jumps: Any, digits: float) -> Any:
    """Return a number that a Poisson count of mean `jumps` reaches with a chance < exp(-digits)."""
    return jumps + (2 * digits * jumps) ** 0.5 + digits / 3  # Bernstein's inequality


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    return *regime_chain(backend, rows)[:3], 12, 8, np.array([0.0, 0.25, 1.0]), 1e-6, True, None


uniformize = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
