"""The transient law of a Markov chain that climbs a grid, with an axis for each group of units.

As with one group, a row takes uniformization or, if it is stiff, the series in the resolvent.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from gpuloss.numerics import grids, level_chain
from gpuloss.numerics.level_chain import LevelChain
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.chunking import map_chunks, spread_rows
from gpuloss_backends.errors import InputError
from gpuloss_backends.kernels import grid_resolvent_series, uniformize_grid
from gpuloss_backends.kernels.grid_uniformization import STEP_ROUNDING, Layout
from gpuloss_backends.rows import join_rows, pick_rows, split_rows

MAX_STATES = 2**22
MAX_INVERSE_ENTRIES = 2**27
# From about here on, the resolvent series is the cheaper.
_STIFF_JUMPS = 3000.0
# Making a layout of more cells takes little beside its series, and keeping it takes room.
_MOST_KEPT_CELLS = 2**14


def most_jumps(tolerance: float) -> float:
    """Return the longest uniformization series whose rounding leaves room for `tolerance`."""
    return max(100.0, tolerance / (4 * STEP_ROUNDING))


def uniformized(
    backend: Backend,
    layout: Layout,
    rates: Array,
    initial: Array,
    times: np.ndarray,
    tolerance: float,
    most: float = math.inf,
    joint: bool = False,
) -> tuple[Array, Array]:
    """Run `uniformize_grid`, which describes the arguments, in chunks that fit memory."""
    (rows, phases), cells = initial.shape, layout.factors.shape[1]
    terms = times, tolerance / 20, most, joint
    if rows == 1:
        return uniformize_grid(backend, layout, rates, initial, *terms)

    def task(backend: Backend, chunk: slice) -> tuple[Array, Array]:
        return uniformize_grid(backend, layout, rates[chunk, :], initial[chunk, :], *terms)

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
    if (rows := chain.rows) > 1:
        chain = LevelChain(*[spread_rows(backend, array, rows) for array in chain])
    rates = xp.reshape(xp.concat([chain.generator, chain.intensities], axis=1), (rows, -1))
    make = _kept_layout if math.prod(levels) <= _MOST_KEPT_CELLS else _regime_layout
    layout = make(chain.initial.shape[1], sizes, levels, _links(backend, chain.generator))
    most = min(_STIFF_JUMPS, most_jumps(tolerance))
    law, error = uniformized(backend, layout, rates, chain.initial, times, tolerance, most, joint)
    if float(xp.max(error)) < math.inf:
        return law, error
    stiff, mild = split_rows(backend, error[:, 0] == math.inf)
    rates, initial = pick_rows(backend, [rates, chain.initial], stiff)
    own = by_resolvent(backend, layout, rates, initial, levels, times, tolerance, joint)
    if not mild.size:
        return own
    law, error = join_rows(
        backend, [[mild, *pick_rows(backend, [law, error], mild)], [stiff, *own]]
    )
    return law, error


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


def _links(backend: Backend, generator: Array) -> tuple[int, ...]:
    """Return the flat positions of the switches that any row makes, or of all among few regimes."""
    if (regimes := generator.shape[1]) <= 3:
        return tuple(range(regimes * regimes))
    return tuple(np.flatnonzero(to_numpy(backend.xp.max(generator, axis=0)) > 0.0).tolist())


def _regime_layout(regimes: int, sizes: Shape, levels: Shape, links: tuple[int, ...]) -> Layout:
    switches = (link for link in links if link % (regimes + 1))
    moves: list[tuple[int, ...]] = [(*divmod(link, regimes), 0, 0, link, 1) for link in switches]
    for group, shift in enumerate(grids.strides(levels)):
        first = (regimes + group) * regimes
        moves += [(i, i, 1 + group, shift, first + i, 1) for i in range(regimes)]
    factors = np.empty((1 + len(sizes), math.prod(levels)))
    factors[0], factors[1:] = 1.0, grids.at_risk(sizes, levels)
    return Layout.of(moves, factors)


# A layout holds no rate, so it serves the next call of a calibration or a sweep.
_kept_layout = functools.lru_cache(maxsize=16)(_regime_layout)


def by_resolvent(
    backend: Backend,
    layout: Layout,
    rates: Array,
    initial: Array,
    levels: Shape,
    times: np.ndarray,
    tolerance: float,
    joint: bool = False,
) -> tuple[Array, Array]:
    """Return what `uniformized` does, at a cost that does not depend on the rates."""
    cells, phases = math.prod(levels), initial.shape[1]
    if cells * phases**2 > MAX_INVERSE_ENTRIES:
        raise InputError(
            f"rates this high need {cells * phases**2:,} numbers (combinations of counts × "
            f"regimes²), and the limit is {MAX_INVERSE_ENTRIES:,}; use fewer regimes or names"
        )

    def series(backend: Backend, chain: Sequence[Array], step: float, weights: Array) -> Array:
        return grid_resolvent_series(backend, layout, *chain, levels, step, weights, joint)

    shape = cells, phases if joint else 1
    words = 4 * phases * (phases + 2 * len(levels) + 9)
    route = level_chain.Resolvent(series, sum(levels) + phases, shape, words)
    law, error = level_chain.by_resolvent(backend, [rates, initial], route, times, tolerance)
    return backend.xp.matrix_transpose(law), error
