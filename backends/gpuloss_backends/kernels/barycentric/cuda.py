"""The barycentric formula in CUDA, with no table of a term for each point and knot."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.barycentric import NEAREST, signs
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher

_TILE = 8


def run(backend: Backend, weights: Array, points: Array, knots: Array) -> Array:
    """Return the sums; the package describes the arguments."""
    (rows, count), sums, size = points.shape, weights.shape[1], knots.shape[0]
    normalise, gather = (cuda_launcher(backend, __package__, n) for n in ("normalise", "gather"))
    inputs = [contiguous(backend, a) for a in (points, knots, backend.asarray(signs(size)))]
    scales, result = backend.empty((rows, count)), backend.empty((rows, sums, size))
    normalise(rows * count, rows * count, size, NEAREST, *inputs, scales)
    threads, sizes = rows * -(-sums // _TILE) * size, (rows, *weights.shape, size)
    gather(threads, *sizes, NEAREST, contiguous(backend, weights), *inputs, scales, result)
    return result
