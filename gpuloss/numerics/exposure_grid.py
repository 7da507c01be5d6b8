"""Functions of an exposure z ≥ 0, such as the law of Binomial(n, 1 − exp(−z)), on one grid.

The nodes are evenly spaced in a coordinate y that grows like sqrt(z) near zero, like log(z) beyond,
and more slowly where every binomial is nearly full. Such a function is even and analytic in y, and
flat at the far end, so its cosine series converges faster than any power. A law of z becomes a
vector of weights on the nodes, and adding an independent variable to z becomes a matrix.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gpuloss.numerics.increments import Rule
from gpuloss.numerics.small_products import product
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import map_chunks
from gpuloss_backends.kernels.barycentric import barycentric_sums

# The constants of `_coordinate`, chosen for the fewest nodes.
_SCALE, _KNEE, _EASING = 1.5, 5.0, 0.2
# A taper over this many nodes falls from 1 to 0, both to rounding, and adds little bandwidth.
_TAPER_NODES = 80


def _coordinate(xp: Any, z: Array, knee: float) -> Array:
    return xp.asinh(xp.sqrt(z / _SCALE)) - _EASING * xp.asinh(z / knee * xp.sqrt(z / knee))


@functools.lru_cache(maxsize=256)
def _nodes(step: float, size: int, knee: float) -> np.ndarray:
    """Invert `_coordinate` by Newton's method, in the variable that is its first term."""
    angle = y = step * np.arange(size)
    for _ in range(12):
        z = _SCALE * np.sinh(angle) ** 2
        cube = (z / knee) ** 3
        easing = 3 * _EASING * np.sqrt(cube / (1 + cube)) / np.tanh(angle + 1e-100)
        angle = angle - (_coordinate(np, z, knee) - y) / (1 - easing)
    return _SCALE * np.sinh(angle) ** 2


@functools.lru_cache(maxsize=256)
def spacing(trials: int, accuracy: float) -> float:
    """Return the step in y at which the cosine series of binomial laws end below `accuracy`."""
    from scipy import fft, special

    points, end = 64 * math.isqrt(trials) + 128, float(_coordinate(np, 50.0, _KNEE))
    z = _nodes(end / points, points + 1, _KNEE)
    counts = np.unique(np.round((trials - 1) * np.sin(np.linspace(0, np.pi / 2, 16)) ** 2))[:, None]
    series = fft.dct(special.betainc(trials - counts, counts + 1, np.exp(-z)), type=1) / points
    return end / (2 + int(np.flatnonzero(np.abs(series).max(axis=0) > accuracy)[-1]))


class Grid(NamedTuple):
    """`size` nodes, `step` apart in y. A `tapered` grid ends before its functions are flat."""

    step: float
    size: int
    knee: float
    tapered: bool

    @classmethod
    def covering(cls, step: float, slowest: float, full: float, reached: float) -> "Grid":
        """Return the shortest grid for laws up to `reached`, and binomials in ``rate * z``.

        The rates run from `slowest` to 1, and a binomial is flat once its exposure is `full`.
        """
        stretch = 2.0 ** (math.ceil(-16 * math.log2(slowest)) / 16)  # rounded, to share the nodes
        knee = _KNEE * stretch
        flat, taper = (_coordinate(np, z, knee) / step for z in (full * stretch, reached))
        nodes = min(flat, taper + _TAPER_NODES)
        return cls(step, math.ceil(nodes + 1), knee, bool(nodes < flat))

    @property
    def nodes(self) -> np.ndarray:
        """The values of z."""
        return _nodes(self.step, self.size, self.knee)

    def taper(self) -> np.ndarray:
        """Return factors that flatten a function's far end, where the laws have no mass."""
        from scipy import special

        return special.ndtr((self.size - 1 - np.arange(self.size)) * (16 / _TAPER_NODES) - 8)

    def gather(self, backend: Backend, masses: Array, z: Array) -> Array:
        """Move masses (rows or 1, laws, points) at `z` (rows, points) onto the nodes."""
        xp, quarter = backend.xp, math.pi / 2 / (self.size - 1)
        position = xp.minimum(_coordinate(xp, z, self.knee) / self.step, self.size - 1.0)
        knots = xp.sin(quarter * backend.arange(0, self.size)) ** 2
        return barycentric_sums(backend, masses, xp.sin(quarter * position) ** 2, knots)

    def weights(self, backend: Backend, rule: Rule) -> Array:
        """Return weights (cases, stages, size) whose sum with a function is its mean."""
        xp, (*laws, points) = backend.xp, rule.masses.shape
        z = xp.reshape(rule.nodes, (-1, points))
        moved = self.gather(backend, xp.reshape(rule.masses, (z.shape[0], -1, points)), z)
        return xp.reshape(moved, (*laws, self.size))

    def shifts(self, backend: Backend, weights: Array) -> Array:
        """Turn laws of Δ, (laws, size), into the matrices that take f(z) to E[f(z + Δ)]."""
        z = backend.asarray(self.nodes)

        def task(backend: Backend, rows: slice) -> list[Array]:
            return [self.gather(backend, weights[None, ...], z[rows, None] + z)]

        row_bytes = 8 * (math.prod(weights.shape) + 8 * self.size)
        found = map_chunks(backend, task, self.size, [tuple(weights.shape)], row_bytes)[0]
        return backend.xp.permute_dims(found, (1, 0, 2))


class Shifts:
    """The matrices of `Grid.shifts` for many laws, of shape (cases, stages, size).

    The laws of one subordinator over different lengths span few dimensions. So the dear work is
    done for a basis of them, and each matrix is then a short sum.

    Attributes
    ----------
    error : array, shape (cases,)
        What the basis leaves out of the laws of each case; it aims at `accuracy` for each.
    """

    def __init__(self, backend: Backend, grid: Grid, weights: Array, accuracy: float) -> None:
        xp = backend.xp
        laws = xp.reshape(weights, (math.prod(weights.shape[:2]), grid.size))
        self._backend, self._grid, self._weights = backend, grid, weights
        self._basis, self.error = None, backend.full(weights.shape[:1], 0.0)
        if not laws.shape[0]:
            return
        _, singular, vectors = xp.linalg.svd(laws, full_matrices=False)
        vectors = vectors[: max(1, int(xp.count_nonzero(singular > accuracy))), :]
        if 16 * vectors.shape[0] * grid.size**2 <= backend.memory:
            self._basis = xp.reshape(grid.shifts(backend, vectors), (vectors.shape[0], -1))
            self._weights = weights @ vectors.T
            self.error = xp.sum(xp.abs(self._weights @ vectors - weights), axis=(1, 2))

    def matrices(self, cases: slice, stage: int) -> Array:
        """Return the matrices of some cases at one stage."""
        weights, size = self._weights[cases, stage, :], self._grid.size
        if self._basis is None:
            return self._grid.shifts(self._backend, weights)
        return self._backend.xp.reshape(
            product(self._backend, weights, self._basis), (-1, size, size)
        )
