"""Uniformization of a chain of levels (defaults so far) and regimes.

``uniformize(backend, generator, intensities, initial, at_risk, rate, jumps, terms, longest,
joint)`` returns ``sum(Poisson(n; jumps) * start @ (I + G / rate)**n for n < terms)``, where
``G`` moves between regimes by `generator`, and up a level at ``at_risk[level] * intensities``.

generator : (rows, regimes, regimes)
intensities, initial : (rows, regimes)
    The chain starts on level 0 with the regime drawn from `initial`.
at_risk : (levels,)
    Zero on the last level.
rate : (rows,)
    Positive, and at least the total rate out of any state.
jumps : (rows, times)
    ``rate * time``, at most `MAX_JUMPS`.
terms : (rows, times)
    Where each series is cut; positive, and not necessarily whole.
longest : int
    At least the largest of `terms`. With it, no form has to wait for the device.
joint : bool
    The result has the shape (rows, times, levels, regimes) if true. Otherwise the regimes are
    added up, and the last axis has length 1.
"""

from typing import Any

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel
from gpuloss_backends.kernels.samples import regime_chain

MAX_JUMPS = 700.0
"""The first Poisson weight, ``exp(-jumps)``, underflows soon after this."""


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    rate = 16.0 + backend.arange(0, rows) / rows
    jumps = rate[:, None] * backend.asarray([0.0, 0.25, 1.0])
    return *regime_chain(backend, rows), rate, jumps, 2.0 * jumps + 4.5, 39, True


uniformize = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
