"""The barycentric formula, for as many rows at once as the memory holds."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.barycentric import NEAREST, signs


def run(backend: Backend, weights: Array, points: Array, knots: Array) -> Array:
    """Return the sums; the package describes the arguments."""
    xp, rows, size = backend.xp, points.shape[0], knots.shape[0]
    sums, numerators = backend.empty((rows, weights.shape[1], size)), backend.asarray(signs(size))
    count = max(1, backend.memory // (64 * points.shape[1] * size))
    for start in range(0, rows, count):
        part = slice(start, min(start + count, rows))
        terms = numerators / (points[part, :, None] - knots + NEAREST)
        own = weights if weights.shape[0] == 1 else weights[part, ...]
        sums[part, ...] = (own / xp.sum(terms, axis=2)[:, None, :]) @ terms
    return sums
