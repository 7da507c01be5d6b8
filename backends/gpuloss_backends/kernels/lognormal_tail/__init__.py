"""``lognormal_tail(backend, x, mu, slope, shift)`` is ``Φ((mu - log(x + TINY)) * slope + shift)``.

`x` is (rows or 1, points), finite and not negative. The others are each (rows or 1,).
NumPy's logarithm is scalar code on most processors.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel

TINY = 1e-300


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    law = np.linspace(-2, 2, rows), [0.7], np.linspace(1, 0, rows)
    return backend.asarray(np.linspace(0, 9, 301)[None] ** 3), *map(backend.asarray, law)


lognormal_tail = Kernel(__name__, ("portable", "compiled"), _sample)
