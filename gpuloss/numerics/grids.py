"""Laws on a grid of counts, an axis for each group, flattened in C order into the last axis."""

import math

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape


def at_risk(sizes: Shape, levels: Shape) -> np.ndarray:
    """Return the units at risk, (groups, cells); none on a last level, which lumps all above it."""
    counts = np.indices(levels, dtype=np.float64).reshape(len(levels), -1)
    size, last = np.array([sizes, levels])[:, :, None]
    return (size - counts) * (counts < last - 1)


def totals(backend: Backend, law: Array, levels: Shape) -> Array:
    """Return the law of the sum of the counts: ``sum(levels) - len(levels) + 1`` points."""
    xp, leading, inner = backend.xp, law.shape[:-1], levels[-1]
    for axis in reversed(range(len(levels) - 1)):
        rows, outer = math.prod(leading) * math.prod(levels[:axis]), levels[axis]
        block = xp.reshape(law, (rows, outer, inner))
        if outer > inner:
            block, outer, inner = xp.matrix_transpose(block), inner, outer
        # Read back with lines that are one shorter, line i has moved i places to the right.
        padded = backend.full((rows, outer, inner + outer), 0.0)
        padded[:, :, :inner] = block
        inner += outer - 1
        lines = xp.reshape(padded, (rows, outer * (inner + 1)))[:, : outer * inner]
        law = xp.sum(xp.reshape(lines, (rows, outer, inner)), axis=1)
    return xp.reshape(law, (*leading, inner))


def resized(backend: Backend, law: Array, levels: Shape, wanted: Shape) -> Array:
    """Return the law on other levels: new ones are empty, and the last takes in those cut off."""
    xp, leading = backend.xp, law.shape[:-1]
    for axis, (old, new) in enumerate(zip(levels, wanted, strict=True)):
        if old == new:
            continue
        before, after = math.prod(leading + wanted[:axis]), math.prod(levels[axis + 1 :])
        block, kept = xp.reshape(law, (before, old, after)), min(old, new)
        law = backend.full((before, new, after), 0.0)
        law[:, :kept, :] = block[:, :kept, :]
        if new < old:
            law[:, -1, :] = xp.sum(block[:, new - 1 :, :], axis=1)
    return xp.reshape(law, (*leading, math.prod(wanted)))


def binomial_reach(trials: int, chance: float, neglected: float) -> int:
    """Return a count that a binomial variable passes with a probability below `neglected`."""
    if chance <= 0.0:
        return 0
    low, high, digits = int(trials * chance), trials, -math.log(neglected)
    while low < high:
        count = (low + high) // 2 + 1
        # Chernoff's bound on P(X >= count).
        exponent = count * (math.log(count / trials) - math.log(chance))
        if count < trials:
            exponent += (trials - count) * math.log((1 - count / trials) / (1 - chance))
        low, high = (low, count - 1) if exponent >= digits else (count, high)
    return high
