"""The nodes and weights of the rules that `factor_map` has sized.

``mapped_nodes(backend, maps, count)`` returns both, each of shape (cases, count). A shorter rule
repeats its last node with no weight. The weights add up to 1, so the rule is exact for constants;
its bound still holds, as it holds for an event less its chance.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    gaps, each = 7.0 + np.arange(rows) % 3 * 16, np.ones(rows)
    maps = np.stack([np.linspace(-3, 1, rows), 2 * each, -1.5 * each, 3.5 / gaps, gaps], axis=1)
    return backend.asarray(maps), 35


mapped_nodes = Kernel(__name__, ("portable", "compiled"), _sample)
