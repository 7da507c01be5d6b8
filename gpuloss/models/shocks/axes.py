"""The loss direction of the grid: Laguerre series, or an FFT lattice.

A *stage* says at which costs the renewal equation is needed, and turns its solutions into results.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuloss.distribution import ON_LATTICE
from gpuloss.laws.severity import Severity
from gpuloss.laws.transforms import has_transform, transforms
from gpuloss.models.compound_grid import common_unit, discretised
from gpuloss.models.shocks.process import ShockProcess
from gpuloss.numerics.laguerre import rules
from gpuloss.numerics.laguerre.filon import filon_rule
from gpuloss.numerics.laguerre.sampling import Axis, complex_array
from gpuloss_backends.backend import Array, Backend, to_numpy

MOST_EXACT_POINTS = 2**16
_LATTICE_SPAN = 16.0
# What wraps around is exp(-tilt * padding), and rounding is magnified by exp(tilt).
_EXACT_TILT, _ROUGH_TILT = (6.6, 4), (9.5, 2)
_RESULTS_AT_ONCE = 1024
_CIRCLE = np.exp(1j * math.pi * (np.arange(8) + 0.5) / 8)


class Shocks(NamedTuple):
    """For each state, arrays (rows or 1, nodes); and the error in a claim's survival function."""

    costs: Sequence[Array]
    rewards: Sequence[Array]
    misfit: Array | None = None


class Stage(NamedTuple):
    """Part of the results.

    Attributes
    ----------
    nodes : int
    shocks : callable
        Of a flat process.
    finish : callable
        Takes complex solutions (rows, times, nodes) to the results, and to probes of their error.
    top : float
        The largest loss of its window.
    """

    nodes: int
    shocks: Callable[[ShockProcess], Shocks]
    finish: Callable[[Array], tuple[Array, Array]]
    top: float = 0.0


class Intervals(NamedTuple):
    """Where the survival function is averaged. Ends rise; a start is 0 or over half its end."""

    starts: np.ndarray
    ends: np.ndarray

    def windows(self, span: float, most: int) -> Iterator["Intervals"]:
        """Yield windows, from the lowest up."""
        for part in reversed(list(rules.windows(self.starts, self.ends, span, most))):
            yield Intervals(self.starts[part], self.ends[part])


def _linear(
    backend: Backend, weights: np.ndarray, results: int
) -> Callable[[Array], tuple[Array, Array]]:
    on_device = complex_array(backend, weights)

    def finish(solutions: Array) -> tuple[Array, Array]:
        found = backend.xp.real(solutions @ on_device)
        return found[:, :, :results], found[:, :, results:]

    return finish


def _positive(backend: Backend, law: Severity, step: float | None = None) -> Array:
    """Return the chance that a shock is not 0, (rows or 1, 1), on a lattice if there is a step."""
    if step is None:
        chance = law._sf(backend, backend.full((1, 1), 0.0))
    else:
        chance = discretised(backend, law, "mean-preserving", backend.asarray([step]), 1)
    return backend.xp.astype(chance, backend.xp.complex128)


def any_loss_stage(backend: Backend) -> Stage:
    """Return the stage for P(loss > 0)."""

    def shocks(process: ShockProcess) -> Shocks:
        costs = process._by_state(
            [_positive(backend, law, process.step) for law in process._distinct_severities()]
        )
        return Shocks(costs, costs)

    return Stage(1, shocks, _linear(backend, np.eye(1, 2), 1))


def moment_stage(backend: Backend, rates: Callable[[ShockProcess], Array]) -> Stage:
    """Return the stage for two moments of the integral of `rates`, which must stay below 1/2.

    They are Taylor coefficients of the transform, taken from its values on a circle.
    """

    def shocks(process: ShockProcess) -> Shocks:
        own, circle = rates(process), complex_array(backend, _CIRCLE)
        costs = [own[:, i : i + 1] * circle for i in range(process.states)]
        return Shocks(costs, costs)

    weights = np.column_stack([1 / _CIRCLE, -2 / _CIRCLE**2, 0 * _CIRCLE]) / _CIRCLE.size
    return Stage(_CIRCLE.size, shocks, _linear(backend, weights, 2))


def laguerre_stages(
    backend: Backend, intervals: Intervals, order: int, tapered: bool, density: bool
) -> Iterator[Stage]:
    """Yield a stage for each window; with `density`, for the density and not the survival."""
    span = rules.TAPERED_SPAN if tapered else rules.PLAIN_SPAN
    for starts, ends in intervals.windows(span, _RESULTS_AT_ONCE):
        top = float(ends[-1])
        axis, nodes, weights, results = rules.rule(order, tapered, starts / top, ends / top, True)
        if density:  # its transform is P(loss > 0) less r times that of the survival function
            weights = np.vstack([-nodes[:, None] * weights, weights.sum(axis=0)]) / top
        shocks = functools.partial(_laguerre_shocks, backend, axis, top, density)
        yield Stage(weights.shape[0], shocks, _linear(backend, weights, results), top)


def _laguerre_shocks(
    backend: Backend, axis: Axis, top: float, density: bool, process: ShockProcess
) -> Shocks:
    xp, nodes = backend.xp, complex_array(backend, axis.nodes(half=True)[None, :])
    costs, rewards, misfit = [], [], None
    for law in process._distinct_severities():
        if has_transform(law):
            survival = transforms(backend, law, nodes / top)[1] / top
        else:
            survival, own = _by_quadrature(backend, law, axis, top)
            misfit = own if misfit is None else xp.maximum(misfit, own)
        parts = [nodes * survival, survival]
        if density:
            positive = xp.broadcast_to(_positive(backend, law), (survival.shape[0], 1))
            parts = [xp.concat([part, positive], axis=1) for part in parts]
        costs.append(parts[0])
        rewards.append(parts[1])
    return Shocks(process._by_state(costs), process._by_state(rewards), misfit)


def _by_quadrature(backend: Backend, law: Severity, axis: Axis, top: float) -> tuple[Array, Array]:
    """Return the transform of the survival function in units of `top`, and its misfit (rows,)."""
    xp, rule = backend.xp, filon_rule(axis)
    values = law._sf(backend, backend.asarray(top * rule.points.reshape(1, -1)))
    parts, half = values @ backend.asarray(rule.weights), axis.order // 2
    last = xp.reshape(values, (-1, *rule.points.shape)) @ backend.asarray(rule.last_terms)
    # Each panel's own rounding is no misfit.
    misfits = xp.maximum(xp.max(xp.abs(last), axis=2) - 1e-14, 0.0)
    survival = parts[:, :half] + 1j * xp.astype(parts[:, half:], xp.complex128)
    return survival, misfits @ backend.asarray(rule.influence)


class Lattice(NamedTuple):
    """A number of which all atoms are multiples, or 0; and whether there is nothing but atoms."""

    unit: float
    exact: bool

    def holds(self, top: float) -> bool:
        """Return whether the law up to `top` is computed on the unit itself."""
        return self.exact and top < (MOST_EXACT_POINTS - 4) * self.unit


def own_lattice(backend: Backend, process: ShockProcess) -> Lattice | None:
    """Return the lattice that a flat process needs, or None if its severities are continuous."""
    if process.step is not None:
        return Lattice(process.step, True)
    laws = process._distinct_severities()
    if not (atoms := [a for law in laws if (a := law._atoms(backend)) is not None]):
        return None
    values = np.concatenate([to_numpy(a.values).ravel() for a in atoms])
    unit = float(common_unit(values[None, :])[0]) if values.any() else 1.0
    return Lattice(unit, unit > 0 and all(law._continuous(backend) is None for law in laws))


def lattice_stages(
    backend: Backend, intervals: Intervals, points: int, lattice: Lattice
) -> Iterator[Stage]:
    """Yield a stage for each window. Off the exact lattice, a coarser one shows the error."""
    for window in intervals.windows(_LATTICE_SPAN, intervals.ends.size):
        top, unit = float(window.ends[-1]), lattice.unit or 1.0
        exact = lattice.holds(top)
        step = unit if exact else unit * 2.0 ** math.ceil(math.log2(top / (points - 8) / unit))
        grids = [_Grid(backend, h, top, exact) for h in ([step] if exact else [step, 2 * step])]
        shocks = functools.partial(_lattice_shocks, backend, grids)
        finish = functools.partial(_lattice_results, grids, window)
        yield Stage(sum(grid.nodes for grid in grids), shocks, finish)


class _Grid:
    """A tilted lattice, on which the survival function is one inverse FFT."""

    def __init__(self, backend: Backend, step: float, top: float, exact: bool) -> None:
        self.backend, self.step, self.exact = backend, step, exact
        needed = max(int(top / step) + 4, 16)
        granule = 2 ** (needed.bit_length() - 3)  # so the length has only small prime factors
        self.points = -(-needed // granule) * granule
        self.tilt, padding = _EXACT_TILT if exact else _ROUGH_TILT
        self.length, self.wrapped = padding * self.points, math.exp(-self.tilt * padding)
        self.nodes = self.length // 2 + 1
        self.damping = backend.xp.exp(backend.arange(0, self.points) * (-self.tilt / self.points))

    def shocks(self, law: Severity) -> tuple[Array, Array]:
        backend = self.backend
        step = backend.asarray([self.step])
        tails = discretised(backend, law, "mean-preserving", step, self.points)
        rewards = backend.xp.fft.rfft(tails * self.damping, n=self.length, axis=1)
        logarithms = -self.tilt / self.points - 2j * math.pi / self.length * np.arange(self.nodes)
        return complex_array(backend, -np.expm1(logarithms)) * rewards, rewards

    def averages(self, solutions: Array, window: Intervals) -> Array:
        backend, xp = self.backend, self.backend.xp
        above = xp.fft.irfft(solutions, n=self.length, axis=2)[:, :, : self.points] / self.damping
        low, high = (
            x / self.step * (1 + ON_LATTICE * (window.starts == window.ends)) for x in window
        )

        def at(table: Array, cells: np.ndarray) -> Array:
            return xp.take(table, backend.indices(np.maximum(cells, 0)), axis=2)

        first, last = low.astype(np.int64), high.astype(np.int64)
        value = at(above, last)
        if not self.exact:
            # The gentler of two slopes is right for a density, and ignores an atom next door.
            before, after = value - at(above, last - 1), at(above, last + 1) - value
            slope = xp.where(xp.abs(before) < xp.abs(after), before, after)
            value = value + slope * backend.asarray((low + high) / 2 - last - 0.5)
        if (first == last).all():
            return value
        areas = xp.cumulative_sum(above, axis=2, include_initial=True)
        area = at(areas, last) - at(areas, np.minimum(first + 1, last))
        area += at(above, first) * backend.asarray(first + 1 - low)
        area += at(above, last) * backend.asarray(high - last)
        spread = area / backend.asarray(np.where(first < last, high - low, 1.0))
        return xp.where(backend.asarray(last - first) > 0.0, spread, value)


def _lattice_shocks(backend: Backend, grids: list[_Grid], process: ShockProcess) -> Shocks:
    by_law = [
        [
            backend.xp.concat(list(side), axis=1)
            for side in zip(*(g.shocks(law) for g in grids), strict=True)
        ]
        for law in process._distinct_severities()
    ]
    costs, rewards = (process._by_state(side) for side in zip(*by_law, strict=True))
    return Shocks(costs, rewards)


def _lattice_results(
    grids: list[_Grid], window: Intervals, solutions: Array
) -> tuple[Array, Array]:
    fine = grids[0].averages(solutions[:, :, : grids[0].nodes], window)
    error = 2 * grids[0].wrapped * fine
    for coarse in grids[1:]:
        change = fine - coarse.averages(solutions[:, :, grids[0].nodes :], window)
        error = error + 2.0 * coarse.backend.xp.abs(change)
    return fine, error
