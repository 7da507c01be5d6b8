"""Monte Carlo over the paths of a marked Poisson process, in memory that ignores their number."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from gpuloss.batch import chunk_rows, map_batch
from gpuloss.display import Columns, Tabular
from gpuloss.domains import SEED, Instance, Real
from gpuloss.laws.from_scipy import SEVERITY
from gpuloss.laws.intensity import EVENT_RATE, INTENSITY, Constant, Function, Intensity
from gpuloss.laws.severity import Severity
from gpuloss.models.dates import checked_times, printed_by_time
from gpuloss.models.estimates import PATHS, Estimate, estimate, mean_and_std
from gpuloss.numerics import thinning
from gpuloss.values import Given, Value, common_batch, declare
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.selector import current_backend

_FLAG = Instance((bool, np.bool_), "True or False")
_BYTES_PER_SLOT = 128
# More candidates than this at a time leave a CPU's cache.
_CPU_SLOTS = 2**17
_THREAD_WORTHY_SLOTS = 2**14
_PROBES = 1024

Sums: TypeAlias = Callable[[Array], Array]
"""Gives each path's marks, discounted at a rate, summed by each time: (rows, times, paths)."""
Outcomes: TypeAlias = Callable[..., Sequence[Array]]
"""``f(backend, sums, *flat_values)`` gives new arrays to be averaged, each (rows, times, paths)."""


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Tabular):
    """Simulated events up to the latest time asked for, as backend arrays.

    Attributes
    ----------
    times, marks : array, shape ``batch + (paths, events)``
        In order of time, in years. Shorter paths are padded with infinity and with zero.
    counts : array of int, shape ``batch + (paths,)``
    """

    times: Array
    marks: Array
    counts: Array

    def _columns(self) -> Columns:
        return Columns({"time": self.times, "mark": self.marks}, {"path": None, "event": None})


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Estimate):
    """An `Estimate`, with the `Paths` behind it as ``paths`` if they were asked for."""

    paths: Paths | Any = field(repr=False)


class Run(Value):
    """The arguments that every simulation shares."""

    intensity: Given[Intensity] = declare(INTENSITY)
    marks: Given[Severity] = declare(SEVERITY)
    paths: int = declare(PATHS)
    seed: int = declare(SEED)
    bound: Array = declare(replace(EVENT_RATE, high=1e12), default=None)
    shared: bool = declare(_FLAG)
    keep_paths: bool = declare(_FLAG)
    _stream: Array = declare(Real(0.0, 2.0**32), default=0.0)

    def estimates(
        self, times: Any, outcomes: Outcomes, count: int, *values: Value
    ) -> tuple[list[Estimate], Paths | None]:
        """Estimate the `count` results of `outcomes`, which is also given `values`, flat."""
        backend, dates = current_backend(), checked_times(times)
        batch, horizon = common_batch(self, *values), float(dates.max())
        run = self
        if not self.shared:
            run = self.replace(_stream=np.arange(math.prod(batch)).reshape(batch))
        distinct, places = np.unique(dates.ravel(), return_inverse=True)

        def task(backend: Backend, run: Run, *flat: Value) -> list[Array]:
            process = run._process(backend, horizon, chunk_rows(run, *flat))
            found = run._average(backend, process, distinct, outcomes, count, flat)
            columns = [backend.indices(places + i * distinct.size) for i in range(count)]
            ordered = (backend.xp.take(part, own, axis=1) for own in columns for part in found)
            return [backend.xp.reshape(part, (process.rows, *dates.shape)) for part in ordered]

        row_bytes = _BYTES_PER_SLOT * min(_CPU_SLOTS, self.paths * (8 + dates.size))
        results = map_batch(backend, task, [run, *values], [dates.shape] * 2 * count, row_bytes)
        with backend.activate():
            pairs = zip(results[::2], results[1::2], strict=True)
            found = [estimate(mean, std, self.paths) for mean, std in pairs]
            kept = run._paths(backend, horizon, values, row_bytes) if self.keep_paths else None
        return found, kept

    def _process(self, backend: Backend, horizon: float, rows: int) -> thinning.Process:
        intensity, own = self.intensity, self.bound is None
        decay, weibull = intensity._as_decay(), self.marks._as_weibull()
        rate_at = functools.partial(intensity._at, backend)
        if not own:
            # Under a bound that is far too low, no candidate need fall where it is passed.
            probes = np.linspace(0, horizon, _PROBES, endpoint=False)
            if not isinstance(intensity, Function):
                probes = np.append(probes, intensity._breaks(horizon or 1e-9))
            times = backend.asarray(probes[None, probes < horizon])
            thinning.check_bound(backend, rate_at(times), self.bound[:, None], times)
        return thinning.Process(
            rows=rows,
            bound=intensity._bound(backend, horizon or 1e-9) if own else self.bound,
            intensity=None if own and isinstance(intensity, Constant) else rate_at,
            marks=functools.partial(self.marks._draw, backend),
            horizon=horizon,
            seed=self.seed,
            streams=backend.xp.astype(self._stream, backend.xp.int64),
            closed_form=(*decay, *weibull) if own and decay and weibull else None,
        )

    def _blocks(self, backend: Backend, process: thinning.Process, width: int) -> tuple[range, int]:
        """Return the starts of blocks of paths that each take `width` more slots, and the slots."""
        slots = backend.memory // backend.threads // _BYTES_PER_SLOT
        slots = min(slots, _CPU_SLOTS) if backend.form == "compiled" else slots
        length = thinning.round_length(thinning.expected_candidates(backend, process))
        if process.closed_form is not None and not self.keep_paths:
            length = min(length, 8) if backend.form == "portable" else 1  # no events are held
        size = max(8, slots // (process.rows * max(length, width)))
        # Equal blocks, and as many for each thread.
        threads = (
            backend.threads if self.paths * process.rows * length >= _THREAD_WORTHY_SLOTS else 1
        )
        blocks = threads * math.ceil(self.paths / (size * threads))
        return range(0, self.paths, 8 * math.ceil(self.paths / (8 * blocks))), slots

    def _average(
        self,
        backend: Backend,
        process: thinning.Process,
        times: np.ndarray,
        outcomes: Outcomes,
        count: int,
        flat: Sequence[Value],
    ) -> tuple[Array, Array]:
        starts, slots = self._blocks(backend, process, times.size)

        def of_block(paths: range) -> list[Array]:
            sums = functools.partial(
                thinning.discounted_sums, backend, process, paths, slots, times
            )
            return [spread_rows(backend, a, process.rows) for a in outcomes(backend, sums, *flat)]

        shape = process.rows, count * times.size
        return mean_and_std(backend, of_block, starts, shape, slots * _BYTES_PER_SLOT)

    def _paths(
        self, backend: Backend, horizon: float, values: Sequence[Value], row_bytes: int
    ) -> Paths:
        """Count the events of each path, and then replay them into arrays of that length."""
        xp = backend.xp

        def blockwise(
            compute: Callable[..., Sequence[Array]], shapes: list[Any], width: int
        ) -> list[Array]:
            def task(backend: Backend, run: Run, *flat: Value) -> list[Array]:
                process = run._process(backend, horizon, chunk_rows(run, *flat))
                starts, slots = run._blocks(backend, process, width)
                blocks = (range(s, min(s + starts.step, self.paths)) for s in starts)
                found = [compute(backend, process, block, slots) for block in blocks]
                return [xp.concat(list(part), axis=1) for part in zip(*found, strict=True)]

            size = max(row_bytes, 16 * sum(map(math.prod, shapes)))
            return map_batch(backend, task, [self, *values], shapes, size)

        (counts,) = blockwise(thinning.event_counts, [(self.paths,)], 1)
        longest = max(1, int(xp.max(counts))) if counts.size else 1
        lists = functools.partial(thinning.event_lists, longest=longest)
        times, marks = blockwise(lists, [(self.paths, longest)] * 2, 2 * longest)
        return Paths(times, marks, xp.astype(counts, xp.int64))


class MarkedPoisson(Value):
    """Events that arrive at a time-varying rate, each with an independent random size.

    Parameters
    ----------
    intensity : float, array_like, ExponentialDecay, PiecewiseConstant or function
        Events a year. A function takes a NumPy array of times, or else one time.
    marks : severity or frozen scipy.stats law
    """

    intensity: Given[Intensity] = declare(INTENSITY)
    marks: Given[Severity] = declare(SEVERITY)

    @printed_by_time
    def simulate(
        self,
        times: Any,
        *,
        paths: int = 100_000,
        seed: int = 0,
        bound: Any = None,
        shared: bool = True,
        keep_paths: bool = False,
    ) -> Simulation:
        """Estimate the sum of the marks by each time, by thinning.

        Parameters
        ----------
        times : float or array_like
            Years.
        paths : int, default 100,000
        seed : int, default 0
            From 0 to 2**64 - 1. It fixes every path, whatever the backend, threads or memory.
        bound : float or array_like, shape ``batch``, optional
            A rate that the intensity never passes. By default its maximum; for a function, 5%
            above the highest value found. An intensity met above it raises `InputError`.
        shared : bool, default True
            Whether all rows of the batch take the same random numbers, which makes their
            differences precise. Otherwise they are independent.
        keep_paths : bool, default False
            Whether to return the events too. Only then does memory grow with `paths`.

        Returns
        -------
        Simulation
        """
        run = Run(
            **vars(self), paths=paths, seed=seed, bound=bound, shared=shared, keep_paths=keep_paths
        )
        (total,), kept = run.estimates(times, lambda on, sums: [sums(on.full((1,), 0.0))], 1)
        return Simulation(**vars(total), paths=kept)
