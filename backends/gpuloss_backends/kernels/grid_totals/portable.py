"""The totals on the array API: the last two axes become one, again and again."""

import math

from gpuloss_backends.backend import Array, Backend, Shape


def run(backend: Backend, law: Array, levels: Shape, counts: int) -> Array:
    """Return the totals; the package describes the arguments."""
    xp, laws, inner = backend.xp, law.shape[0], levels[-1]
    for axis in reversed(range(len(levels) - 1)):
        rows, outer = laws * math.prod(levels[:axis]), levels[axis]
        block = xp.reshape(law, (rows, outer, inner))
        if outer > inner:
            block, outer, inner = xp.matrix_transpose(block), inner, outer
        padded = backend.full((outer, rows + 1, inner + outer - 1), 0.0)
        padded[:, :rows, :inner] = xp.permute_dims(block, (1, 0, 2))
        inner += outer - 1
        # Read back with lines that are one shorter, line i has moved i places to the right.
        shorter = (rows + 1) * inner - 1
        lines = xp.reshape(xp.reshape(padded, (-1,))[: outer * shorter], (outer, shorter))
        law = xp.sum(lines[:, : rows * inner], axis=0)
    law, result = xp.reshape(law, (laws, inner)), backend.full((laws, counts), 0.0)
    kept = min(inner, counts)
    result[:, :kept] = law[:, :kept]
    if inner > counts:
        result[:, -1] += xp.sum(law[:, counts:], axis=1)
    return result
