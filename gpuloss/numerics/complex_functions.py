"""Functions of real or complex arrays, built from real ones where the library's fall short."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.complex_exp import complex_exp


def log_one_plus(backend: Backend, u: Array) -> Array:
    """Return log(1 + u). The complex `log1p` of NumPy and of CuPy loses small arguments."""
    xp = backend.xp
    is_real = u.dtype == xp.float64
    x, y = (u, xp.zeros_like(u)) if is_real else (xp.real(u), xp.imag(u))
    square = (1.0 + x) ** 2 + y * y
    near_one = xp.log1p(xp.maximum(x * (2.0 + x) + y * y, -0.75))
    size = 0.5 * xp.where(square > 0.5, near_one, xp.log(square + 1e-300))
    return size if is_real else size + 1j * xp.atan2(y, 1.0 + x)


def exp_of_product(backend: Backend, factor: Array, z: Array) -> Array:
    """Return exp(factor * z) for a real factor (rows or 1, 1), and z (rows or 1, points)."""
    if z.dtype == backend.xp.float64:
        return backend.xp.exp(factor * z)
    return complex_exp(backend, factor, z)


def one_less_exp(backend: Backend, factor: Array, z: Array) -> Array:
    """Return ``1 - exp(factor * z)`` for a real factor; complex `expm1` loses small arguments."""
    xp = backend.xp
    less_one, t = xp.expm1(factor * xp.real(z)), xp.tan((0.5 * factor) * xp.imag(z))
    sine = (less_one + 1.0) * (2.0 * t / (1.0 + t * t))
    return (sine * t - less_one) - 1j * sine
