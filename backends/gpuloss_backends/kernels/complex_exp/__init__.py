"""``complex_exp(backend, factor, z)`` is ``exp(factor * z)``, to within 1e-130 if it is tiny.

`factor` is real, of shape (rows or 1, 1), and `z` complex, of shape (rows or 1, points). NumPy's
own function is scalar code, and would take longer than both FFTs of a compound Poisson law.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    line = backend.asarray(np.linspace(-9, 0, 301)[None])
    return backend.asarray(np.geomspace(0.01, 50, rows)[:, None]), line * 7j + line


complex_exp = Kernel(__name__, ("portable", "compiled"), _sample)
