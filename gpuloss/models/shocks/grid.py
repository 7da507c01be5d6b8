"""The grid of samples in time and loss, refined along each axis until a row's error is small.

One grid serves all times and all losses of a window: its samples are multiplied by a matrix on
each side, which takes the FFT to Laguerre coefficients and sums the series in one step.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpuloss.batch import chunk_rows, take_rows
from gpuloss.laws.continuous import Gamma
from gpuloss.laws.severity import Severity
from gpuloss.laws.transforms import has_transform, ingredients, unmixed
from gpuloss.models.shocks import axes, lattice
from gpuloss.models.shocks.axes import Intervals, Stage
from gpuloss.models.shocks.process import ShockProcess
from gpuloss.numerics.laguerre import rules
from gpuloss.numerics.laguerre.sampling import complex_array
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import merge_rows, spread_rows

_PLAIN_ORDERS = (40, 64, 96, 144, 216)
_LATTICE_POINTS = (2**10, 2**12, 2**14)
_LONGEST_QUADRATURE = 2048
# Down to this error, ways that converge like a power are quicker than a long tapered series.
_LOOSE = 1e-8
# The points of an inexact lattice times the order in time.
_MOST_LATTICE_WORK = 2**20
_LONGEST_IN_TIME = 4096
_ROUNDING = 2e-13
# The density is a derivative, so it has fewer digits than the probabilities.
_DENSITY_SLACK = 1e-3
# An error this small that no longer falls is rounding.
_STALLED = 3e-11
# The error that is assumed where a law is too sharp for the highest order to see it.
_UNRESOLVED = 1e-2
_CACHED_SAMPLES, _DEVICE_SAMPLES = 2**13, 2**18
# Complex numbers held between the two axes, for some rows and for one.
_USUAL_SOLUTIONS, _MOST_SOLUTIONS = 2**17, 2**22


class Level(NamedTuple):
    """A rung of an axis: "plain", "tapered" or "lattice", with its order or points."""

    kind: str
    size: int


class Ladder:
    """The levels of one axis, and how far up each row must go to see its sharpest law."""

    def __init__(
        self, levels: Iterable[Level], frequency: Callable[[], np.ndarray] = lambda: np.zeros(1)
    ) -> None:
        self.levels, self._frequency = list(levels), functools.cache(frequency)

    def is_blind(self, level: int, rows: np.ndarray) -> np.ndarray:
        """Return whether a level filters out an oscillation that a row may have."""
        kind, size = self.levels[level]
        if kind != "tapered":
            return np.zeros(rows.size, dtype=bool)
        needed = self._frequency()
        return needed[rows % needed.size] > rules.highest_frequency(rules.tapered_axis(size))

    def after(self, level: int, rows: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the next level worth trying for each row; the same one at the top."""
        last = len(self.levels) - 1
        far_off = (errors > 1e-4) & (self.levels[level].kind == "plain")
        following = np.minimum(
            level + 1 + far_off * (self.levels[min(level + 1, last)].kind == "plain"), last
        )
        for candidate in range(level + 1, last):
            if (here := following == candidate).any():
                following += here & self.is_blind(candidate, rows)
        return following


def _series_levels(laws: Sequence[Severity], most: int, target: float) -> list[Level]:
    """Plain series can't converge without a transform, and do so slowly with a gamma law."""
    has_power = any(isinstance(part, Gamma) for law in laws for part in unmixed(law))
    plain: Sequence[int] = _PLAIN_ORDERS if all(map(has_transform, laws)) else ()
    if has_power:
        plain = plain[:1] if target < _LOOSE else plain[:3:2]
    tapered = (order for order in rules.TAPERED_ORDERS if order <= most)
    return [*(Level("plain", n) for n in plain), *(Level("tapered", n) for n in tapered)]


def _ripple(backend: Backend, laws: Sequence[Severity], ends: np.ndarray, cycle: int) -> np.ndarray:
    """Return for each row the frequency, in units of a window, that shows any staircase.

    Sums of nearly constant terms cluster at multiples of their mean, until they are so many that
    the clusters overlap. Once two harmonics are resolved, the probes notice the rest.
    """
    xp, frequency = backend.xp, backend.full((1,), 0.0)
    tops = backend.asarray(np.unique(np.minimum(2.0 ** np.ceil(np.log2(ends)) * 2, ends[-1])))
    for law in (part for whole in laws for part in ingredients(whole)):
        mean, square = (xp.minimum(law._moment(backend, k), 1e100**k)[:, None] for k in (1, 2))
        terms = xp.maximum(tops / (rules.TAPERED_SPAN * mean + 1e-200), 1.0)
        alive = 7.0 / xp.sqrt(terms * xp.maximum(square - mean * mean, 1e-200))
        needed = xp.where(
            alive * mean * cycle > 5.0, xp.minimum(alive, 14.0 / (mean + 1e-200)), 0.0
        )
        frequency = xp.maximum(frequency, xp.max(needed * tops, axis=1))
    return to_numpy(frequency)


def survival_averages(
    backend: Backend,
    process: ShockProcess,
    times: np.ndarray,
    intervals: Intervals,
    target: float,
    purpose: str = "probability",
) -> tuple[Array, Array]:
    """Return the averages of P(loss > x) over `intervals`, or the density at their ends.

    `purpose` is "density", "probability", or "money" for averages that will be multiplied by
    their ends: far above the mean loss their error then counts for more.

    `process` is flat, and `times` increase and are positive. The results are
    (rows, times, intervals), and their error (rows,), which is to be below `target`.
    """
    laws, own = process._distinct_severities(), lattice.own_lattice(backend, process)
    density = purpose == "density"
    levels = [] if density else [Level("lattice", points) for points in _LATTICE_POINTS]
    if own is None and (density or target < _LOOSE or not lattice.is_rough(process)):
        most = rules.TAPERED_ORDERS[-1] if all(map(has_transform, laws)) else _LONGEST_QUADRATURE
        levels = _series_levels(laws, most, target) + levels
    elif own is not None and own.holds(intervals.ends[-1]):
        levels = levels[:1]

    def stages(level: Level) -> Iterable[Stage]:
        if level.kind == "lattice":
            return lattice.stages(backend, intervals, level.size, own or lattice.Lattice())
        return axes.laguerre_stages(
            backend, intervals, level.size, level.kind == "tapered", density
        )

    ladder = Ladder(levels, lambda: _ripple(backend, laws, intervals.ends, 1))
    return _refined(backend, process, times, ladder, stages, target, purpose)


def single_stage(
    backend: Backend, process: ShockProcess, times: np.ndarray, stage: Stage, target: float
) -> tuple[Array, Array]:
    """Do as `survival_averages` for a stage that has no error of its own."""
    return _refined(backend, process, times, Ladder([Level("plain", 0)]), lambda _: [stage], target)


def _refined(
    backend: Backend,
    process: ShockProcess,
    times: np.ndarray,
    in_loss: Ladder,
    stages: Callable[[Level], Iterable[Stage]],
    target: float,
    purpose: str = "probability",
) -> tuple[Array, Array]:
    dwells, count = [law for *_, law in process._dwell_laws()], chunk_rows(process)
    in_time = Ladder(
        _series_levels(dwells, _LONGEST_IN_TIME, target),
        lambda: _ripple(backend, dwells, times, process.states),
    )
    ladders = in_time, in_loss
    levels, before = np.zeros((count, 2), dtype=int), np.full((count, 2), np.inf)
    best, pending, parts = np.full(count, np.inf), np.arange(count), []
    while pending.size:
        # The rows that share the lowest pair of levels go together.
        keys = levels[pending] @ (100, 1)
        rows, pending = pending[keys == keys.min()], pending[keys != keys.min()]
        pair = levels[rows[0]].tolist()
        own = process if rows.size == count else take_rows(backend, process, rows)
        level = in_time.levels[pair[0]]
        rungs = [_affordable(rung, level) for rung in in_loss.levels]
        in_turn = stages(rungs[pair[1]])
        values, errors = _on_grid(backend, own, rows.size, times, level, in_turn, purpose)
        for axis, ladder in enumerate(ladders):
            errors[:, axis] += _UNRESOLVED * ladder.is_blind(pair[axis], rows)
        total = errors.sum(axis=1) + _ROUNDING
        if (better := ~(total >= best[rows]) | np.isinf(best[rows])).any():
            index = backend.indices(better.nonzero()[0])
            parts.append((rows[better], backend.xp.take(values, index, axis=0)))
            best[rows[better]] = total[better]
        # An axis waits while the other one's error is far larger.
        worthwhile = (errors > target / 2) & (errors > errors[:, ::-1] / 10)
        tapered = [
            ladder.levels[i].kind == "tapered" for ladder, i in zip(ladders, pair, strict=True)
        ]
        worthwhile &= ~((errors < _STALLED) & (errors > before[rows] / 2) & tapered)
        worthwhile[:, 1] &= rungs[pair[1]] != rungs[-1]
        worthwhile &= (total > target)[:, None] & (errors > _ROUNDING)
        for axis, ladder in enumerate(ladders):
            if (moving := rows[worthwhile[:, axis]]).size:
                before[moving, axis] = errors[worthwhile[:, axis], axis]
                levels[moving, axis] = ladder.after(pair[axis], moving, before[moving, axis])
        pending = np.union1d(pending, rows[(levels[rows] != pair).any(axis=1)])
    return merge_rows(backend, parts), backend.asarray(best)


def _affordable(in_loss: Level, in_time: Level) -> Level:
    if in_loss.kind != "lattice":
        return in_loss
    most = 2 ** int(math.log2(_MOST_LATTICE_WORK / in_time.size))
    return Level("lattice", min(in_loss.size, max(most, _LATTICE_POINTS[0])))


def _on_grid(
    backend: Backend,
    process: ShockProcess,
    count: int,
    times: np.ndarray,
    in_time: Level,
    stages: Iterable[Stage],
    purpose: str,
) -> tuple[Array, np.ndarray]:
    """Return results (rows, times, results), and on the host each axis's error (rows, 2)."""
    xp, tapered = backend.xp, in_time.kind == "tapered"
    span = rules.TAPERED_SPAN if tapered else rules.PLAIN_SPAN
    columns, errors = [], backend.full((count, 2), 0.0)
    for stage in stages:
        most = max(8, min(256, _MOST_SOLUTIONS // (2 * stage.nodes)))
        windows = [w.ends for w in Intervals(times, times).windows(span, most)]
        widest = max(2 * ends.size + 4 for ends in windows)
        size, blocks = max(1, _USUAL_SOLUTIONS // (stage.nodes * widest)), []
        size *= 1 if backend.form == "compiled" else 32
        for start in range(0, count, size):
            rows = np.arange(start, min(start + size, count))
            own = process if rows.size == count else take_rows(backend, process, rows)
            found = _on_windows(backend, own, windows, in_time, stage)
            blocks.append([spread_rows(backend, part, rows.size) for part in found])
        values, error = (xp.concat(list(side), axis=0) for side in zip(*blocks, strict=True))
        columns.append(values)
        if purpose == "density":
            error = error * (_DENSITY_SLACK * stage.top)
        elif purpose == "money":
            rates, infinite = process._moment_rates(backend, 1)
            ample = 20.0 * float(times[-1]) * xp.max(rates, axis=1) + 1e-100
            error = error * xp.where(infinite, 1.0, xp.maximum(stage.top / ample, 1.0))[:, None]
        errors = xp.maximum(errors, error)
    return xp.concat(columns, axis=2), np.array(to_numpy(errors))


def _on_windows(
    backend: Backend, process: ShockProcess, windows: list[np.ndarray], in_time: Level, stage: Stage
) -> tuple[Array, Array]:
    xp, (costs, rewards, finish, misfit) = backend.xp, stage.shocks(process)
    samples = _CACHED_SAMPLES if backend.form == "compiled" else _DEVICE_SAMPLES
    samples = min(samples, 2**23 // process.states**2)
    width = max(1, samples // (in_time.size * chunk_rows(process)))
    values, errors = [], backend.full((1, 2), 0.0)
    for ends in windows:
        top = float(ends[-1])
        rule = rules.rule(in_time.size, in_time.kind == "tapered", ends / top, ends / top, False)
        s = complex_array(backend, rule.nodes / top)
        weights = complex_array(backend, rule.weights / rule.nodes[:, None])
        strips, nodes = [], costs[0].shape[1]
        for start in range(0, nodes, width):
            part = slice(start, min(start + width, nodes))
            solved = process._renewal(
                backend, s, *([a[:, part] for a in side] for side in (costs, rewards))
            )
            summed = xp.reshape(solved, (-1, in_time.size)) @ weights
            strips.append(xp.reshape(summed, (*solved.shape[:2], -1)))
        results, probes = finish(xp.matrix_transpose(xp.concat(strips, axis=1)))
        both = results[:, rule.results :, :], probes[:, : rule.results, :]
        in_each = [xp.max(xp.abs(part), axis=(1, 2)) for part in both]
        if misfit is not None:
            in_each[1] = in_each[1] + misfit * xp.max(process.intensities, axis=1) * top
        errors = xp.maximum(errors, xp.stack(in_each, axis=1))
        values.append(results[:, : rule.results, :])
    return xp.concat(values, axis=1), errors


def row_bytes(states: int, times: int, points: int) -> int:
    """Return the working memory to allow for one row; larger grids are cut up further."""
    return 8 * _PLAIN_ORDERS[0] ** 2 * (states**2 + 12) + 64 * times * points
