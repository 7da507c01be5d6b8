"""The standard normal distribution function, ``normal_cdf(backend, x)``, element by element.

SciPy's is scalar code, and would take longer than both FFTs of a compound lognormal law.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    return (backend.asarray(np.linspace(-9, 9, 64 * rows).reshape(rows, -1)),)


normal_cdf = Kernel(__name__, ("portable", "compiled"), _sample)
