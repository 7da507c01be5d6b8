"""The common unit of unequal amounts, found by continued fractions, and a lattice for them."""

from typing import Any, NamedTuple

import numpy as np

from gpuloss_backends.backend import Array, Backend

# As a share of the largest amount: what a few roundings of typed decimals can explain.
_ROUNDING = 2e-14
_DIGITS = 12
# With more units than this in the smallest amount, rounding would explain almost any amounts.
_MOST_IN_SMALLEST = 2.0**20
_HOST = Backend().xp


class Lattice(NamedTuple):
    """Amounts (rows, names) as `sizes` times a `step` (rows,); whole sizes where it is `exact`.

    Rows may share a single row of `sizes` and `exact`.
    """

    sizes: np.ndarray
    step: np.ndarray
    exact: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """The number of points, from 0 on, that the sum of each row can reach."""
        return np.ceil(self.sizes).sum(axis=1) + 1


def common_unit(backend: Backend, amounts: Array) -> Array:
    """Return the largest number of which each row holds whole multiples; 0 if there is none.

    `amounts`, of shape (rows, names), has no negative entry.
    """
    xp, largest = backend.xp, backend.xp.max(amounts, axis=1, keepdims=True)
    # Typed decimals become whole numbers, which rids them of their rounding: 100.1 - 100 is 0.1.
    scale = 10.0 ** (_DIGITS - 1.0 - xp.floor(xp.log10(xp.maximum(largest, 1e-200))))
    whole = xp.round(amounts * scale)
    is_typed = xp.all(xp.abs(whole - amounts * scale) < 0.01, axis=1, keepdims=True)
    is_typed &= xp.any((amounts > 0.0) & (amounts < largest), axis=1, keepdims=True)
    amounts, scale = xp.where(is_typed, whole, amounts), xp.where(is_typed, scale, 1.0)
    largest = xp.max(amounts, axis=1, keepdims=True)
    smallest = xp.min(xp.where(amounts > 0.0, amounts, largest), axis=1, keepdims=True)
    base = xp.where(largest > 0.0, xp.maximum(smallest, largest * 0.1 ** (_DIGITS + 1)), 1.0)
    span = xp.maximum(largest / base, 1.0)
    limit = xp.minimum(10.0**_DIGITS / span, _MOST_IN_SMALLEST)
    parts = _parts(xp, amounts / base, _ROUNDING * span, limit)
    return xp.where(parts <= limit, smallest / parts / scale, 0.0)[:, 0]


def lattice_for(amounts: np.ndarray, most: int, otherwise: int) -> Lattice:
    """Return the coarsest exact lattice of at most `most` points, or one of about `otherwise`.

    `amounts` is a host array (rows, names), with no negative entry.
    """
    largest = amounts.max(axis=1, keepdims=True)
    ratios = np.divide(amounts, largest, out=np.ones_like(amounts), where=largest > 0)
    total = ratios.sum(axis=1, keepdims=True)
    limit = (most - 0.5) / total
    parts = _parts(_HOST, ratios, _ROUNDING, limit)
    exact = parts <= limit
    # The largest amount, at least, falls on a point.
    parts = np.where(exact, parts, np.maximum(np.floor(otherwise / total), 1))
    sizes = parts * ratios
    is_whole = np.abs(sizes - np.rint(sizes)) <= 2 * _ROUNDING * parts
    sizes = np.where(is_whole, np.rint(sizes), sizes)
    return Lattice(sizes, amounts.sum(axis=1) / sizes.sum(axis=1), is_whole.all(axis=1))


def _parts(xp: Any, ratios: Array, slack: Any, limit: Array) -> Array:
    """Return the least factor (rows, 1) that makes each row whole, or else one past `limit`.

    Each ratio may be off by `slack`.
    """
    parts = xp.ones_like(limit)
    while True:
        scaled = parts * ratios
        worst = xp.max(xp.abs(scaled - xp.round(scaled)), axis=1, keepdims=True)
        is_open = (worst > slack * parts) & (parts <= limit)
        if not bool(xp.any(is_open)):
            return parts
        parts *= xp.where(is_open, _denominator(xp, worst, slack * parts, limit / parts), 1.0)


def _denominator(xp: Any, x: Array, slack: Array, limit: Array) -> Array:
    """Return that of the first convergent within `slack` of x < 1, or else of one past `limit`."""
    before, current, rest = xp.zeros_like(x), xp.ones_like(x), x
    while True:
        misses = xp.abs(current * x - xp.round(current * x))
        is_open = (misses > slack * current) & (current <= limit)
        if not bool(xp.any(is_open)):
            return current
        inverse = 1.0 / xp.maximum(rest, 1e-30)
        whole = xp.floor(inverse)
        rest = inverse - whole
        before, current = current, xp.where(is_open, whole * current + before, current)
