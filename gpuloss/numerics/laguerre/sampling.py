"""Laguerre coefficients from samples of a Laplace transform, by FFT (Weeks, 1966).

If ``f(x) = exp(damping x) sum(a_n l_n(scale x))``, then ``sum(a_n z**n)`` is ``scale / (1 - z)``
times the transform at ``damping + scale (1 + z) / (2 (1 - z))``. The unit circle in z is the line
``Re s = damping``. It is sampled between the roots of unity, which leaves out ``s = infinity``.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import InputError

ROUNDING = 2.0**-50
DAMPING = 4.0
"""Damping times horizon. Rounding is magnified by its exponential, once for each variable."""
# Aliasing is exp(-4 damping order / scale); this is the usual exponent.
_ALIASING = 30.0


class Axis(NamedTuple):
    """How one variable is expanded. The order is even."""

    order: int
    scale: float
    damping: float

    def nodes(self, half: bool) -> np.ndarray:
        """Return where the transform is needed; for a real function the upper half will do."""
        return self.damping + self.scale * _on_unit_scale(self.order, half)[0]

    def factors(self, half: bool) -> np.ndarray:
        """Return the weight of each node in the discrete Fourier transform."""
        return self.scale * _on_unit_scale(self.order, half)[1]

    def turns(self) -> np.ndarray:
        """Return the phase that each coefficient owes to the offset of the nodes."""
        return _turns(self.order)


@functools.lru_cache(maxsize=32)
def _on_unit_scale(order: int, half: bool) -> tuple[np.ndarray, np.ndarray]:
    odd = np.arange(1, order if half else 2 * order, 2)
    # As a tangent about the middle, the nodes near the real axis keep all their digits.
    nodes = 0.5j * np.tan((order - odd) * (math.pi / (2 * order)))
    return nodes, (nodes + 0.5) * ((1 + half) / order)


@functools.lru_cache(maxsize=32)
def _turns(order: int) -> np.ndarray:
    return np.exp(np.arange(order) * (-1j * math.pi / order))


def axis_for(order: int, horizon: float = 1.0, aliasing: float = _ALIASING) -> Axis:
    """Return the damping and scale that serve a bounded function up to `horizon`."""
    return Axis(order, 4 * DAMPING * order / aliasing / horizon, DAMPING / horizon)


def complex_array(backend: Backend, values: Any) -> Array:
    """Return host or device values as a complex128 array on the device."""
    return backend.xp.asarray(values, dtype=backend.xp.complex128, device=backend.device)


def coefficients(backend: Backend, samples: Array, axes: Sequence[Axis]) -> Array:
    """Return dagger coefficients from samples at all nodes, but half those of the last axis."""
    xp = backend.xp
    for position, axis in enumerate(axes, -len(axes)):
        shape = (-1,) + (1,) * (-1 - position)
        factors = complex_array(backend, axis.factors(half=position == -1).reshape(shape))
        samples = xp.fft.fft(samples * factors, n=axis.order, axis=position)
        samples *= complex_array(backend, axis.turns().reshape(shape))
    return xp.real(samples) * 1.0  # a copy, which lets the imaginary half go


def sampled(backend: Backend, name: str, function: Callable[..., Any], *points: Array) -> Array:
    """Call a user's function, and return ``batch + the points' shape`` in the points' dtype."""
    xp, shape = backend.xp, functools.reduce(np.broadcast_shapes, (p.shape for p in points))
    with np.errstate(all="ignore"):  # what is not finite is reported by the caller
        try:
            values = function(*points)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} failed on an array of shape {shape} ({error}); it must take arrays, as "
                "NumPy's functions do, with any batch axes in front, as in a[:, None]"
            ) from error
    try:
        values = xp.asarray(values, dtype=points[0].dtype, device=backend.device)
    except (TypeError, ValueError):
        raise InputError(f"{name} must return numbers, not {type(values).__name__}") from None
    if tuple(values.shape[values.ndim - len(shape) :]) != shape:
        raise InputError(
            f"{name} returned the shape {tuple(values.shape)} for points of shape {shape}; the "
            "points' axes must come last, after any batch axes"
        )
    return values


def along(dagger: Array, position: int, terms: slice) -> Array:
    """Return some terms of the axis at the negative `position`."""
    return dagger[(..., terms) + (slice(None),) * (-1 - position)]


def rounding(backend: Backend, dagger: Array, variables: int = 1) -> Array:
    """Return the rounding in a value of a series, which follows its norm; of shape ``batch``."""
    xp, summed = backend.xp, tuple(range(-variables, 0))
    largest = xp.max(xp.abs(dagger), axis=summed, keepdims=True) + 1e-300
    return (
        ROUNDING
        * xp.sqrt(xp.sum((dagger / largest) ** 2, axis=summed))
        * xp.max(largest, axis=summed)
    )


def lacking(
    backend: Backend, dagger: Array, noise: Array, position: int = -1, variables: int = 1
) -> Array:
    """Estimate all that one axis of a series lacks, from its last quarter; of shape ``batch``.

    The factor covers aliasing, and terms that fall like a power of their number. Terms that
    are only `noise`, the series' `rounding`, are left to the caller.
    """
    xp, order, summed = backend.xp, dagger.shape[position], tuple(range(-variables, 0))
    last = along(dagger, position, slice(order - max(order // 4, 1), order))
    floor = noise[(..., *(None,) * variables)] / 16
    return 4.0 * xp.sum(xp.maximum(xp.abs(last) - floor, 0.0), axis=summed)
