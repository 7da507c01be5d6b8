"""The two halves of the padded tails are the real and the imaginary part of one complex FFT."""

import math
from collections.abc import Callable

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.tilted_sum import Tilt
from gpuloss_backends.plans import kept_if_short


def run(
    backend: Backend, tails: Array, generating: Callable[[Array], Array], tilt: Tilt, probes: Array
) -> tuple[Array, Array]:
    """Return the law and its figures; the package describes the arguments."""
    length, damping, undamping, z_less_one = tilt
    xp, (rows, points), half = backend.xp, tails.shape, length // 2
    twist, outside = _twist(length, backend), tails[:, -1:]
    padded = backend.full((rows, length), 0.0)
    padded[:, :points] = (tails - outside) * damping
    offset = xp.fft.fft((padded[:, :half] - 1j * padded[:, half:]) * twist, axis=1)
    offset *= z_less_one
    offset -= outside
    ends = xp.concat([tails[:, :1], outside, xp.real(offset[:, :1])], axis=1)
    spectrum = generating(xp.concat([offset, xp.astype(ends @ probes, offset.dtype)], axis=1))
    halves = xp.fft.ifft(spectrum[:, :half], axis=1) / twist
    signed = xp.concat([xp.real(halves), -xp.imag(halves)], axis=1)[:, :points] * undamping
    law = xp.maximum(signed, 0.0)
    sums = [xp.sum(array, axis=1, keepdims=True) for array in (law, law - signed)]
    return law, xp.concat([xp.real(spectrum[:, half:]), *sums], axis=1)


@kept_if_short
def _twist(length: int, backend: Backend) -> Array:
    return backend.xp.exp(backend.arange(0, length // 2) * (-1j * math.pi / length))
