"""Quantiles of the cumulative shock, from tables of its survival function on windows of losses."""

import math

import numpy as np

from gpuloss.lookup import count_up_to, look_up
from gpuloss.models.shocks import axes
from gpuloss.models.shocks.queries import LARGEST, SMALLEST, Queries
from gpuloss_backends.backend import Array, Backend

_SPAN = 4.0
_STENCIL = 10
# From 1 / _SPAN to 1, and half a stencil beyond on each side.
_UNIT_TABLE = np.arange(320 - _STENCIL // 2, 1281 + _STENCIL // 2) / 1280
_BISECTIONS = 40
# No thinner tail can be told from rounding.
_THINNEST = 1e-12


def quantiles(queries: Queries, p: np.ndarray, shortfall: bool) -> Array:
    """Return quantiles, or the expected shortfalls beyond them: (rows, times, levels).

    Windows are taken upwards until the last holds every quantile, and then downwards until the
    first lies below them all. The lowest window that reaches a level answers it.
    """
    backend, xp, positive = queries.backend, queries.backend.xp, queries.any_loss
    shape = (*positive.shape[:2], p.size)
    positive = xp.reshape(positive, (-1, 1))
    level = backend.asarray(np.maximum(1 - p, _THINNEST)[None, :])
    endless = (backend.asarray(p) == 1.0) & (positive > 0.0)
    wanted = (positive > level) & ~endless
    # The quantile, and the stop-loss there.
    mean = xp.reshape(queries.mean, (-1, 1)) if shortfall else 0.0 * positive
    found = xp.stack([xp.where(wanted | endless, math.inf, 0.0 * positive), mean + 0.0 * level])
    lattice = axes.own_lattice(backend, queries.process)
    low = high = float(queries.typical_losses()[0])
    top, below = (low if bool(xp.any(wanted)) else None), None
    while top is not None:
        exact = lattice is not None and lattice.holds(top + lattice.unit)
        unit = lattice.unit if lattice is not None and exact else 0.0
        first, last, answers = _in_window(queries, top, unit, level, shortfall)
        takes = wanted & (last <= level) & (answers[0, ...] <= found[0, ...])
        found = xp.where(takes, answers, found)
        if top == low:
            below = wanted & (first <= level) & (top / _SPAN > max(unit, SMALLEST))
        if high < LARGEST / _SPAN and bool(xp.any(wanted & xp.isinf(found[0, ...]))):
            top = high = high * _SPAN
        elif bool(xp.any(below)):
            top = low = low / _SPAN
        else:
            top = None
    quantile = found[0, ...]
    return xp.reshape(quantile + found[1, ...] / level if shortfall else quantile, shape)


def _in_window(
    queries: Queries, top: float, unit: float, level: Array, shortfall: bool
) -> tuple[Array, Array, Array]:
    """Return the survival at both ends, and the quantile and stop-loss, held within the window."""
    backend, xp = queries.backend, queries.backend.xp
    x: np.ndarray = top * _UNIT_TABLE
    margin = _STENCIL // 2
    if unit:
        x, margin = unit * np.arange(int(top / _SPAN / unit), math.ceil(top / unit) + 1), 0
        level = level + 1e-11 * xp.minimum(
            100.0 * level, 1.0
        )  # a level may be just that of an atom
    table = xp.reshape(queries.survival(x), (-1, x.size))
    ends = table[:, margin : margin + 1], table[:, x.size - margin - 1 : x.size - margin]
    above = xp.astype(count_up_to(backend, -table, -level * (1.0 + 2.0**-52)), xp.float64)
    cell = xp.minimum(xp.maximum(above, float(margin)), x.size - margin - 1.0)
    if unit:
        quantile = float(x[0]) + unit * cell
    else:
        around, position = _stencil(backend, table, cell), 0.0 * cell + (margin - 1.0)
        for bit in range(1, _BISECTIONS):
            trial = position + 2.0**-bit
            position = xp.where(_interpolated(around, trial) > level, trial, position)
        quantile = float(x[0]) + float(x[1] - x[0]) * (cell - float(margin) + position)
    excess = 0.0 * quantile
    if shortfall:
        table = xp.reshape(queries.stop_loss(x), (-1, x.size))
        finite = xp.where(xp.isinf(table), 0.0, table)
        excess = (
            look_up(backend, finite, cell)
            if unit
            else _interpolated(_stencil(backend, finite, cell), position)
        )
        excess = xp.where(xp.isinf(table[:, :1]), math.inf, excess)
    return *ends, xp.stack([quantile, excess])


def _stencil(backend: Backend, table: Array, cell: Array) -> list[Array]:
    """Return Newton's coefficients for the points around the interval that ends at `cell`."""
    terms = [look_up(backend, table, cell + (k - _STENCIL // 2)) for k in range(_STENCIL)]
    for order in range(1, _STENCIL):
        terms[order:] = [(terms[k] - terms[k - 1]) / order for k in range(order, _STENCIL)]
    return terms


def _interpolated(terms: list[Array], position: Array) -> Array:
    total = terms[-1]
    for k in reversed(range(_STENCIL - 1)):
        total = terms[k] + (position - k) * total
    return total
