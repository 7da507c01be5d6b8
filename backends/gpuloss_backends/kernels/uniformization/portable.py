"""Uniformization on the array API: every level advances together, a term at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.kernels.uniformization import (
    LEAST_RATE,
    MAX_JUMPS,
    RATE_MARGIN,
    ROUNDING,
    Layers,
    terms_for,
)


class Series(NamedTuple):
    """Each row's chain in units of one step, and how far its series goes."""

    switching: Array  # (rows, regimes, regimes)
    lifting: Array  # (rows, regimes)
    initial: Array  # (rows or 1, regimes)
    at_risk: Array  # (levels,)
    jumps: Array  # (rows, times)
    terms: Array  # (rows,)
    longest: int
    joint: bool


def run(backend: Backend, *arguments: Any) -> tuple[Array, Array]:
    """Sum the series; the package describes the arguments."""
    return summed_by(_sum, backend, *arguments)


def summed_by(
    add_up: Callable[[Backend, Series], Array],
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
    """Run the kernel with a function that gives the law of a `Series`."""
    xp = backend.xp
    rows = max(generator.shape[0], intensities.shape[0], initial.shape[0])
    rows = max(rows, layers.step.shape[0]) if layers else rows
    fastest = xp.max(units * intensities - xp.linalg.diagonal(generator), axis=1)
    rate = spread_rows(backend, fastest * RATE_MARGIN + LEAST_RATE, rows)
    is_mild = rate * float(times.max()) <= MAX_JUMPS
    jumps = xp.where(is_mild, rate, 0.0)[:, None] * backend.asarray(times)
    terms = xp.where(is_mild, terms_for(xp.max(jumps, axis=1), -math.log(neglected)), 0.0)
    at_risk = backend.arange(units, units - levels, -1)
    at_risk[-1] = 0.0
    steps = generator / rate[:, None, None], intensities / rate[:, None]
    longest = math.ceil(float(xp.max(terms)))
    law = add_up(backend, Series(*steps, initial, at_risk, jumps, terms, longest, joint))
    error = xp.where(is_mild, neglected + ROUNDING * terms, math.inf)[:, None] + 0.0 * jumps
    return law if layers is None else layer_shares(backend, law[..., 0], layers), error


def layer_shares(backend: Backend, law: Array, layers: Layers) -> Array:
    """Turn a law (rows, times, levels) into the shares reached, (rows, layers, times)."""
    xp, (step, low, high) = backend.xp, layers
    heights = step[:, None, None] * backend.arange(0, law.shape[2])
    reached = (heights - low[:, None]) / (high - low)[:, None]
    return xp.minimum(xp.maximum(reached, 0.0), 1.0) @ xp.matrix_transpose(law)


def _sum(backend: Backend, series: Series) -> Array:
    xp, (switching, lifting, initial, at_risk, jumps, terms, longest, joint) = backend.xp, series
    (rows, regimes), (levels,) = lifting.shape, at_risk.shape
    rising = at_risk[:, None] * lifting[:, None, :]
    state = backend.full((rows, levels, regimes), 0.0)
    state[:, 0, :] = initial
    weight = xp.exp(-jumps)
    result = backend.full((rows, jumps.shape[1], levels, regimes if joint else 1), 0.0)
    for term in range(1, longest + 1):
        shown = state if joint else xp.sum(state, axis=2, keepdims=True)
        result += weight[:, :, None, None] * shown[:, None, :, :]
        weight = xp.where(terms[:, None] > term, weight * jumps / term, 0.0)
        flow = state * rising
        state = state + state @ switching - flow
        state[:, 1:, :] += flow[:, :-1, :]
    return result
