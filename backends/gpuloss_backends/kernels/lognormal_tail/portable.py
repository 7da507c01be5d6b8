"""The backend's own logarithm and special function."""

from gpuloss_backends import special
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.lognormal_tail import TINY


def run(backend: Backend, x: Array, mu: Array, slope: Array, shift: Array) -> Array:
    """Return the tail; the package describes the arguments."""
    score = (mu[:, None] - backend.xp.log(x + TINY)) * slope[:, None] + shift[:, None]
    return special.ndtr(backend, score)
