"""Uniformization on the CPU. The lanes of a vector hold rows, or levels if the rows are few."""

import math

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.uniformization import Layers, few_rows, many_rows

_FEW_ROWS = 3
_NO_LAYERS = Layers(np.empty(1), np.empty(0), np.empty(0))


def run(
    backend: Backend,
    generator: Array,
    intensities: Array,
    initial: Array,
    units: int,
    levels: int,
    times: np.ndarray,
    neglected: float,
    joint: bool,
    layers: Layers | None,
) -> tuple[Array, Array]:
    """Sum the series; the package describes the arguments."""
    step, low, high = layers or _NO_LAYERS
    rows, shown = max(len(generator), len(intensities), len(initial), len(step)), 1
    if layers:
        result = np.empty((rows, low.size, times.size))
    else:
        shown = intensities.shape[1] if joint else 1
        result = np.zeros((rows, times.size, levels, shown))
    error = np.empty((rows, times.size))
    arrays = generator, intensities, initial, times, step, low, high
    inputs = [contiguous(backend, array) for array in arrays]
    sizes = units, levels, shown, -math.log(neglected)
    if rows <= _FEW_ROWS:
        few_rows.sum_series(*inputs, *sizes, result.ravel(), error)
    else:
        rates = np.empty(rows)
        many_rows.measure(*inputs[:2], units, inputs[3], sizes[3], rates, error)
        # Lanes run as long as the slowest of them, so rows of like cost go together.
        many_rows.sum_series(*inputs, *sizes, rates, rates.argsort(), result.ravel())
    return result, error
