"""The two halves of the padded tails are the real and the imaginary part of one complex FFT."""

import math
from collections.abc import Callable

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.tilted_sum import Tilt, kept_if_short


def run(backend: Backend, tails: Array, generating: Callable[[Array], Array], tilt: Tilt) -> Array:
    """Return the law; the package describes the arguments."""
    length, damping, undamping, z_less_one = tilt
    xp, (rows, points), half = backend.xp, tails.shape, length // 2
    twist, outside = _twist(length, backend), tails[:, -1:]
    padded = backend.full((rows, length), 0.0)
    padded[:, :points] = (tails - outside) * damping
    offset = xp.fft.fft((padded[:, :half] - 1j * padded[:, half:]) * twist, axis=1)
    offset *= z_less_one
    offset -= outside
    halves = xp.fft.ifft(generating(offset), axis=1) / twist
    return xp.concat([xp.real(halves), -xp.imag(halves)], axis=1)[:, :points] * undamping


@kept_if_short
def _twist(length: int, backend: Backend) -> Array:
    return backend.xp.exp(backend.arange(0, length // 2) * (-1j * math.pi / length))
