"""The transient law of a Markov chain that climbs levels at a rate set by a changing regime.

Each row takes the cheaper of two series, so a stiff row neither slows nor spoils the others:
uniformization (Keilson, 1979), whose length grows with rate × time, or a series in the
resolvent, whose length does not depend on the rates.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpuloss.numerics import resolvent_weights
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import map_chunks, spread_rows
from gpuloss_backends.kernels import resolvent_series, uniformize
from gpuloss_backends.kernels.uniformization import Layers
from gpuloss_backends.kernels.uniformization.portable import layer_shares
from gpuloss_backends.rows import join_rows, pick_rows, split_rows

_EPSILON = 2.0**-52
_MAX_REFINEMENTS = 3
# At a loose tolerance the shorter resolvent series is hardly worse than the full one.
_SAFETY = 3.0


class LevelChain(NamedTuple):
    """Rows of chains. Each array has a leading axis of rows, or of 1 if they share it.

    Attributes
    ----------
    generator : array, shape (rows, regimes, regimes)
    intensities : array, shape (rows, regimes), or (rows, groups, regimes) on a grid
        The rate at which each unit at risk lifts the chain by one level.
    initial : array, shape (rows, regimes)
        The law of the regime at time 0, when the level is 0.
    """

    generator: Array
    intensities: Array
    initial: Array

    @property
    def rows(self) -> int:
        """The number of chains."""
        return max(array.shape[0] for array in self)


class Resolvent(NamedTuple):
    """A resolvent kernel for one layout of levels.

    Attributes
    ----------
    series : callable
        ``series(backend, chain, step, weights)`` runs the kernel; `chain` is a list of arrays.
    stages : int
        The longest run of transitions that leads to a new state each time.
    shape : tuple of int
        The levels, and the regimes or 1.
    words : int
        The kernel's own working memory for a level of one row, in float64 numbers.
    """

    series: Callable[[Backend, Sequence[Array], float, Array], Array]
    stages: int
    shape: tuple[int, int]
    words: int


def row_bytes(backend: Backend, regimes: int, levels: int, times: int, joint: bool) -> int:
    """Return the working memory of `transient_law` for one row."""
    # The compiled form holds the states of a few rows at a time; the others hold them all.
    states = 0 if backend.form == "compiled" else 6 * levels * regimes
    return 8 * (3 * regimes**2 + states + times * (3 * levels * (regimes if joint else 1) + 8))


def transient_law(
    backend: Backend,
    chain: LevelChain,
    units: int,
    levels: int,
    times: np.ndarray,
    tolerance: float,
    joint: bool,
    layers: Layers | None = None,
) -> tuple[Array, Array]:
    """Return the law of the level at each time.

    Parameters
    ----------
    backend : Backend
    chain : LevelChain
    units : int
        The units at risk on level 0; each level has one fewer.
    levels : int
        At most ``units + 1``. The last level stands for itself and all above it.
    times : numpy.ndarray, shape (times,)
    tolerance : float
        The aim for the sum of the absolute errors at each time.
    joint : bool
        Whether to keep the regimes apart.
    layers : Layers, optional
        Asks for the expected share reached of each, (rows, layers, times), in place of the law.

    Returns
    -------
    probabilities : array, shape (rows, times, levels, regimes or 1)
    error : array, shape (rows, times)
    """
    if layers and layers.step.shape[0] > 1 and chain.rows == 1:  # one law serves every step
        law, error = transient_law(backend, chain, units, levels, times, tolerance, joint)
        return layer_shares(backend, law[..., 0], layers), error
    found, error = uniformize(backend, *chain, units, levels, times, tolerance / 10, joint, layers)
    if float(backend.xp.max(error)) < math.inf:
        return found, error
    stiff, mild = split_rows(backend, error[:, 0] == math.inf)

    def own(array: Array) -> Array:
        if array.shape[0] == 1 or not mild.size:
            return spread_rows(backend, array, stiff.size)
        return backend.xp.take(array, stiff, axis=0)

    at_risk = backend.arange(units, units - levels, -1)
    at_risk[-1] = 0.0
    chain = LevelChain(*map(own, chain))
    law, own_error = _by_resolvent(backend, chain, at_risk, times, tolerance, joint)
    if layers:
        law = layer_shares(backend, law[..., 0], layers._replace(step=own(layers.step)))
    if mild.size:
        kept = [mild, *pick_rows(backend, [found, error], mild)]
        law, own_error = join_rows(backend, [kept, [stiff, law, own_error]])
    return law, own_error


def by_class(
    backend: Backend, classes: np.ndarray, solve: Callable[[np.ndarray | None], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Merge the laws and errors of ``solve(rows)`` for each class; None stands for all rows."""
    if classes.min() == classes.max():
        return solve(None)
    sets = (np.flatnonzero(classes == label) for label in np.unique(classes))
    law, error = join_rows(backend, [[backend.indices(rows), *solve(rows)] for rows in sets])
    return law, error


def _by_resolvent(
    backend: Backend,
    chain: LevelChain,
    at_risk: Array,
    times: np.ndarray,
    tolerance: float,
    joint: bool,
) -> tuple[Array, Array]:
    (levels,), regimes = at_risk.shape, chain.initial.shape[1]

    def series(backend: Backend, chain: Sequence[Array], step: float, weights: Array) -> Array:
        return resolvent_series(backend, *chain, at_risk, step, weights, joint)

    inverses = 0 if backend.form == "compiled" else 3 * regimes * (regimes + 3)
    route = Resolvent(series, levels + regimes, (levels, regimes if joint else 1), inverses)
    return by_resolvent(backend, chain, route, times, tolerance)


def by_resolvent(
    backend: Backend, chain: Sequence[Array], route: Resolvent, times: np.ndarray, tolerance: float
) -> tuple[Array, Array]:
    """Return the law, of shape ``(rows, times) + route.shape``, and its error, at any rates."""
    xp, rows, (levels, shown) = backend.xp, chain[0].shape[0], route.shape
    bands = resolvent_weights.bands(times)
    unsort = backend.indices(np.argsort(np.concatenate(bands)))

    def task(backend: Backend, chunk: slice) -> list[Array]:
        part = [array[chunk, ...] for array in chain]
        answers = [_band(backend, part, route, times[band], tolerance) for band in bands]
        return [
            xp.take(xp.concat(list(a), axis=1), unsort, axis=1) for a in zip(*answers, strict=True)
        ]

    working = 8 * levels * (route.words + 6 * times.size * shown)
    shapes = [(times.size, levels, shown), (times.size,)]
    law, error = map_chunks(backend, task, rows, shapes, working)
    return law, error


def _band(
    backend: Backend,
    chain: Sequence[Array],
    route: Resolvent,
    times: np.ndarray,
    tolerance: float,
    refinement: int = 0,
) -> tuple[Array, Array]:
    """Sum the resolvent series for times of like size, and lengthen it for rows that need it."""
    xp = backend.xp
    stages = route.stages * 4**refinement
    step, weights = resolvent_weights.design(times, stages, tolerance)
    both = route.series(backend, chain, step, backend.asarray(weights))
    # The series has terms of both signs. Raising a negative probability to zero only brings it
    # nearer the truth, and what was raised still counts in the error.
    law = xp.maximum(both[:, : times.size, ...], 0.0)
    rounding = 4 * _EPSILON * weights.shape[1]
    distance = xp.sum(xp.abs(law - both[:, times.size :, ...]), axis=(2, 3))
    error = _SAFETY * distance + (rounding + resolvent_weights.LEFT_OUT * tolerance)
    failing, good = split_rows(backend, xp.max(error, axis=1) > max(tolerance, 3 * rounding))
    if failing.size and refinement < _MAX_REFINEMENTS:
        finer = _band(
            backend, pick_rows(backend, chain, failing), route, times, tolerance, refinement + 1
        )
        kept = [good, *pick_rows(backend, [law, error], good)]
        law, error = join_rows(backend, [kept, [failing, *finer]])
    return law, error
