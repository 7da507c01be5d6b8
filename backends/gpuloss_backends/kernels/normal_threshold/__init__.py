"""The point above which a standard normal variable lies with the probability ``exp(-h)``.

``normal_threshold(backend, h)`` works element by element, on h from 0. If the probability of
either side is below `RAREST`, the point is `FARTHEST` from 0.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel

RAREST, FARTHEST = 1e-300, 40.0


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    h = np.append([0.0, -0.0, 1e-310, 1e-290, 680.0, 1e15], np.geomspace(1e-12, 50, 59 * rows - 6))
    return (backend.asarray(h.reshape(rows, -1)),)


normal_threshold = Kernel(__name__, ("portable", "compiled"), _sample)
