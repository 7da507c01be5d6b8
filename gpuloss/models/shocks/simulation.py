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
from gpuloss.models.dates import checked_times
from gpuloss.models.estimates import PATHS, Estimate, estimate, mean_and_std
from gpuloss.models.shocks.process import ShockProcess
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.errors import InputError
from gpuloss_backends.kernels import thinning_candidates
from gpuloss_backends.rows import row_numbers
from gpuloss_backends.selector import current_backend

MAX_EVENTS = 100_000
_MOST_POINTS = 1000
_CACHED_VALUES, _BYTES_PER_VALUE = 2**18, 32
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

        held = _CACHED_VALUES if backend.form == "compiled" else backend.memory // _BYTES_PER_VALUE
        starts = range(0, paths, max(16, held // (shape[0] * width)))
        found = mean_and_std(backend, outcomes, starts, shape, _BYTES_PER_VALUE * held)
        return [xp.reshape(part, (shape[0], *dates.shape, count)) for part in found]

    shapes = [(*dates.shape, count)] * 2
    row_bytes = _BYTES_PER_VALUE * min(_CACHED_VALUES, paths * width)
    found = map_batch(backend, task, [process], shapes, row_bytes)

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
        self._numbers = row_numbers(backend, block.start, block.stop)
        self._zeros = backend.full((chunk_rows(process), len(block)), 0.0)

    def losses(self, times: np.ndarray) -> Array:
        """Return the loss by each time: (rows, times, paths)."""
        xp, (rows, paths) = self._backend.xp, self._zeros.shape
        total = self._backend.full((rows, times.size, paths), 0.0)
        pairs = zip(self._process._distinct_severities(), self._clocks(times), strict=True)
        for kind, (law, clock) in enumerate(pairs, _SHOCKS):
            arrival, event = 0.0, 0
            while True:
                gap, size = self._draws(kind, event)
                arrival = arrival + gap
                if not bool(xp.any(counted := arrival[:, None, :] <= clock)):
                    break
                total += xp.where(counted, self._draw(law, kind, event, size)[:, None, :], 0.0)
                event += 1
        return total

    def _clocks(self, times: np.ndarray) -> list[Array]:
        """Return the integrated intensity of the states of each distinct severity."""
        backend, xp, process = self._backend, self._backend.xp, self._process
        dates, kinds = backend.asarray(times[:, None]), len(process._distinct_severities())
        state = self._chosen(process.initial, xp.exp(-self._draws(_START, 0)[0])) + self._zeros
        now, clocks, dwells = self._zeros, [0.0] * kinds, list(process._dwell_laws())
        for event in range(MAX_EVENTS + 1):
            gap, length = self._draws(_SOJOURNS, event)
            choice = xp.exp(-gap)
            following, rate, stay = self._zeros, self._zeros, self._zeros
            for i in range(process.states):
                own = self._chosen(process.transitions[:, i, :], choice)
                following = xp.where(state == i, own, following)
                rate = xp.where(state == i, process.intensities[:, i : i + 1], rate)
            unfinished = xp.where(now < float(times.max()), state, -1.0)
            applies = [
                unfinished == i if j is None else (unfinished == i) & (following == j)
                for i, j, _ in dwells
            ]
            if not (needed := to_numpy(xp.stack([xp.any(marks) for marks in applies]))).any():
                return clocks
            for k in np.flatnonzero(needed):
                stay = xp.where(
                    applies[k], self._draw(dwells[k][2], _SOJOURNS, event, length), stay
                )
            spent = xp.minimum(xp.maximum(dates - now[:, None, :], 0.0), stay[:, None, :])
            for kind in range(kinds):
                own = xp.where(state % kinds == kind, rate, 0.0)
                clocks[kind] = clocks[kind] + own[:, None, :] * spent
            state, now = following, now + stay
        raise InputError(
            f"a path has over {MAX_EVENTS:,} sojourns; the dwell times are too short to simulate"
        )

    def _draws(self, kind: int, event: int, stage: int = 0) -> tuple[Array, Array]:
        """Return a unit exponential and a uniform, each (1, paths)."""
        backend, stream = self._backend, self._backend.indices([kind * _STREAMS + stage])
        zeros = self._zeros[:1, :]
        drawn = thinning_candidates(backend, self._seed, stream, self._numbers, event, 1, zeros)
        return drawn[0, 0, ...], drawn[2, 0, ...]

    def _chosen(self, chances: Array, uniform: Array) -> Array:
        xp = self._backend.xp
        passed = xp.cumulative_sum(chances, axis=1)[:, :-1, None] < uniform[:, None, :]
        return xp.sum(xp.astype(passed, xp.float64), axis=1)

    def _draw(self, law: Severity, kind: int, event: int, uniform: Array) -> Array:
        if not isinstance(law, Hypoexponential):
            return law._draw(self._backend, uniform)
        # Stage by stage is far cheaper than inverting the law.
        stages = range(law.rates.shape[1])
        draws = (self._draws(kind, event, k)[1] if k else uniform for k in stages)
        return sum(-self._backend.xp.log(u) / law.rates[:, k : k + 1] for k, u in enumerate(draws))
