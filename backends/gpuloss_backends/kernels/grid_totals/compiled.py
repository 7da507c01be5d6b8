"""The totals on the CPU: each line along the last axis is added at the sum of its other counts."""

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import jit


def run(backend: Backend, law: Array, levels: Shape, counts: int) -> Array:
    """Return the totals; the package describes the arguments."""
    result = np.zeros((law.shape[0], counts))
    _add_lines(contiguous(backend, law), np.array(levels), result)
    return result


@jit
def _add_lines(law: Array, levels: Array, result: Array) -> None:
    inner, last = levels[-1], result.shape[1] - 1
    for line in range(law.shape[1] // inner):
        lag, rest = 0, line
        for axis in range(levels.size - 2, -1, -1):
            lag, rest = lag + rest % levels[axis], rest // levels[axis]
        kept = min(inner, max(last - lag, 0))
        for row in range(law.shape[0]):
            for level in range(kept):
                result[row, np.uint64(lag + level)] += law[row, np.uint64(line * inner + level)]
            for level in range(kept, inner):
                result[row, last] += law[row, line * inner + level]
