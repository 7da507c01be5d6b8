"""Exact default times, with no grid in time and no small jump left out.

Only the shocks that kill are drawn. With the living names' loadings laid end to end on [0, θ],
they come at the rate φ(θ). The point λ at which a shock first bites has the law φ(λ) / φ(θ), its
size x has a density in proportion to x exp(−λx) ν(dx), and each name beyond λ dies with the
probability 1 − exp(−loading x).
"""

import math

import numpy as np

from gpuloss.batch import chunk_rows, take_rows
from gpuloss.models.levy.classes import FrailtyClasses
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import map_chunks, spread_rows
from gpuloss_backends.kernels import thinning_candidates
from gpuloss_backends.philox import uniforms
from gpuloss_backends.rows import join_rows, pick_rows, row_numbers, split_rows

BYTES_PER_NAME = 160

_NEVER = 1e200
_NAMES, _SHOCKS, _SIZES = range(3)


def default_times(
    backend: Backend, model: FrailtyClasses, horizon: float, paths: int, seed: int
) -> Array:
    """Return default times (rows, paths, names) of a flat model; all rows share their draws."""
    xp, rows = backend.xp, chunk_rows(model)

    def task(backend: Backend, chunk: slice) -> list[Array]:
        places = row_numbers(backend, chunk.start, chunk.stop)
        own = take_rows(backend, model, places // paths)
        return [_paths(backend, own, horizon, places % paths, seed)]

    shape = (model.size,)
    times = map_chunks(backend, task, rows * paths, [shape], BYTES_PER_NAME * model.size)[0]
    return xp.reshape(times, (rows, paths, model.size))


def _paths(
    backend: Backend, model: FrailtyClasses, horizon: float, paths: Array, seed: int
) -> Array:
    xp, classes = backend.xp, np.repeat(np.arange(len(model.names)), model.names)
    numbers = row_numbers(backend, 0, model.size), backend.indices(_NAMES)
    own, _, common = uniforms(backend, seed, *numbers, paths[:, None])
    ends, loadings, shares = (
        xp.take(by_class, backend.indices(classes), axis=1)
        for by_class in (
            model._clocks(backend, np.array([horizon]))[:, 0, :],
            model.loadings,
            model._own_shares(backend),
        )
    )
    names = (spread_rows(backend, array, paths.size) for array in (ends, loadings))
    shocked = _shock_clocks(backend, model, paths, seed, -xp.log(common), *names)
    clocks = xp.minimum(shocked, -xp.log(own) / xp.maximum(shares, 1.0 / _NEVER))
    reached, stops = xp.minimum(clocks, ends), np.cumsum(model.names).tolist()
    times = [
        curve._time_of(backend, reached[:, stop - size : stop], horizon)
        for curve, size, stop in zip(model.hazards, model.names, stops, strict=True)
    ]
    return xp.where(clocks < ends, xp.minimum(xp.concat(times, axis=1), horizon), math.inf)


def _shock_clocks(
    backend: Backend,
    model: FrailtyClasses,
    paths: Array,
    seed: int,
    resistance: Array,
    ends: Array,
    loadings: Array,
) -> Array:
    """Return the clock at which a shock kills each name; the arrays are (paths, names)."""
    xp, running = backend.xp, row_numbers(backend, 0, paths.size)
    streams = backend.indices([_SHOCKS, _SIZES])
    clocks, now = backend.full(ends.shape, _NEVER), backend.full((paths.size, 1), 0.0)
    finished = []
    for event in range(model.size + 1):
        zeros = backend.full((2, paths.size), 0.0)
        drawn = thinning_candidates(backend, seed, streams, paths, event, 1, zeros)[
            :, :, 0, :, None
        ]
        wait, where, exponential, uniform = (drawn[i, j, ...] for j in (0, 1) for i in (0, 2))
        family, line = model._family(backend, axes=1), xp.cumulative_sum(loadings, axis=1)
        total = family.exponent(line[:, -1:])
        now = now + wait / xp.maximum(model.beta[:, None] * total, 1.0 / _NEVER)
        bite = xp.minimum(family.argument(where * total), line[:, -1:])
        exposed = (line >= bite) & (loadings > 0.0)
        size = family.jump(bite, exponential, uniform)
        resistance = resistance - xp.where(exposed, size * loadings, 0.0)
        bitten = xp.cumulative_sum(xp.astype(exposed, xp.int64), axis=1) == 1
        dead = exposed & (bitten | (resistance < 0.0))
        clocks = xp.where(dead, now, clocks)
        loadings = xp.where(dead | (now >= ends), 0.0, loadings)

        kept, done = split_rows(backend, xp.any(loadings > 0.0, axis=1))
        if not kept.size:
            break
        if done.size:
            finished.append(pick_rows(backend, [running, clocks], done))
            model = take_rows(backend, model, kept)
            running, paths, clocks, now, resistance, ends, loadings = pick_rows(
                backend, [running, paths, clocks, now, resistance, ends, loadings], kept
            )
    return join_rows(backend, [*finished, [running, clocks]])[0]
