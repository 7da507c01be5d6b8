"""Matrix products too small to repay the threads that BLAS would start for them."""

import math

from gpuloss_backends.backend import Array, Backend

# OpenBLAS shares out any product of more multiplications than the first. Below the second, that
# gains little on idle cores and loses milliseconds on busy ones, such as those of our own chunks.
_ONE_THREAD, _WORTH_THREADS = 2**18, 2**22


def product(backend: Backend, left: Array, right: Array) -> Array:
    """Return ``left @ right``, for operands with the same leading axes."""
    (rows, inner), columns = left.shape[-2:], right.shape[-1]
    if backend.form != "compiled" or not _ONE_THREAD < rows * inner * columns < _WORTH_THREADS:
        return left @ right
    width = math.ceil(columns / math.ceil(columns / max(1, _ONE_THREAD // (rows * inner))))
    parts = [left @ right[..., start : start + width] for start in range(0, columns, width)]
    return backend.xp.concat(parts, axis=-1)
