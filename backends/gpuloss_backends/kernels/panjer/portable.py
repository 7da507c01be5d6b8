"""Panjer's recursion on the array API: all rows advance together, a point at a time."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.panjer import LARGE, rescaled

# Between two looks a term grows by at most 1e15 to this power, which stays finite above LARGE.
_LOOK_EVERY = 8


def run(
    backend: Backend, a: Array, b: Array, masses: Array, log_first: Array, points: int
) -> Array:
    """Run the recursion; the package describes the arguments."""
    xp, (rows, support) = backend.xp, masses.shape
    weights = [a[:, None] * masses, b[:, None] * backend.arange(0, support) * masses]
    backwards = xp.flip(xp.stack(weights, axis=1), axis=2)
    terms, shrinks = backend.full((rows, points), 0.0), backend.full((rows,), 0.0)
    terms[:, 0] = 1.0
    for k in range(1, points):
        reach = min(k, support - 1)
        sums = backwards[:, :, support - 1 - reach : support - 1] @ terms[:, k - reach : k, None]
        terms[:, k] = sums[:, 0, 0] + sums[:, 1, 0] / k
        if k % _LOOK_EVERY == 0:
            large = xp.max(xp.abs(terms[:, k + 1 - _LOOK_EVERY : k + 1]), axis=1) > LARGE
            shrunk = xp.astype(large, xp.float64)
            terms[:, : k + 1] *= (LARGE**-shrunk)[:, None]
            shrinks += shrunk
    return rescaled(backend, terms, log_first, shrinks)
