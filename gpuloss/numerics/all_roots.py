"""Every root of many smooth functions on an interval, from a scan of each. It runs on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ROOT_TOLERANCE = 1e-13
_TURN_TOLERANCE = 1e-6


class Roots(NamedTuple):
    """What was found for each function; every array has the shape (functions,).

    Attributes
    ----------
    lowest, highest : numpy.ndarray
        NaN unless there is a root, or more than one.
    number : numpy.ndarray
        Infinite for a function that is zero, within its noise, on a whole stretch.
    nearest : numpy.ndarray
        The value nearest to zero of a function with no root, and otherwise 0.
    """

    lowest: np.ndarray
    highest: np.ndarray
    number: np.ndarray
    nearest: np.ndarray


def all_roots(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    grid: np.ndarray,
    scan: np.ndarray,
    noise: np.ndarray,
) -> Roots:
    """Find the roots, including a pair that hides between two points of the grid.

    Parameters
    ----------
    function : callable
        ``function(x, which)`` gives the values of the functions numbered `which` at `x`.
    grid : numpy.ndarray, shape (points,)
        Increasing, and fine enough that no function turns twice within two steps.
    scan : numpy.ndarray, shape (functions, points)
        The values on the grid.
    noise : numpy.ndarray, shape (functions,)
        The error of the values.
    """
    from scipy.optimize import elementwise

    x, values = np.tile(grid, (len(scan), 1)), scan.copy()

    def signs() -> np.ndarray:
        return np.sign(values) * (np.abs(values) > noise[:, None])

    side, middle = signs()[:, :-2], values[:, 1:-1]
    turns = (side != 0) & (side == signs()[:, 2:]) & (side != -signs()[:, 1:-1])
    drops = side * (values[:, :-2] - middle), side * (values[:, 2:] - middle)
    turns &= (np.minimum(*drops) > 0) & (np.maximum(*drops) > noise[:, None])
    if turns.any():
        which, at = np.nonzero(turns)
        found = elementwise.find_minimum(
            lambda x, which, side: side * function(x, which.astype(int)),
            (grid[at], grid[at + 1], grid[at + 2]),
            args=(which, side[turns]),
            tolerances={"xatol": _TURN_TOLERANCE},
        )
        x[which, at + 1], values[which, at + 1] = found.x, side[turns] * found.f_x

    sign = signs()
    # A small value between clear ones of opposite signs is only near a root.
    passing = (sign[:, 1:-1] == 0) & (sign[:, :-2] * sign[:, 2:] < 0)
    sign[:, 1:-1] = np.where(passing, np.sign(values[:, 1:-1]), sign[:, 1:-1])
    on_points = np.where(sign == 0, x, np.nan)
    between = np.full((len(scan), grid.size - 1), np.nan)
    if (crossing := sign[:, :-1] * sign[:, 1:] < 0).any():
        which, at = np.nonzero(crossing)
        left, right = x[which, at], x[which, at + 1]
        found = elementwise.find_root(
            lambda x, which: function(x, which.astype(int)),
            (left, right),
            args=(which,),
            tolerances={"xatol": _ROOT_TOLERANCE},
        )
        # A root on a point of the grid may, by rounding, seem to lie outside its bracket.
        nearer = np.where(np.abs(values[which, at]) < np.abs(values[which, at + 1]), left, right)
        between[crossing] = np.where(found.success, found.x, nearer)

    roots = np.concatenate([on_points, between], axis=1)
    is_flat = ((sign[:, :-1] == 0) & (sign[:, 1:] == 0)).any(axis=1)
    number = np.where(is_flat, np.inf, np.isfinite(roots).sum(axis=1))
    nearest = values[np.arange(len(scan)), np.abs(values).argmin(axis=1)]
    return Roots(
        np.where(is_flat, np.nan, np.fmin.reduce(roots, axis=1)),
        np.where(is_flat | (number < 2), np.nan, np.fmax.reduce(roots, axis=1)),
        number,
        np.where(number == 0, nearest, 0.0),
    )
