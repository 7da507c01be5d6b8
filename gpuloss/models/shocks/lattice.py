"""The loss direction on an FFT lattice, for severities with atoms or kinks."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuloss.distribution import ON_LATTICE
from gpuloss.laws.combined import Layer
from gpuloss.laws.discrete import Empirical, SeverityTable
from gpuloss.laws.from_scipy import Tabulated
from gpuloss.laws.severity import Severity, between
from gpuloss.laws.transforms import unmixed
from gpuloss.models.compound_grid import discretised
from gpuloss.models.shocks.axes import Intervals, Shocks, Stage, positive_chance
from gpuloss.models.shocks.process import ShockProcess
from gpuloss.numerics.common_unit import common_unit
from gpuloss.numerics.laguerre.sampling import complex_array
from gpuloss_backends.backend import Array, Backend

_MOST_EXACT_POINTS = 2**16
# Several hundred claims of at most this many units fit the exact lattice.
_FEW_UNITS = 200
_SPAN = 16.0
# What wraps around is exp(-tilt * padding), and rounding is magnified by exp(tilt).
_EXACT_TILT, _ROUGH_TILT = (6.6, 4), (9.5, 2)
# The chance of one claim is the slope at 0 of the generating function of their number.
_NUDGE = 1e-3
# An interval narrower than this share of its end is taken for its middle.
_NARROW = 1e-7


class Lattice(NamedTuple):
    """A number of which all atoms are multiples, or 0; and whether there is nothing but atoms."""

    unit: float = 0.0
    exact: bool = False

    def holds(self, top: float) -> bool:
        """Return whether the law up to `top` is computed on the unit itself."""
        return self.exact and top < (_MOST_EXACT_POINTS - 4) * self.unit


def own_lattice(backend: Backend, process: ShockProcess) -> Lattice | None:
    """Return the lattice that a flat process needs, or None if its severities are continuous."""
    if process.step is not None:
        return Lattice(process.step, True)
    laws = process._distinct_severities()
    if not (atoms := [a for law in laws if (a := law._atoms(backend)) is not None]):
        return None
    values = backend.xp.concat([backend.xp.reshape(a.values, (1, -1)) for a in atoms], axis=1)
    only_atoms = all(law._continuous(backend) is None for law in laws)
    if not bool(backend.xp.any(values > 0.0)):  # claims of nothing only thin the others out
        return Lattice(1.0, True) if only_atoms else None
    unit = float(common_unit(backend, values)[0])
    return Lattice(unit, unit > 0 and only_atoms)


def is_rough(process: ShockProcess) -> bool:
    """Return whether the severities suit neither a series nor a short exact lattice."""
    if process.step is not None:
        return False
    laws = [part for law in process._distinct_severities() for part in unmixed(law)]
    tables = [values for law in laws if (values := _listed(law)) is not None]
    if len(tables) < len(laws):
        return not all(map(_is_smooth, laws))
    values = np.concatenate(tables)
    return bool(values.max() > _FEW_UNITS * common_unit(Backend(), values[None, :])[0])


def _is_smooth(law: Severity) -> bool:
    if isinstance(law, Layer):
        return law.limit is None and all(map(_is_smooth, unmixed(law.severity)))
    if isinstance(law, Tabulated):  # a kink is where the support starts or ends abruptly
        x = np.array([[0.99, 1.01, 0.99]]) * law.breaks[[1, 1, -1]]
        before, after, last = law._sf(Backend(), x)[0]
        return not (last > 1e-12 or (before > 1 - 1e-14 and after < 1 - 1e-11))
    return (values := _listed(law)) is None or not values.any()


def _listed(law: Severity) -> np.ndarray | None:
    if isinstance(law, SeverityTable):
        return law.values
    return law.sample if isinstance(law, Empirical) else None


def stages(
    backend: Backend, intervals: Intervals, points: int, lattice: Lattice
) -> Iterator[Stage]:
    """Yield a stage for each window. Off the exact lattice, a coarser one shows the error."""
    for window in intervals.windows(_SPAN, intervals.ends.size):
        top, unit = float(window.ends[-1]), lattice.unit or 1.0
        if lattice.holds(top):
            grid = _Grid(backend, unit, top, _EXACT_TILT)
            yield Stage(grid.nodes, functools.partial(_exact_shocks, grid, window))
            continue
        step = unit * 2.0 ** math.ceil(math.log2(top / (points - 8) / unit))
        grids = [_Grid(backend, h, top, _ROUGH_TILT) for h in (step, 2 * step)]
        shocks = functools.partial(_rough_shocks, grids, window, lattice)
        yield Stage(sum(grid.nodes for grid in grids), shocks)


class _Grid:
    """A tilted lattice, on which the survival function is one inverse FFT."""

    def __init__(self, backend: Backend, step: float, top: float, tilt: tuple[float, int]) -> None:
        self.backend, self.step = backend, step
        needed = max(int(top / step) + 4, 16)
        granule = 2 ** (needed.bit_length() - 3)  # so the length has only small prime factors
        self.points = -(-needed // granule) * granule
        self.tilt, padding = tilt
        self.length, self.wrapped = padding * self.points, math.exp(-self.tilt * padding)
        self.nodes = self.length // 2 + 1
        self.damping = backend.xp.exp(backend.arange(0, self.points) * (-self.tilt / self.points))

    def tails(self, law: Severity, keep_variance: bool) -> Array:
        """Return the chance that a claim passes each point: (rows or 1, points)."""
        backend, xp, step = self.backend, self.backend.xp, self.step
        tails = discretised(backend, law, "mean-preserving", backend.asarray([step]), self.points)
        if not keep_variance:
            return tails
        # Sharing a claim between two points adds variance, which hundreds of claims would pile
        # up. Second differences take out again what each cell added.
        cells = backend.arange(0, self.points + 1)[None, :]
        head, tail = law._split_moment(backend, cells * step, 2)
        squares = between(backend, (head[:, :-1], tail[:, :-1]), (head[:, 1:], tail[:, 1:]))
        added = (2.0 * cells[:, :-1] + 1.0) * tails - squares / step / step
        added = xp.concat([2.0 * added[:, :1], added[:, 1:], added[:, -1:]], axis=1)
        moved = 0.25 * (added[:, :-1] + added[:, 1:])
        return tails + moved - xp.concat([0.0 * moved[:, :1], moved[:, :-1]], axis=1)

    def transforms(self, tails: Array) -> tuple[Array, Array]:
        """Return the cost and the reward of one claim a year."""
        rewards = self.backend.xp.fft.rfft(tails * self.damping, n=self.length, axis=1)
        logarithms = -self.tilt / self.points - 2j * math.pi / self.length * np.arange(self.nodes)
        return complex_array(self.backend, -np.expm1(logarithms)) * rewards, rewards

    def survival(self, solutions: Array) -> Array:
        above = self.backend.xp.fft.irfft(solutions, n=self.length, axis=2)
        return above[:, :, : self.points] / self.damping

    def averages(self, above: Array, window: Intervals, sloped: bool) -> tuple[Array, Array]:
        """Return averages over the intervals, and how much the table bends at the narrow ones."""
        backend, xp = self.backend, self.backend.xp
        low, high = (
            x / self.step * (1 + ON_LATTICE * (window.starts == window.ends)) for x in window
        )

        def at(table: Array, cells: np.ndarray) -> Array:
            return xp.take(table, backend.indices(np.maximum(cells, 0)), axis=2)

        first, last = low.astype(np.int64), high.astype(np.int64)
        value = at(above, last)
        before, after = value - at(above, last - 1), at(above, last + 1) - value
        bend = xp.abs(after - before) * backend.asarray(first == last)
        if sloped:
            # The gentler of two slopes is right for a density, and ignores an atom next door.
            slope = xp.where(xp.abs(before) < xp.abs(after), before, after)
            value = value + slope * backend.asarray((low + high) / 2 - last - 0.5)
        if (first == last).all():
            return value, bend
        areas = xp.cumulative_sum(above, axis=2, include_initial=True)
        area = at(areas, last) - at(areas, np.minimum(first + 1, last))
        area += at(above, first) * backend.asarray(first + 1 - low)
        area += at(above, last) * backend.asarray(high - last)
        spread = area / backend.asarray(np.where(first < last, high - low, 1.0))
        return xp.where(backend.asarray(last - first) > 0.0, spread, value), bend


def _exact_shocks(grid: _Grid, window: Intervals, process: ShockProcess) -> Shocks:
    by_law = [grid.transforms(grid.tails(law, False)) for law in process._distinct_severities()]
    costs, rewards = (process._by_state(side) for side in zip(*by_law, strict=True))

    def finish(solutions: Array) -> tuple[Array, Array]:
        values, _ = grid.averages(grid.survival(solutions), window, sloped=False)
        return values, 2 * grid.wrapped * values

    return Shocks(costs, rewards, finish)


def _rough_shocks(
    grids: list[_Grid], window: Intervals, lattice: Lattice, process: ShockProcess
) -> Shocks:
    """Paths with one claim make the largest jumps, so they are taken from the severity itself.

    With a `step`, the law that is wanted is a rounded one, and neither correction applies.
    """
    backend, laws, own = grids[0].backend, process._distinct_severities(), process.step is None
    xp, kinds = backend.xp, len(laws)
    tails = [[grid.tails(law, own) for law in laws] for grid in grids]
    nudges = _NUDGE * np.hstack([np.eye(kinds), -np.eye(kinds)])
    by_law = []
    for k, law in enumerate(laws):
        nudged = positive_chance(backend, law) + complex_array(backend, nudges[k])
        sides = zip(*(g.transforms(t[k]) for g, t in zip(grids, tails, strict=True)), strict=True)
        by_law.append([xp.concat([*side, nudged], axis=1) for side in sides])
    costs, rewards = (process._by_state(side) for side in zip(*by_law, strict=True))

    def stacked(parts: list[Array]) -> Array:
        return xp.stack(xp.broadcast_arrays(*parts), axis=1)

    alone = stacked([_claim_averages(backend, law, window) for law in laws])
    if lattice.exact:  # between two multiples of the unit, the smoothed law is right in the middle
        middles = (np.floor(window.ends / lattice.unit * (1 + ON_LATTICE)) + 0.5) * lattice.unit
        window = Intervals(*(np.where(window.starts == window.ends, middles, x) for x in window))

    def finish(solutions: Array) -> tuple[Array, Array]:
        nudged = xp.real(solutions[:, :, -2 * kinds :])
        single = (nudged[:, :, :kinds] - nudged[:, :, kinds:]) * (own / (2 * _NUDGE))
        found, start = [], 0
        for grid, rounded in zip(grids, tails, strict=True):
            above = grid.survival(solutions[:, :, start : start + grid.nodes])
            found.append(grid.averages(above - single @ stacked(rounded), window, sloped=True))
            start += grid.nodes
        (fine, bend), (coarse, _) = found
        error = 2.0 * (grids[0].wrapped + xp.abs(fine - coarse))
        # Both lattices may halve an atom that lies between their points.
        return fine + single @ alone, error if grids[0].step <= lattice.unit else error + bend

    return Shocks(costs, rewards, finish)


def _claim_averages(backend: Backend, law: Severity, window: Intervals) -> Array:
    """Return the averages of one claim's survival function: (rows or 1, intervals)."""
    starts, ends = (x[None, :] for x in window)
    middles = law._sf(backend, backend.asarray((starts + ends) * (0.5 + ON_LATTICE / 2)))
    if not (wide := ends - starts > _NARROW * ends).any():
        return middles
    low, high = (law._split_moment(backend, backend.asarray(x), 1) for x in (starts, ends))
    spread = between(backend, low, high) / backend.asarray(np.where(wide, ends - starts, 1.0))
    return backend.xp.where(backend.asarray(wide) > 0.0, spread, middles)
