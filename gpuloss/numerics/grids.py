"""Laws on a grid of counts, an axis for each group, flattened in C order into the last axis."""

import math

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.kernels import grid_totals


def strides(levels: Shape) -> list[int]:
    """Return how many cells on a default in each group leads."""
    return [math.prod(levels[group + 1 :]) for group in range(len(levels))]


def at_risk(sizes: Shape, levels: Shape) -> np.ndarray:
    """Return the units at risk, (groups, cells); none on a last level, which lumps all above it."""
    found = np.empty((len(levels), *levels))
    for group, (size, count) in enumerate(zip(sizes, levels, strict=True)):
        line = np.arange(size, size - count, -1.0)
        line[-1] = 0.0
        found[group].swapaxes(group, -1)[...] = line
    return found.reshape(len(levels), -1)


def totals(backend: Backend, law: Array, levels: Shape, counts: int | None = None) -> Array:
    """Return the law of the sum of the counts, in full or on `counts` points; the last lumps."""
    xp, counts = backend.xp, counts or sum(levels) - len(levels) + 1
    rows = xp.reshape(law, (math.prod(law.shape[:-1]), law.shape[-1]))
    return xp.reshape(grid_totals(backend, rows, levels, counts), (*law.shape[:-1], counts))


def widened(backend: Backend, law: Array, levels: Shape, wanted: Shape) -> Array:
    """Return the law on a grid with at least as many levels; the new ones are empty."""
    if levels == wanted:
        return law
    xp, rows = backend.xp, math.prod(law.shape[:-1])
    wide = xp.zeros((rows, *wanted), dtype=xp.float64, device=backend.device)
    wide[:, *map(slice, levels)] = xp.reshape(law, (rows, *levels))
    return xp.reshape(wide, (*law.shape[:-1], math.prod(wanted)))


def resized(backend: Backend, law: Array, levels: Shape, wanted: Shape) -> Array:
    """Return the law on other levels: new ones are empty, and the last takes in those cut off."""
    xp, leading, kept = backend.xp, law.shape[:-1], tuple(map(min, levels, wanted))
    for axis, (old, new) in enumerate(zip(levels, kept, strict=True)):
        if new < old:
            before, after = math.prod(leading + kept[:axis]), math.prod(levels[axis + 1 :])
            block = xp.reshape(law, (before, old, after))
            lumped = xp.sum(block[:, new - 1 :, :], axis=1, keepdims=True)
            law = xp.concat([block[:, : new - 1, :], lumped], axis=1)
    return widened(backend, xp.reshape(law, (*leading, math.prod(kept))), kept, wanted)


def binomial_reach(trials: int, chance: float, neglected: float) -> int:
    """Return a count that a binomial variable passes with a probability below `neglected`."""
    if not 0.0 < chance < 1.0:
        return trials if chance > 0.0 else 0
    count, odds = int(trials * chance), chance / (1.0 - chance)
    ways = math.lgamma(trials + 1) - math.lgamma(count + 1) - math.lgamma(trials - count + 1)
    mass = math.exp(ways + count * math.log(odds) + trials * math.log1p(-chance))
    for reach in range(count, trials):
        # The ratios of the probabilities fall, so the tail is below a geometric series.
        ratio = odds * (trials - reach) / (reach + 1)
        mass *= ratio
        if mass < neglected * (1.0 - ratio):
            return reach
    return trials
