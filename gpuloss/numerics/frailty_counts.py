"""The law of a sum of binomials whose exposures are one subordinator, read at several clocks.

Given Λ, class j has Binomial(size_j, 1 − exp(−loading_j Λ(clock_j) − drift_j)) events. With the
classes in the order of their clocks, the law of the count of the later ones is a function of Λ at
the present clock. Each step back averages it over one increment of Λ, and adds one class.
One class or two need no such function, and go to a kernel of their own.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from gpuloss.numerics.binomial_table import BinomialTable
from gpuloss.numerics.compound_fft import fast_length
from gpuloss.numerics.exposure_grid import Grid, Shifts, spacing
from gpuloss.numerics.increments import Increments, quadrature
from gpuloss.numerics.small_products import product
from gpuloss.numerics.subordinators import Subordinator
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import map_chunks
from gpuloss_backends.errors import AccuracyError
from gpuloss_backends.kernels.frailty_pair import antidiagonal_sums, frailty_pair

MAX_NODES = 2000

# A pair takes memory as the square of a class's counts, and the portable form work as their cube.
_WIDEST_COMPILED, _WIDEST_PORTABLE = 2048, 512
# Up to this many counts, the compiled form's own tables are too small to budget.
_NARROW = 256
# No trial escapes this exposure, to rounding.
_FULL = 42.0
# Shares of the tolerance.
_GRID_SHARE, _BASIS_SHARE = 0.7, 0.03
_NOTHING = 1e-45
_SHIFTED_ADDS = 6
# Less work than this is over in a few milliseconds, mostly spent where threads cannot help.
_THREAD_WORTHY_BYTES = 2**24


class Cases(NamedTuple):
    """Independent problems: (cases, classes) for the first three fields, (cases, 1) for `eta`."""

    activity: Array
    loadings: Array
    drifts: Array
    eta: Array


def case_bytes(backend: Backend, sizes: Sequence[int], levels: int, tolerance: float) -> int:
    """Return the working memory of one case, with the usual number of nodes."""
    trials, classes = sum(sizes), len(sizes)
    if _is_small_pair(backend, sizes, levels):
        return _pair_bytes(backend, sizes, levels, 80 + 6 * math.isqrt(trials))
    step = spacing(trials, _last_term(trials, tolerance / classes))
    return _grid_bytes(math.ceil(1.7 / step), classes, levels)


def _pair_bytes(backend: Backend, sizes: Sequence[int], levels: int, points: int) -> int:
    width = min(max(sizes) + 1, levels)
    tables = int(width > _NARROW) if backend.form == "compiled" else 3
    paired = len(sizes) - 1
    return 8 * (
        6 * len(sizes) * points + 4 * levels + tables * width * (2 * points + paired * width)
    )


def _grid_bytes(nodes: int, classes: int, levels: int) -> int:
    matrices = (classes > 1) * (nodes + levels) + (classes > 2) * 5 * levels
    return 8 * (nodes * (2 * levels + matrices) + classes * (nodes + 2000))


def count_law(
    backend: Backend,
    kind: Callable[[Backend, Array], Subordinator],
    sizes: Sequence[int],
    cases: Cases,
    levels: int,
    tolerance: float,
    complete: bool = False,
) -> tuple[Array, Array]:
    """Return the first probabilities of the count, and their error.

    Parameters
    ----------
    backend : Backend
    kind : callable
        The family of the subordinator.
    sizes : sequence of int
        Of each class.
    cases : Cases
    levels : int
        At most ``sum(sizes) + 1``. The probability of higher counts is left out.
    tolerance : float
    complete : bool
        Whether to return only the probability that every trial has its event; `levels` is 1.

    Returns
    -------
    law : array, shape (cases, levels)
    error : array, shape (cases,)
    """
    xp, trials = backend.xp, max(1, sum(sizes))
    unit = xp.maximum(xp.max(cases.loadings, axis=1, keepdims=True), 1e-50)
    cases = cases._replace(loadings=cases.loadings / unit)
    weakest = xp.min(xp.where(cases.loadings > 0.0, cases.loadings, 1.0))
    family = kind(backend, cases.eta[:, :, None])

    def increments(activity: Array) -> Increments:
        return Increments(family, xp.maximum(activity, 1e-100)[:, :, None], unit[:, :, None])

    if _is_small_pair(backend, sizes, needed := sum(sizes) + 1 if complete else levels):
        law, error = _of_pair(backend, increments, sizes, cases, needed, weakest)
        law = law[:, needed - levels :]
    else:
        law, error = _on_grid(
            backend, increments, sizes, cases, levels, weakest, tolerance, complete
        )
    # Rounding and interpolation can leave a probability that is all but zero a little below it.
    kept = xp.where(law > _NOTHING, law, 0.0)
    return kept, error + xp.sum(kept - law, axis=1) + 4e-16 * (trials + 8 * len(sizes))


def _is_small_pair(backend: Backend, sizes: Sequence[int], levels: int) -> bool:
    widest = _WIDEST_COMPILED if backend.form == "compiled" else _WIDEST_PORTABLE
    return len(sizes) <= 2 and min(max(sizes) + 1, levels) <= widest


def _of_pair(
    backend: Backend,
    increments: Callable[[Array], Increments],
    sizes: Sequence[int],
    cases: Cases,
    levels: int,
    weakest: Array,
) -> tuple[Array, Array]:
    """Return the law of one class or two, which need no grid, and its error."""
    xp, (steps, loadings, drifts, _) = backend.xp, cases
    pair = sizes[0], sum(sizes[1:])
    if not min(pair):
        lone = int(pair[1] > 0)
        steps, early = steps[:, lone : lone + 1], backend.full(steps.shape[:1], float(lone))
        loadings, drifts = (xp.concat([a[:, :1], a[:, -1:]], axis=1) for a in (loadings, drifts))
    else:
        one, other = steps[:, :1], steps[:, 1:]
        steps = xp.concat([xp.minimum(one, other), xp.abs(other - one)], axis=1)
        early = xp.where(other < one, 1.0, 0.0 * one)[:, 0]
    end = _FULL / max(float(weakest), 1e-100)
    nodes, masses, error = quadrature(backend, increments(steps), max(1, sum(sizes)), end)

    def task(backend: Backend, chunk: slice) -> list[Array]:
        own = [array[chunk, ...] for array in (early, loadings, drifts)]
        z = nodes if nodes.shape[0] == 1 else nodes[chunk, ...]
        return [frailty_pair(backend, pair, levels, *own, z, masses[chunk, ...])]

    size = _pair_bytes(backend, sizes, levels, masses.shape[2])
    return map_chunks(backend, task, steps.shape[0], [(levels,)], size)[0], error


def _on_grid(
    backend: Backend,
    increments: Callable[[Array], Increments],
    sizes: Sequence[int],
    cases: Cases,
    levels: int,
    weakest: Array,
    tolerance: float,
    complete: bool,
) -> tuple[Array, Array]:
    """Return the law of any number of classes, and its error."""
    xp, trials = backend.xp, max(1, sum(sizes))
    order = xp.argsort(cases.activity, axis=1, stable=True)
    clocks, loadings, drifts = (xp.take_along_axis(a, order, axis=1) for a in cases[:3])
    steps = xp.concat([clocks[:, :1], clocks[:, 1:] - clocks[:, :-1]], axis=1)

    whole = increments(clocks[:, -1:])
    reached = xp.max(xp.log(whole.mean()) + whole.family.span(whole.activity)[1])
    members = xp.take_along_axis(0.0 * clocks + backend.asarray(sizes), order, axis=1)
    gain = _gain(backend, whole, trials, len(sizes))
    extremes = xp.stack([reached, weakest, xp.max(gain)])
    summary = to_numpy(xp.concat([extremes, xp.max(members, axis=0)])).tolist()
    # Sharp laws get more room, since their other errors grow too.
    last_term = _last_term(trials, _GRID_SHARE * tolerance / summary[2] / min(1 + summary[2], 4))
    grid = _grid(trials, last_term, *summary[:2])
    widths = [min(int(size) + 1, levels) for size in summary[3:]]

    size = _grid_bytes(grid.size, len(sizes), levels)
    if backend.threads > 1 and size * steps.shape[0] < _THREAD_WORTHY_BYTES:
        backend = replace(backend, threads=1)

    rule = quadrature(backend, increments(steps), trials, float(grid.nodes[-1]))
    weights = grid.weights(backend, rule)
    shifts = Shifts(backend, grid, weights[:, 1:, :], _BASIS_SHARE * tolerance / len(sizes))
    chain = _Chain(
        backend, grid, BinomialTable(backend, sizes, max(widths)), widths, levels, complete
    )

    def task(_: Backend, chunk: slice) -> list[Array]:
        own = (array[chunk, ...] for array in (order, loadings, drifts, weights[:, :1, :]))
        return [chain.run(functools.partial(shifts.matrices, chunk), *own)]

    law = map_chunks(backend, task, steps.shape[0], [(levels,)], size)[0]
    return law, gain * last_term + rule.error + shifts.error


def _gain(backend: Backend, laws: Increments, trials: int, classes: int) -> Array:
    """Return the error of a probability, in units of the last cosine term that the grid keeps.

    Interpolation errs with alternating signs, which a broad law averages out and a sharp one does
    not. The constants are an envelope of the errors measured against much finer grids.
    """
    width = backend.xp.sqrt(laws.family.sharpness(laws.activity)[:, 0, 0])
    return backend.xp.minimum(0.3 + 0.35 * width, 5.0 * math.sqrt(trials)) * max(1.0, classes / 2)


def _last_term(trials: int, wanted: float) -> float:
    """Round down to a power of two, so that like problems share a step; rounding sets a floor."""
    return max(2.0 ** math.floor(math.log2(wanted)), 3e-15 * math.sqrt(trials))


def _grid(trials: int, last_term: float, log_reached: float, weakest: float) -> Grid:
    step, full = spacing(trials, last_term), math.log(10 * trials / last_term)
    grid = Grid.covering(step, max(weakest, 1e-100), full, math.exp(log_reached))
    if grid.size > MAX_NODES:
        raise AccuracyError(
            f"the loadings differ by a factor of {1 / weakest:.3g}, which needs {grid.size:,} "
            f"nodes where the limit is {MAX_NODES:,}; set the smallest loading to 0, or raise eta "
            "or the tolerance"
        )
    return grid


class _Chain(NamedTuple):
    backend: Backend
    grid: Grid
    table: BinomialTable
    widths: list[int]
    levels: int
    complete: bool

    def run(
        self,
        shifts: Callable[[int], Array],
        order: Array,
        loadings: Array,
        drifts: Array,
        weights: Array,
    ) -> Array:
        """Return the law, from arrays whose second axis is in the clocks' order."""
        backend, grid, xp = self.backend, self.grid, self.backend.xp
        z = backend.asarray(grid.nodes)

        def binomials(stage: int) -> Array:
            own = order[:, stage], loadings[:, stage, None] * z + drifts[:, stage, None]
            laws = (
                self.table.full(*own)
                if self.complete
                else self.table.laws(*own, self.widths[stage])
            )
            return laws * backend.asarray(grid.taper()[:, None]) if grid.tapered else laws

        stages = len(self.widths)
        later = binomials(stages - 1)
        if stages == 1:
            return (weights @ later)[:, 0, :]
        for stage in range(stages - 2, 0, -1):
            later = product(backend, shifts(stage), later)
            later = self._convolved(binomials(stage), later)
        # The first class needs no convolution at each node: one product gives the joint law.
        first = xp.matrix_transpose(binomials(0)) * weights
        if first.shape[1] < later.shape[2]:
            first = product(backend, first, shifts(0))
        else:
            later = product(backend, shifts(0), later)
        return antidiagonal_sums(backend, product(backend, first, later))[:, : self.levels]

    def _convolved(self, one: Array, other: Array) -> Array:
        """Return the law of the sum of two counts, along the last axis."""
        xp = self.backend.xp
        length = one.shape[2] + other.shape[2] - 1
        if one.shape[2] <= _SHIFTED_ADDS:
            total = self.backend.full((*one.shape[:2], length), 0.0)
            for count in range(one.shape[2]):
                total[:, :, count : count + other.shape[2]] += one[:, :, count, None] * other
        else:
            size = fast_length(length)
            total = xp.fft.irfft(xp.fft.rfft(one, n=size) * xp.fft.rfft(other, n=size), n=size)
        return total[:, :, : min(length, self.levels)]
