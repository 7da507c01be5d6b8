"""Laws on a grid of counts, an axis for each group, flattened in C order into the last axis."""

import math

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape


def at_risk(sizes: Shape, levels: Shape) -> np.ndarray:
    """Return the units at risk, (groups, cells); none on a last level, which lumps all above it."""
    found = np.empty((len(levels), *levels))
    for group, (size, count) in enumerate(zip(sizes, levels, strict=True)):
        line = np.arange(size, size - count, -1.0)
        line[-1] = 0.0
        found[group].swapaxes(group, -1)[...] = line
    return found.reshape(len(levels), -1)


def totals(backend: Backend, law: Array, levels: Shape) -> Array:
    """Return the law of the sum of the counts: ``sum(levels) - len(levels) + 1`` points."""
    xp, leading, inner = backend.xp, law.shape[:-1], levels[-1]
    for axis in reversed(range(len(levels) - 1)):
        rows, outer = math.prod(leading) * math.prod(levels[:axis]), levels[axis]
        block = xp.reshape(law, (rows, outer, inner))
        if outer > inner:
            block, outer, inner = xp.matrix_transpose(block), inner, outer
        padded = backend.full((outer, rows + 1, inner + outer - 1), 0.0)
        padded[:, :rows, :inner] = xp.permute_dims(block, (1, 0, 2))
        inner += outer - 1
        # Read back with lines that are one shorter, line i has moved i places to the right.
        shorter = (rows + 1) * inner - 1
        lines = xp.reshape(xp.reshape(padded, (-1,))[: outer * shorter], (outer, shorter))
        law = xp.sum(lines[:, : rows * inner], axis=0)
    return xp.reshape(law, (*leading, inner))


def widened(backend: Backend, law: Array, levels: Shape, wanted: Shape) -> Array:
    """Return the law on a grid with at least as many levels; the new ones are empty."""
    if levels == wanted:
        return law
    xp, rows = backend.xp, math.prod(law.shape[:-1])
    wide = backend.full((rows, *wanted), 0.0)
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
    if chance <= 0.0:
        return 0
    low, high, digits = int(trials * chance), trials, -math.log(neglected)
    log_mean = math.log(trials) + math.log(chance)
    while low < high:
        count = (low + high) // 2 + 1
        # Chernoff's bound on P(X >= count).
        exponent, rest = count * (math.log(count) - log_mean), trials - count
        if rest:
            exponent += rest * math.log(rest / (trials * (1 - chance)))
        if exponent >= digits:
            high = count - 1
        else:
            low = count
    return high
