"""A series in the resolvent of a chain of levels and regimes, whose cost ignores stiffness.

``resolvent_series(backend, generator, intensities, initial, at_risk, step, weights, joint)``
returns ``sum(weights[:, n] * start @ C**n)``, where ``C = 2 W - I`` and ``W`` is the stochastic
matrix ``inv(I - step * G)``. The chain ``G``, its arguments and `joint` are those of the
uniformization kernel.

step : float
weights : (series, terms)
    Shared by all rows. The result has the shape (rows, series, levels, regimes or 1).

Each level's block of ``I - step * G`` is inverted by the elimination of Grassmann, Taksar and
Heyman, which builds every pivot from the known row sums and so never subtracts. A library
solve would lose a slow rate that shares a diagonal entry with a fast one.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel
from gpuloss_backends.kernels.samples import regime_chain


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    weights = np.random.default_rng(0).dirichlet(np.ones(21), size=3)
    return *regime_chain(backend, rows), 0.3, backend.asarray(weights), True


resolvent_series = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
