"""The loss direction of the grid, and its Laguerre series.

A *stage* says at which costs the renewal equation is needed, and turns its solutions into results.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuloss.laws.severity import Severity
from gpuloss.laws.transforms import has_transform, transforms
from gpuloss.models.compound_grid import discretised
from gpuloss.models.shocks.process import ShockProcess
from gpuloss.numerics.laguerre import rules
from gpuloss.numerics.laguerre.filon import filon_rule
from gpuloss.numerics.laguerre.sampling import Axis, complex_array
from gpuloss_backends.backend import Array, Backend

_RESULTS_AT_ONCE = 1024
_CIRCLE = np.exp(1j * math.pi * (np.arange(8) + 0.5) / 8)


Finish: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""Takes complex solutions (rows, times, nodes) to the results, and to probes of their error."""


class Shocks(NamedTuple):
    """For each state, arrays (rows or 1, nodes); `misfit` is the error in a claim's law."""

    costs: Sequence[Array]
    rewards: Sequence[Array]
    finish: Finish
    misfit: Array | None = None


class Stage(NamedTuple):
    """Part of the results.

    Attributes
    ----------
    nodes : int
    shocks : callable
        Of a flat process.
    top : float
        The largest loss of its window.
    """

    nodes: int
    shocks: Callable[[ShockProcess], Shocks]
    top: float = 0.0


class Intervals(NamedTuple):
    """Where the survival function is averaged. Ends rise; a start is 0 or over half its end."""

    starts: np.ndarray
    ends: np.ndarray

    def windows(self, span: float, most: int) -> Iterator["Intervals"]:
        """Yield windows, from the lowest up."""
        for part in reversed(list(rules.windows(self.starts, self.ends, span, most))):
            yield Intervals(self.starts[part], self.ends[part])


def _linear(backend: Backend, weights: np.ndarray, results: int) -> Finish:
    on_device = complex_array(backend, weights)

    def finish(solutions: Array) -> tuple[Array, Array]:
        found = backend.xp.real(solutions @ on_device)
        return found[:, :, :results], found[:, :, results:]

    return finish


def positive_chance(backend: Backend, law: Severity, step: float | None = None) -> Array:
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
            [positive_chance(backend, law, process.step) for law in process._distinct_severities()]
        )
        return Shocks(costs, costs, finish)

    finish = _linear(backend, np.eye(1, 2), 1)
    return Stage(1, shocks)


def moment_stage(backend: Backend, rates: Callable[[ShockProcess], Array]) -> Stage:
    """Return the stage for two moments of the integral of `rates`, which must stay below 1/2.

    They are Taylor coefficients of the transform, taken from its values on a circle.
    """

    def shocks(process: ShockProcess) -> Shocks:
        own, circle = rates(process), complex_array(backend, _CIRCLE)
        costs = [own[:, i : i + 1] * circle for i in range(process.states)]
        return Shocks(costs, costs, finish)

    weights = np.column_stack([1 / _CIRCLE, -2 / _CIRCLE**2, 0 * _CIRCLE]) / _CIRCLE.size
    finish = _linear(backend, weights, 2)
    return Stage(_CIRCLE.size, shocks)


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
        finish = _linear(backend, weights, results)
        shocks = functools.partial(_laguerre_shocks, backend, axis, top, density, finish)
        yield Stage(weights.shape[0], shocks, top)


def _laguerre_shocks(
    backend: Backend, axis: Axis, top: float, density: bool, finish: Finish, process: ShockProcess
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
            positive = xp.broadcast_to(positive_chance(backend, law), (survival.shape[0], 1))
            parts = [xp.concat([part, positive], axis=1) for part in parts]
        costs.append(parts[0])
        rewards.append(parts[1])
    return Shocks(process._by_state(costs), process._by_state(rewards), finish, misfit)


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
