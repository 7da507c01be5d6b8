"""A lattice for unequal amounts: that of their common unit, if they have one."""

from typing import NamedTuple

import numpy as np

# As a share of the largest amount: what a few roundings of typed decimals can explain.
_ROUNDING = 2e-14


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


def lattice_for(amounts: np.ndarray, most: int, otherwise: int) -> Lattice:
    """Return the coarsest exact lattice of at most `most` points, or one of about `otherwise`.

    `amounts` is a host array (rows, names), with no negative entry.
    """
    largest = amounts.max(axis=1, keepdims=True)
    ratios = np.divide(amounts, largest, out=np.ones_like(amounts), where=largest > 0)
    total = ratios.sum(axis=1, keepdims=True)
    limit, parts = (most - 0.5) / total, np.ones_like(total)
    while True:
        scaled = parts * ratios
        misses = np.abs(scaled - np.rint(scaled))
        is_open = (misses.max(axis=1, keepdims=True) > _ROUNDING * parts) & (parts <= limit)
        if not is_open.any():
            break
        worst = np.take_along_axis(scaled, misses.argmax(axis=1, keepdims=True), axis=1)
        parts *= np.where(is_open, _denominator(worst, _ROUNDING * parts, limit / parts), 1)
    exact = parts <= limit
    # The largest amount, at least, falls on a point.
    parts = np.where(exact, parts, np.maximum(np.floor(otherwise / total), 1))
    sizes = parts * ratios
    is_whole = np.abs(sizes - np.rint(sizes)) <= 2 * _ROUNDING * parts
    sizes = np.where(is_whole, np.rint(sizes), sizes)
    return Lattice(sizes, amounts.sum(axis=1) / sizes.sum(axis=1), is_whole.all(axis=1))


def _denominator(x: np.ndarray, slack: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Return that of the first convergent within `slack` of x, or else of one past `limit`."""
    before, current, rest = np.zeros_like(x), np.ones_like(x), x - np.floor(x)
    while True:
        is_open = (np.abs(current * x - np.rint(current * x)) > slack * current) & (
            current <= limit
        )
        if not is_open.any():
            return current
        whole, rest = np.divmod(1 / np.maximum(rest, 1e-30), 1)
        before, current = current, np.where(is_open, whole * current + before, current)
