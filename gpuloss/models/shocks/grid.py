"""The grid of samples in time and loss, refined along each axis until a row's error is small.

One grid serves all times and all losses of a window: its samples are multiplied by a matrix on
each side, which takes the FFT to Laguerre coefficients and sums the series in one step.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gpuloss.batch import chunk_rows, take_rows
from gpuloss.laws.continuous import Gamma
from gpuloss.laws.severity import Severity
from gpuloss.laws.transforms import has_transform, ingredients, unmixed
from gpuloss.models.shocks import axes, lattice
from gpuloss.models.shocks.axes import Intervals, Stage
from gpuloss.models.shocks.process import ShockProcess
from gpuloss.models.shocks.refinement import Attempt, Ladder, Level, refine
from gpuloss.numerics.laguerre import rules
from gpuloss.numerics.laguerre.sampling import complex_array
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.rows import row_numbers

_PLAIN_ORDERS = (40, 64, 96, 144, 216)
_LATTICE_POINTS = (2**10, 2**12, 2**14)
_LONGEST_QUADRATURE = 2048
# Down to this error, ways that converge like a power are quicker than a long tapered series.
_LOOSE = 1e-8
# The points of an inexact lattice times the order in time.
_MOST_LATTICE_WORK = 2**20
_LONGEST_IN_TIME = 4096
# The density is a derivative, so it has fewer digits than the probabilities.
_DENSITY_SLACK = 1e-3
_CACHED_SAMPLES = 2**13
# Complex numbers held between the two axes: for some rows on a CPU, and for one row.
_CACHED_SOLUTIONS, _MOST_SOLUTIONS = 2**17, 2**22


def _series_levels(laws: Sequence[Severity], most: int, target: float) -> list[Level]:
    """Plain series can't converge without a transform, and do so slowly with a gamma law."""
    has_power = any(isinstance(part, Gamma) for law in laws for part in unmixed(law))
    plain: Sequence[int] = _PLAIN_ORDERS if all(map(has_transform, laws)) else ()
    if has_power:
        plain = plain[:1] if target < _LOOSE else plain[:3:2]
    tapered = (order for order in rules.TAPERED_ORDERS if order <= most)
    return [*(Level("plain", n) for n in plain), *(Level("tapered", n) for n in tapered)]


def _ripple(backend: Backend, laws: Sequence[Severity], ends: np.ndarray, cycle: int) -> Array:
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
    return frequency


def survival_averages(
    backend: Backend,
    process: ShockProcess,
    times: np.ndarray,
    intervals: Intervals,
    target: float,
    purpose: str = "probability",
) -> list[Array]:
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

    ladder = Ladder(backend, levels, lambda: _ripple(backend, laws, intervals.ends, 1))
    return _refined(backend, process, times, ladder, stages, target, purpose)


def single_stage(
    backend: Backend, process: ShockProcess, times: np.ndarray, stage: Stage, target: float
) -> list[Array]:
    """Do as `survival_averages` for a stage that has no error of its own."""
    ladder = Ladder(backend, [Level("plain", 0)], lambda: backend.full((1,), 0.0))
    return _refined(backend, process, times, ladder, lambda _: [stage], target)


def _refined(
    backend: Backend,
    process: ShockProcess,
    times: np.ndarray,
    in_loss: Ladder,
    stages: Callable[[Level], Iterable[Stage]],
    target: float,
    purpose: str = "probability",
) -> list[Array]:
    dwells, count = [law for *_, law in process._dwell_laws()], chunk_rows(process)
    in_time = Ladder(
        backend,
        _series_levels(dwells, _LONGEST_IN_TIME, target),
        lambda: _ripple(backend, dwells, times, process.states),
    )

    links = process._links(backend)

    def attempt(rows: Array, of_time: Level, of_loss: Level) -> Attempt:
        own = process if rows.size == count else take_rows(backend, process, rows)
        of_loss, finest = (_affordable(level, of_time) for level in (of_loss, in_loss.levels[-1]))
        found = _on_grid(backend, own, links, times, of_time, stages(of_loss), purpose)
        return Attempt(*found, at_limit=of_loss == finest)

    return refine(backend, count, (in_time, in_loss), attempt, target)


def _affordable(in_loss: Level, in_time: Level) -> Level:
    if in_loss.kind != "lattice":
        return in_loss
    most = 2 ** int(math.log2(_MOST_LATTICE_WORK / in_time.size))
    return Level("lattice", min(in_loss.size, max(most, _LATTICE_POINTS[0])))


def _on_grid(
    backend: Backend,
    process: ShockProcess,
    links: list[list[int]],
    times: np.ndarray,
    in_time: Level,
    stages: Iterable[Stage],
    purpose: str,
) -> tuple[Array, Array]:
    """Return results (rows, times, results), and each axis's error (rows, 2)."""
    xp, count, tapered = backend.xp, chunk_rows(process), in_time.kind == "tapered"
    span = rules.TAPERED_SPAN if tapered else rules.PLAIN_SPAN
    columns, errors = [], backend.full((count, 2), 0.0)
    for stage in stages:
        most = max(8, min(256, _MOST_SOLUTIONS // (2 * stage.nodes)))
        windows = [w.ends for w in Intervals(times, times).windows(span, most)]
        widest = max(2 * ends.size + 4 for ends in windows)
        held = _CACHED_SOLUTIONS if backend.form == "compiled" else backend.memory // 64
        size, blocks = max(1, held // (stage.nodes * widest)), []
        for start in range(0, count, size):
            rows = row_numbers(backend, start, min(start + size, count))
            own = process if rows.size == count else take_rows(backend, process, rows)
            found = _on_windows(backend, own, links, windows, in_time, stage)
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
    return xp.concat(columns, axis=2), errors


def _on_windows(
    backend: Backend,
    process: ShockProcess,
    links: list[list[int]],
    windows: list[np.ndarray],
    in_time: Level,
    stage: Stage,
) -> tuple[Array, Array]:
    xp, (costs, rewards, finish, misfit) = backend.xp, stage.shocks(process)
    if backend.form == "compiled":
        samples = min(_CACHED_SAMPLES, 2**23 // process.states**2)
    else:
        samples = backend.memory // _sample_bytes(process.states)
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
                backend, links, s, *([a[:, part] for a in side] for side in (costs, rewards))
            )
            summed = xp.reshape(solved, (-1, in_time.size)) @ weights
            strips.append(xp.reshape(summed, (*solved.shape[:2], -1)))
        results, probes = finish(xp.matrix_transpose(xp.concat(strips, axis=1)))
        both = results[:, rule.results :, :], probes[:, : rule.results, :]
        in_each = [xp.max(xp.abs(part), axis=(1, 2)) for part in both]
        if misfit is not None:
            in_each[1] = in_each[1] + misfit * xp.max(process.intensities, axis=1) * top
        errors = xp.maximum(errors, xp.stack(xp.broadcast_arrays(*in_each), axis=1))
        values.append(results[:, : rule.results, :])
    return xp.concat(values, axis=1), errors


def row_bytes(states: int, times: int, points: int) -> int:
    """Return the working memory to allow for one row; larger grids are cut up further."""
    return _PLAIN_ORDERS[0] ** 2 // 2 * _sample_bytes(states) + 64 * times * points


def _sample_bytes(states: int) -> int:
    return 16 * (states**2 + 12)
