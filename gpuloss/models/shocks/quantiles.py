"""Quantiles of the cumulative shock, from tables of its survival function on windows of losses."""

import math

import numpy as np

from gpuloss.lookup import count_up_to, look_up
from gpuloss.models.shocks.lattice import is_rough, own_lattice
from gpuloss.models.shocks.queries import LARGEST, SMALLEST, Queries
from gpuloss_backends.backend import Array, Backend, to_numpy

_SPAN = 4.0
_STENCIL = 10
# From 1 / _SPAN to 1, and half a stencil beyond on each side.
_UNIT_TABLE = np.arange(320 - _STENCIL // 2, 1281 + _STENCIL // 2) / 1280
# What is then left of a cell is straight, to rounding.
_BISECTIONS = 18
# No thinner tail can be told from rounding.
_THINNEST = 1e-12


def quantiles(queries: Queries, p: np.ndarray, shortfall: bool) -> Array:
    """Return quantiles, or the expected shortfalls beyond them: (rows, times, levels).

    Windows are taken upwards until the last holds every quantile, and then downwards until the
    first lies below them all. The lowest window that reaches a level answers it.
    """
    backend, xp, positive = queries.backend, queries.backend.xp, queries.any_loss
    level = backend.asarray(np.maximum(1 - p, _THINNEST))
    endless = (backend.asarray(p) == 1.0) & (positive > 0.0)
    wanted = (positive > level) & ~endless
    quantile = xp.where(wanted | endless, math.inf, 0.0 * positive)
    excess = (queries.mean[:, :, None] if shortfall else 0.0 * positive) + 0.0 * level
    lattice = own_lattice(backend, queries.process)
    low = high = top = float(queries.typical_losses()[0])
    asked = below = wanted
    # The times of a window share its grid, so it has only those that still need it.
    while (chosen := _times_with(backend, asked)).size:
        unit = lattice.unit if lattice is not None and lattice.holds(top + lattice.unit) else 0.0
        window = _Window(queries.at(chosen), top, unit, level)
        places = backend.indices(chosen[:-1].searchsorted(np.arange(asked.shape[1])))
        first, last, answer = (xp.take(a, places, axis=1) for a in window.quantiles())
        takes = asked & (last <= level) & (answer <= quantile)
        quantile = xp.where(takes, answer, quantile)
        if top == low:
            below = asked & (first <= level) & (top / _SPAN > max(unit, SMALLEST))
        if shortfall and bool(xp.any(takes)):
            excess = xp.where(takes, xp.take(window.stop_losses(), places, axis=1), excess)
        # Beside an atom that is off the lattice a probability is rough, but a quantile is not.
        if unit or not is_rough(queries.process):
            queries.error = xp.maximum(queries.error, window.queries.error)
        asked = wanted & xp.isinf(quantile)
        if high < LARGEST / _SPAN and bool(xp.any(asked)):
            top = high = high * _SPAN
        else:
            asked = below
            top = low = low / _SPAN
    return quantile + excess / level if shortfall else quantile


def _times_with(backend: Backend, marks: Array) -> np.ndarray:
    return to_numpy(backend.xp.any(marks, axis=(0, 2))).nonzero()[0]


class _Window:
    """The quantiles of a table that ends at `top`, held within it; `unit` is 0 off a lattice."""

    def __init__(self, queries: Queries, top: float, unit: float, level: Array) -> None:
        self.queries, self._unit = queries, unit
        backend, xp = queries.backend, queries.backend.xp
        x: np.ndarray = top * _UNIT_TABLE
        margin, level = _STENCIL // 2, level[None, :]
        if unit:
            x, margin = unit * np.arange(int(top / _SPAN / unit), math.ceil(top / unit) + 1), 0
            # A level may be just that of an atom.
            level = level + 1e-11 * xp.minimum(100.0 * level, 1.0)
        table = xp.reshape(queries.survival(x), (-1, x.size))
        self._ends = table[:, margin : margin + 1], table[:, x.size - margin - 1 : x.size - margin]
        above = xp.astype(count_up_to(backend, -table, -level * (1.0 + 2.0**-52)), xp.float64)
        cell = xp.minimum(xp.maximum(above, float(margin)), x.size - margin - 1.0)
        position = 0.0 * cell + (margin - 1.0)
        if unit:
            self._quantile = float(x[0]) + unit * cell
        else:
            position = _crossing(backend, _stencil(backend, table, cell), position, level)
            self._quantile = float(x[0]) + float(x[1] - x[0]) * (cell - float(margin) + position)
        self._x, self._cell, self._position = x, cell, position

    def quantiles(self) -> list[Array]:
        """Return the survival at both ends, and the quantiles: each (rows, times, 1 or levels)."""
        return [self._by_row(a) for a in (*self._ends, self._quantile)]

    def stop_losses(self) -> Array:
        """Return the stop-loss at each quantile."""
        backend, xp = self.queries.backend, self.queries.backend.xp
        table = xp.reshape(self.queries.stop_loss(self._x), (-1, self._x.size))
        finite = xp.where(xp.isinf(table), 0.0, table)
        if self._unit:
            excess = look_up(backend, finite, self._cell)
        else:
            excess = _interpolated(_stencil(backend, finite, self._cell), self._position)
        return self._by_row(xp.where(xp.isinf(table[:, :1]), math.inf, excess))

    def _by_row(self, array: Array) -> Array:
        return self.queries.backend.xp.reshape(array, (self.queries.rows, -1, array.shape[1]))


def _stencil(backend: Backend, table: Array, cell: Array) -> list[Array]:
    """Return Newton's coefficients for the points around the interval that ends at `cell`."""
    terms = [look_up(backend, table, cell + (k - _STENCIL // 2)) for k in range(_STENCIL)]
    for order in range(1, _STENCIL):
        terms[order:] = [(terms[k] - terms[k - 1]) / order for k in range(order, _STENCIL)]
    return terms


def _crossing(backend: Backend, terms: list[Array], position: Array, level: Array) -> Array:
    """Return where the polynomial falls to `level`, held within the cell from `position` on."""
    xp, width = backend.xp, 2.0**-_BISECTIONS
    for bit in range(1, _BISECTIONS + 1):
        trial = position + 2.0**-bit
        position = xp.where(_interpolated(terms, trial) > level, trial, position)
    left, right = (_interpolated(terms, x) - level for x in (position, position + width))
    left = xp.maximum(left, 0.0)
    return position + width * left / (left + xp.maximum(-right, 1e-300))


def _interpolated(terms: list[Array], position: Array) -> Array:
    total = terms[-1]
    for k in reversed(range(_STENCIL - 1)):
        total = terms[k] + (position - k) * total
    return total
