"""Marked Poisson processes of any intensity, by thinning (Lewis and Shedler, 1979).

Candidates arrive at a constant rate, the bound, and each is kept with the probability
intensity / bound. Candidate n of a path always takes the same random numbers, so how the paths
and their candidates are cut into blocks changes nothing.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.errors import InputError
from gpuloss_backends.kernels import thinned_sums, thinning_candidates

MAX_CANDIDATES = 10**9
"""The most that one path may be expected to have; the counter holds four times as many."""

_NO_RATE = 1e-100


class Process(NamedTuple):
    """Rows of marked processes. The functions take arrays of shape (rows or 1, points).

    Attributes
    ----------
    rows : int
    bound : array, shape (rows or 1,)
    intensity : callable or None
        Of times; None if it equals the bound.
    marks : callable
        Of uniforms.
    horizon : float
    seed : int
    streams : int64 array, shape (rows or 1,)
        Rows with the same stream share their random numbers.
    closed_form : tuple of array, optional
        The level, decay, scale and power of the `thinned_sums` kernel, where it applies.
    """

    rows: int
    bound: Array
    intensity: Callable[[Array], Array] | None
    marks: Callable[[Array], Array]
    horizon: float
    seed: int
    streams: Array
    closed_form: tuple[Array, ...] | None


class Events(NamedTuple):
    """The next candidates of the paths that have not yet reached the horizon.

    Attributes
    ----------
    places : int64 array, shape (paths asked for,)
        Where each path is on the last axis of the others; one past its end if the path has ended.
    times : array, shape (rows or 1, candidates, paths)
        Increasing along each path.
    kept : array of bool, the same shape
        Whether the candidate is an event: accepted, and not after the horizon.
    marks : array, the same shape
    """

    places: Array
    times: Array
    kept: Array
    marks: Array


def expected_candidates(backend: Backend, process: Process) -> float:
    """Return how many candidates a path of the busiest row has, or refuse too many."""
    expected = float(backend.xp.max(process.bound)) * process.horizon
    if expected > MAX_CANDIDATES:
        raise InputError(
            f"a path would have about {expected:.1e} candidate events, the intensity's bound times "
            f"the horizon, and the limit is {MAX_CANDIDATES:.0e}"
        )
    return expected


def round_length(expected: float) -> int:
    """Return how many candidates take most paths to the horizon."""
    return math.ceil(expected + math.sqrt(expected) + 0.5)


def events(backend: Backend, process: Process, paths: range, slots: int) -> Iterator[Events]:
    """Yield the candidates of `paths` in rounds of about `slots` at most, over all rows."""
    xp, expected = backend.xp, expected_candidates(backend, process)
    places = xp.arange(len(paths), dtype=xp.int64, device=backend.device)
    numbers, going = places + paths.start, len(paths)
    clock = backend.full((process.streams.shape[0], len(paths)), 0.0)
    bound = process.bound[:, None, None]
    first, behind = 0, 0.0
    while True:
        room = max(1, slots // (process.rows * going))
        count = min(round_length(expected - behind), room)
        drawn = thinning_candidates(
            backend, process.seed, process.streams, numbers, first, count, clock
        )
        times = drawn[0, ...] * (1.0 / (bound + _NO_RATE))
        kept = times <= process.horizon
        times = xp.minimum(times, process.horizon)
        if process.intensity is not None:
            rates = _on_planes(backend, process.intensity, times)
            # Candidates past the horizon are held at it, where the next piece's rate may begin.
            check_bound(backend, xp.where(kept, rates, 0.0), bound, times)
            kept = kept & (drawn[1, ...] * bound < rates)
        yield Events(places, times, kept, _on_planes(backend, process.marks, drawn[2, ...]))
        clock, first = drawn[0, :, -1, :], first + count
        slowest = xp.min(clock, axis=0)
        stays = slowest <= expected
        ranks = xp.cumulative_sum(xp.astype(stays, xp.int64))
        if not (going := int(ranks[-1])):
            return
        behind = float(xp.sum(xp.where(stays, slowest, 0.0))) / going
        order = xp.argsort(xp.astype(~stays, xp.int8), stable=True)[:going]
        numbers, clock = xp.take(numbers, order, axis=0), xp.take(clock, order, axis=1)
        moved = xp.concat([xp.where(stays, ranks - 1, going), ranks[-1:]])
        places = xp.take(moved, places, axis=0)


def _on_planes(backend: Backend, function: Callable[[Array], Array], x: Array) -> Array:
    values = function(backend.xp.reshape(x, (x.shape[0], -1)))
    return backend.xp.reshape(values, (values.shape[0], *x.shape[1:]))


def check_bound(backend: Backend, rates: Array, bound: Array, times: Array) -> None:
    """Refuse `rates` at `times` that are above `bound`; the three broadcast."""
    above = rates > bound * (1.0 + 1e-12)
    if bool(backend.xp.any(above)):
        found, *known = np.broadcast_arrays(*map(to_numpy, (above, rates, bound, times)))
        rate, limit, time = (array[found][0] for array in known)
        raise InputError(
            f"the intensity is {rate:g} at t = {time:g}, above its bound of {limit:g}; "
            "thinning would be biased, so give a higher bound"
        )


def discounted_sums(
    backend: Backend, process: Process, paths: range, slots: int, times: np.ndarray, rate: Array
) -> Array:
    """Return each path's sum of ``mark * exp(-rate * t)`` up to `times`: (rows, times, paths).

    `times` is increasing and ends at the horizon, and `rate` has the shape (rows or 1,).
    """
    xp = backend.xp
    if process.closed_form is not None:
        *columns, streams = xp.broadcast_arrays(
            process.bound + _NO_RATE, *process.closed_form, rate, process.streams
        )
        table = xp.stack(columns, axis=1)
        return thinned_sums(backend, process.seed, streams, paths, backend.asarray(times), table)
    totals = None
    for found in events(backend, process, paths, slots):
        values = found.marks * xp.exp(-rate[:, None, None] * found.times)
        values = xp.where(found.kept, values, 0.0)
        earlier = (xp.where(found.times <= time, values, 0.0) for time in times[:-1].tolist())
        sums = xp.stack([xp.sum(due, axis=1) for due in itertools.chain(earlier, [values])], axis=1)
        totals = sums if totals is None else totals + _placed(backend, sums, found.places, 0.0)
    return totals


def event_counts(backend: Backend, process: Process, paths: range, slots: int) -> list[Array]:
    """Return, in a list, the number of events of each path: (rows, paths)."""
    xp, counts = backend.xp, backend.full((process.rows, 1, len(paths)), 0.0)
    for found in events(backend, process, paths, slots):
        more = xp.sum(xp.astype(found.kept, xp.float64), axis=1, keepdims=True)
        counts += _placed(backend, more, found.places, 0.0)
    return [counts[:, 0, :]]


def event_lists(
    backend: Backend, process: Process, paths: range, slots: int, longest: int
) -> tuple[Array, Array]:
    """Return times and marks, each (rows, paths, longest), padded with infinity and zero."""
    xp, shape = backend.xp, (process.rows, longest, len(paths))
    times, marks = [backend.full(shape, math.inf)], [backend.full(shape, 0.0)]

    def compact() -> None:
        joined = xp.concat(times, axis=1)
        order = xp.argsort(joined, axis=1, stable=True)[:, :longest, :]
        times[:] = [xp.take_along_axis(joined, order, axis=1)]
        marks[:] = [xp.take_along_axis(xp.concat(marks, axis=1), order, axis=1)]

    for found in events(backend, process, paths, slots):
        for store, values, padding in (times, found.times, math.inf), (marks, found.marks, 0.0):
            own = spread_rows(backend, xp.where(found.kept, values, padding), process.rows)
            store.append(_placed(backend, own, found.places, padding))
        if sum(part.shape[1] for part in times[1:]) > longest:
            compact()
    compact()
    return xp.matrix_transpose(times[0]), xp.matrix_transpose(marks[0])


def _placed(backend: Backend, values: Array, places: Array, padding: float) -> Array:
    """Spread the last axis of `values` over all the paths."""
    padded = backend.xp.concat([values, backend.full((*values.shape[:2], 1), padding)], axis=2)
    return backend.xp.take(padded, places, axis=2)
