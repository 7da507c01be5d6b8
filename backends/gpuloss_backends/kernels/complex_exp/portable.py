"""With t = tan(y / 2), exp(iy) is (1 + it)**2 / (1 + t**2): one slow function in place of two."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.complex_exp import FLOOR


def run(backend: Backend, factor: Array, z: Array) -> Array:
    """Return ``exp(factor * z)``."""
    xp = backend.xp
    t = xp.tan((0.5 * factor) * xp.imag(z))
    size = xp.exp(xp.maximum(factor * xp.real(z), FLOOR))
    size /= 1.0 + t * t
    result = t * 1j
    result += 1.0
    result *= result
    result *= size
    return result
