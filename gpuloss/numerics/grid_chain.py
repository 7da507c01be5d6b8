"""The transient law of a Markov chain that climbs a grid, with an axis for each group of units.

As with one group, a row takes uniformization or, if it is stiff, the series in the resolvent.
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from gpuloss.numerics import grids, level_chain
from gpuloss.numerics.level_chain import LevelChain
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.chunking import map_chunks, spread_rows
from gpuloss_backends.errors import InputError
from gpuloss_backends.kernels import grid_resolvent_series, uniformize_grid
from gpuloss_backends.kernels.grid_resolvent import strides

MAX_STATES = 2**22
_MAX_INVERSE_ENTRIES = 2**27
_STEP_ROUNDING = 2.0**-51
# From about here on, the resolvent series is the cheaper.
_STIFF_JUMPS = 3000.0


class Layout(NamedTuple):
    """The moves of a chain and their factors, on the host; `uniformize_grid` describes them.

    Move q goes at the row's rate number ``slots[q]``, times ``scales[q]`` and its factor.
    """

    moves: np.ndarray
    factors: np.ndarray
    slots: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, moves: list[tuple[int, ...]], factors: np.ndarray) -> "Layout":
        """Sort a list of (origin, target, factor, shift, slot, scale)."""
        table = np.array(sorted(moves, key=operator.itemgetter(1)), dtype=np.int64)
        return cls(table[:, :4].copy(), factors, table[:, 4].copy(), table[:, 5].astype(float))


def most_jumps(tolerance: float) -> float:
    """Return the longest uniformization series whose rounding leaves room for `tolerance`."""
    return max(100.0, tolerance / (4 * _STEP_ROUNDING))


def uniformized(
    backend: Backend,
    layout: Layout,
    rates: Array,
    initial: Array,
    fastest: np.ndarray,
    times: np.ndarray,
    tolerance: float,
    joint: bool = False,
) -> tuple[Array, Array]:
    """Return the law (rows, times, phases or 1, cells) and its error (rows, times).

    `rates` has the shape (rows, slots), and `initial` (rows, phases). The host array `fastest`,
    of shape (rows,), is at least the total rate out of any state.
    """
    xp, (rows, phases), cells = backend.xp, initial.shape, layout.factors.shape[1]
    factors, slots = backend.asarray(layout.factors), backend.indices(layout.slots)
    scales, dates = backend.asarray(layout.scales), backend.asarray(times)
    neglected = tolerance / 20
    digits = -math.log(neglected)
    # A little above the fastest state, so that rounding leaves no negative probability.
    rate = fastest * (1.0 + 1e-12) + 1e-100
    horizon, on_device = max(times.tolist()), backend.asarray(rate[:, None])

    def task(backend: Backend, chunk: slice) -> list[Array]:
        own, most = on_device[chunk, :], max(rate[chunk].tolist()) * horizon
        chances, jumps = xp.take(rates[chunk, :], slots, axis=1) * scales / own, own * dates
        # Chernoff's bounds put less than exp(-digits) of a Poisson law beyond either end.
        spread = xp.sqrt(2 * digits * jumps)
        first, terms = xp.floor(xp.maximum(jumps - spread, 0.0)), jumps + spread + digits / 3
        longest = math.ceil(most + math.sqrt(2 * digits * most) + digits / 3)
        chain = layout.moves, factors, chances, initial[chunk, :]
        law = uniformize_grid(backend, *chain, jumps, first, terms, longest, joint)
        return [law, 4 * neglected + _STEP_ROUNDING * terms]

    shown = phases if joint else 1
    flows = 3 * len(layout.moves) if backend.form == "portable" else 0
    working = 8 * cells * (4 * phases + flows + (3 * times.size + 16) * shown)
    shapes = [(times.size, shown, cells), (times.size,)]
    law, error = map_chunks(backend, task, rows, shapes, working)
    return law, error


def regime_law(
    backend: Backend,
    chain: LevelChain,
    sizes: Shape,
    levels: Shape,
    times: np.ndarray,
    tolerance: float,
    joint: bool = False,
) -> tuple[Array, Array]:
    """Return the law of the groups' levels when a common regime sets their intensities.

    Parameters
    ----------
    backend : Backend
    chain : LevelChain
        With intensities of shape (rows, groups, regimes).
    sizes, levels : tuple of int
        For each group, as `units` and `levels` of `level_chain.transient_law`.
    times, tolerance, joint
        As there.

    Returns
    -------
    probabilities : array, shape (rows, times, regimes or 1, cells)
    error : array, shape (rows, times)
    """
    xp = backend.xp
    if len(sizes) == 1:
        chain = chain._replace(intensities=chain.intensities[:, 0, :])
        law, error = level_chain.transient_law(
            backend, chain, sizes[0], levels[0], times, tolerance, joint
        )
        return xp.matrix_transpose(law), error
    rows = max(array.shape[0] for array in chain)
    if rows > 1:
        chain = LevelChain(*[spread_rows(backend, array, rows) for array in chain])
    leaving = backend.asarray(sizes) @ chain.intensities - xp.linalg.diagonal(chain.generator)
    fastest = to_numpy(xp.max(leaving, axis=1))
    is_stiff = fastest * max(times.tolist()) > min(_STIFF_JUMPS, most_jumps(tolerance))

    def solve(members: np.ndarray | None) -> tuple[Array, Array]:
        own = chain if members is None else chain.take(backend, members)
        chosen = slice(None) if members is None else members
        if is_stiff[chosen][0]:
            return _by_resolvent(backend, own, sizes, levels, times, tolerance, joint)
        count, regimes = own.initial.shape
        rates = xp.reshape(xp.concat([own.generator, own.intensities], axis=1), (count, -1))
        layout = _regime_layout(regimes, sizes, levels, _links(backend, own.generator))
        return uniformized(
            backend, layout, rates, own.initial, fastest[chosen], times, tolerance, joint
        )

    return solve(None) if rows == 1 else level_chain.by_class(backend, is_stiff, solve)


def lift_chances(
    backend: Backend, chain: LevelChain, times: np.ndarray, tolerance: float
) -> tuple[Array, Array]:
    """Return the chance (rows, times, groups) that a given unit has gone, and its error."""
    xp, chances, errors = backend.xp, [], []
    for group in range(chain.intensities.shape[1]):
        own = chain._replace(intensities=chain.intensities[:, group, :])
        law, error = level_chain.transient_law(backend, own, 1, 2, times, tolerance, joint=False)
        chances.append(law[:, :, 1, 0])
        errors.append(error)
    return xp.stack(chances, axis=2), xp.max(xp.stack(errors), axis=0)


def _links(backend: Backend, generator: Array) -> list[list[int]]:
    """Return the pairs of regimes between which any row switches."""
    if (regimes := generator.shape[1]) <= 3:
        return [[i, j] for i in range(regimes) for j in range(regimes) if i != j]
    return np.argwhere(to_numpy(backend.xp.max(generator, axis=0)) > 0.0).tolist()


def _regime_layout(regimes: int, sizes: Shape, levels: Shape, links: list[list[int]]) -> Layout:
    moves: list[tuple[int, ...]] = [(i, j, 0, 0, i * regimes + j, 1) for i, j in links]
    for group, shift in enumerate(strides(levels)):
        first = (regimes + group) * regimes
        moves += [(i, i, 1 + group, shift, first + i, 1) for i in range(regimes)]
    factors = np.empty((1 + len(sizes), math.prod(levels)))
    factors[0], factors[1:] = 1.0, grids.at_risk(sizes, levels)
    return Layout.of(moves, factors)


def _by_resolvent(
    backend: Backend,
    chain: LevelChain,
    sizes: Shape,
    levels: Shape,
    times: np.ndarray,
    tolerance: float,
    joint: bool,
) -> tuple[Array, Array]:
    cells, regimes = math.prod(levels), chain.initial.shape[1]
    if cells * regimes**2 > _MAX_INVERSE_ENTRIES:
        raise InputError(
            f"rates this high need {cells * regimes**2:,} numbers (combinations of counts × "
            f"regimes²), and the limit is {_MAX_INVERSE_ENTRIES:,}; use fewer regimes or names"
        )
    at_risk = backend.asarray(grids.at_risk(sizes, levels))

    def series(backend: Backend, chain: LevelChain, step: float, weights: Array) -> Array:
        return grid_resolvent_series(backend, *chain, at_risk, levels, step, weights, joint)

    shape = cells, regimes if joint else 1
    words = 3 * regimes * (regimes + len(sizes) + 12)
    route = level_chain.Resolvent(series, sum(levels) + regimes, shape, words)
    law, error = level_chain.by_resolvent(backend, chain, route, times, tolerance)
    return backend.xp.matrix_transpose(law), error
