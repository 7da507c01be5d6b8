"""Paths of the cumulative shock. Nothing here uses a transform, so it checks the grid.

A path's sojourns are drawn first. The shocks of a state are then a Poisson process on the clock
of the time spent there, times the intensity.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloss.batch import chunk_rows, map_batch
from gpuloss.domains import SEED, Real, refusal
from gpuloss.laws.dwell import Hypoexponential
from gpuloss.laws.severity import Severity
from gpuloss.models.base import checked_times
from gpuloss.models.estimates import PATHS, Estimate, estimate, mean_and_std
from gpuloss.models.shocks.process import ShockProcess
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import InputError
from gpuloss_backends.philox import uniforms
from gpuloss_backends.selector import current_backend

MAX_EVENTS = 100_000
_MOST_POINTS = 1000
_BLOCK_VALUES = 2**18
# Streams of random numbers. Each kind has one more for each further stage of a law.
_START, _SOJOURNS, _SHOCKS, _STREAMS = 0, 1, 2, 1000


@dataclass(frozen=True, eq=False, repr=False)
class ShockSimulation(Estimate):
    """An `Estimate` of the loss, of shape ``batch + times``.

    Attributes
    ----------
    sf, stop_loss : Estimate, shape ``batch + times + points``
        Of P(loss > x) and of E max(loss − x, 0) at the points that were asked for.
    """

    sf: Estimate
    stop_loss: Estimate


def simulate(
    process: ShockProcess, times: Any, points: Any, paths: Any, seed: Any
) -> ShockSimulation:
    """Validate the arguments, and average over paths."""
    backend, dates = current_backend(), checked_times(times)
    x = np.asarray(Real(0.0, 1e100).check("points", points))
    paths, seed = PATHS.check("paths", paths), SEED.check("seed", seed)
    if x.size > _MOST_POINTS:
        raise refusal("the number of points", x.size, f"at most {_MOST_POINTS:,}")
    if (shocks := float(process.intensities.max(initial=0.0) * dates.max())) > MAX_EVENTS:
        raise refusal(
            "the highest intensity times the last time", shocks, f"at most {MAX_EVENTS:,}"
        )
    count = 1 + 2 * x.size
    width = dates.size * (count + len(process._distinct_severities())) + 8

    def task(backend: Backend, rows: ShockProcess) -> list[Array]:
        xp, levels = backend.xp, backend.asarray(x.reshape(-1, 1))
        shape = chunk_rows(rows), dates.size, count

        def outcomes(block: range) -> Array:
            loss = _Paths(backend, rows, seed, block).losses(dates.ravel())[:, :, None, :]
            above = xp.astype(loss > levels, xp.float64)
            return xp.concat([loss, above, xp.maximum(loss - levels, 0.0)], axis=2)

        starts = range(0, paths, max(16, _BLOCK_VALUES // (shape[0] * width)))
        found = mean_and_std(backend, outcomes, starts, shape, 32 * _BLOCK_VALUES)
        return [xp.reshape(part, (shape[0], *dates.shape, count)) for part in found]

    shapes = [(*dates.shape, count)] * 2
    found = map_batch(backend, task, [process], shapes, 32 * min(_BLOCK_VALUES, paths * width))

    def part(start: int, shape: tuple[int, ...]) -> Estimate:
        cut = (a[..., start : start + math.prod(shape)] for a in found)
        mean, std = (backend.xp.reshape(a, (*a.shape[:-1], *shape)) for a in cut)
        return estimate(mean, std, paths)

    with backend.activate():
        return ShockSimulation(
            **vars(part(0, ())), sf=part(1, x.shape), stop_loss=part(1 + x.size, x.shape)
        )


class _Paths:
    """A block of paths of a flat process; all its rows take the same random numbers."""

    def __init__(self, backend: Backend, process: ShockProcess, seed: int, block: range) -> None:
        self._backend, self._process, self._seed = backend, process, seed
        self._numbers = backend.indices(np.arange(block.start, block.stop)[None, :])
        self._zeros = backend.full((chunk_rows(process), len(block)), 0.0)

    def losses(self, times: np.ndarray) -> Array:
        """Return the loss by each time: (rows, times, paths)."""
        xp, total = (
            self._backend.xp,
            0.0 * self._zeros[:, None, :] * self._backend.asarray(times[:, None]),
        )
        pairs = zip(self._process._distinct_severities(), self._clocks(times), strict=True)
        for kind, (law, clock) in enumerate(pairs, _SHOCKS):
            arrival, event = 0.0, 0
            while True:
                gap, _, size = self._uniforms(kind, event)
                arrival = arrival - xp.log(gap)
                if not bool(xp.any(counted := arrival[:, None, :] <= clock)):
                    break
                total += xp.where(counted, self._draw(law, kind, event, size)[:, None, :], 0.0)
                event += 1
        return total

    def _clocks(self, times: np.ndarray) -> list[Array]:
        """Return the integrated intensity of the states of each distinct severity."""
        backend, xp, process = self._backend, self._backend.xp, self._process
        dates, kinds = backend.asarray(times[:, None]), len(process._distinct_severities())
        state = self._chosen(process.initial, self._uniforms(_START, 0)[0]) + self._zeros
        now, clocks = self._zeros, [0.0] * kinds
        for event in range(MAX_EVENTS):
            choice, _, length = self._uniforms(_SOJOURNS, event)
            following, rate, stay = self._zeros, self._zeros, self._zeros
            for i in range(process.states):
                own = self._chosen(process.transitions[:, i, :], choice)
                following = xp.where(state == i, own, following)
                rate = xp.where(state == i, process.intensities[:, i : i + 1], rate)
            for i, j, law in process._dwell_laws():
                applies = state == i if j is None else (state == i) & (following == j)
                if bool(xp.any(applies := applies & (now < float(times.max())))):
                    stay = xp.where(applies, self._draw(law, _SOJOURNS, event, length), stay)
            spent = xp.minimum(xp.maximum(dates - now[:, None, :], 0.0), stay[:, None, :])
            for kind in range(kinds):
                own = xp.where(state % kinds == kind, rate, 0.0)
                clocks[kind] = clocks[kind] + own[:, None, :] * spent
            state, now = following, now + stay
            if bool(xp.all(now >= float(times.max()))):
                return clocks
        raise InputError(
            f"a path has over {MAX_EVENTS:,} sojourns; the dwell times are too short to simulate"
        )

    def _uniforms(self, kind: int, event: int, stage: int = 0) -> tuple[Array, Array, Array]:
        counters = (self._backend.indices([n]) for n in (event, kind * _STREAMS + stage))
        return uniforms(self._backend, self._seed, *counters, self._numbers)  # type: ignore[call-arg]

    def _chosen(self, chances: Array, uniform: Array) -> Array:
        xp = self._backend.xp
        passed = xp.cumulative_sum(chances, axis=1)[:, :-1, None] < uniform[:, None, :]
        return xp.sum(xp.astype(passed, xp.float64), axis=1)

    def _draw(self, law: Severity, kind: int, event: int, uniform: Array) -> Array:
        if not isinstance(law, Hypoexponential):
            return law._draw(self._backend, uniform)
        # Stage by stage is far cheaper than inverting the law.
        stages = range(law.rates.shape[1])
        draws = (self._uniforms(kind, event, k)[2] if k else uniform for k in stages)
        return sum(-self._backend.xp.log(u) / law.rates[:, k : k + 1] for k, u in enumerate(draws))
