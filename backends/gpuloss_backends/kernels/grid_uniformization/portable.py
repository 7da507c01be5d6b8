"""Uniformization of a grid on the array API: the moves of one shift are made together."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.grid_uniformization import STEP_ROUNDING, Layout
from gpuloss_backends.kernels.uniformization import LEAST_RATE, RATE_MARGIN, terms_for


class Series(NamedTuple):
    """Each row's chain in units of one step, and its terms, from `first` to below `terms`."""

    moves: np.ndarray  # (moves, 4), on the host
    factors: Array  # (factors, cells)
    chances: Array  # (rows, moves)
    initial: Array  # (rows, phases)
    jumps: Array  # (rows, times), as are the next two
    first: Array
    terms: Array
    longest: int
    joint: bool


def run(backend: Backend, *arguments: Any) -> tuple[Array, Array]:
    """Sum the series; the package describes the arguments."""
    return summed_by(_sum, backend, *arguments)


def summed_by(
    add_up: Callable[[Backend, Series], Array],
    backend: Backend,
    layout: Layout,
    rates: Array,
    initial: Array,
    times: np.ndarray,
    neglected: float,
    most_jumps: float,
    joint: bool,
) -> tuple[Array, Array]:
    """Run the kernel with a function that gives the law of a `Series`."""
    xp, digits, (moves, factors) = backend.xp, -math.log(neglected), layout
    (rows, phases), (origin, _, factor, _, slot, scale) = initial.shape, moves.T
    leaving = np.zeros((rates.shape[1], phases))
    np.add.at(leaving, (slot, origin), scale * factors[factor, 0])
    fastest = xp.max(rates @ backend.asarray(leaving), axis=1, keepdims=True)
    rate = fastest * RATE_MARGIN + LEAST_RATE
    is_mild = rate * float(times.max()) <= most_jumps
    jumps = xp.where(is_mild, rate, 0.0) * backend.asarray(times)
    first = xp.floor(xp.maximum(jumps - xp.sqrt(2 * digits * jumps), 0.0))
    terms = xp.where(is_mild, terms_for(jumps, digits), math.inf)
    error = 4 * neglected + STEP_ROUNDING * terms
    if not (longest := math.ceil(float(xp.max(xp.where(is_mild, terms, 0.0))))):
        return backend.full(
            (rows, times.size, phases if joint else 1, factors.shape[1]), 0.0
        ), error
    chances = xp.take(rates, backend.indices(slot), axis=1) * backend.asarray(scale) / rate
    chain = moves[:, :4], backend.asarray(factors), chances, initial
    return add_up(backend, Series(*chain, jumps, first, terms, longest, joint)), error


def _sum(backend: Backend, series: Series) -> Array:
    xp, (moves, factors, chances, initial, jumps, first, terms, longest, joint) = backend.xp, series
    (rows, phases), cells = initial.shape, factors.shape[1]

    def incidence(ends: np.ndarray) -> Array:
        return backend.asarray(np.arange(phases)[:, None] == ends)

    stay, kinds = backend.full((rows, phases, cells), 1.0), []
    for shift in np.unique(moves[moves[:, 3] < cells, 3]).tolist():
        chosen = np.flatnonzero(moves[:, 3] == shift)
        origin, target, factor, _ = moves[chosen].T
        chance = xp.take(chances, backend.indices(chosen), axis=1)[:, :, None]
        chance = chance * xp.take(factors, backend.indices(factor), axis=0)
        stay -= incidence(origin) @ chance
        kinds.append((shift, backend.indices(origin), chance, incidence(target)))
    state = backend.full((rows, phases, cells), 0.0)
    state[:, :, 0] = initial
    weight, weights = backend.full(jumps.shape, 0.0), backend.full(jumps.shape, 0.0)
    result = backend.full((rows, jumps.shape[1], phases if joint else 1, cells), 0.0)
    for term in range(longest):
        weight = xp.where(terms > term, weight * jumps / max(term, 1), 0.0)
        weight = xp.where(first == term, 1.0, weight)
        weights += weight
        shown = state if joint else xp.sum(state, axis=1, keepdims=True)
        result += weight[:, :, None, None] * shown[:, None, :, :]
        following = state * stay
        for shift, origins, chance, to_targets in kinds:
            flow = to_targets @ (xp.take(state, origins, axis=1) * chance)
            following[:, :, shift:] += flow[:, :, : cells - shift]
        state = following
    return result / weights[:, :, None, None]
