"""The law of the counts of exchangeable events, from the probabilities that none of k occur.

Miao and Hambly (2010), "Recursive formulas for the default probability distribution of a
heterogeneous group of defaultable entities". With q(s, d) the probability that s given names
survive and d others default, their (4) is ``q(s, d + 1) = q(s, d) - q(s + 1, d)``. Their formulas
for several groups are this one along each axis in turn, and Theorem 2.2 has groups of one name.

The differences amplify errors by up to ``3**names``, so every number carries a bound on its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape

_ROUNDING = 2.0**-53
SUSPECT = 100
"""A value that misses what it must be by this many times its bound was not just rounded."""


class Bounded(NamedTuple):
    """Values, and bounds on their absolute errors."""

    value: Array
    bound: Array

    def at(self, *index: Any) -> "Bounded":
        """Index both arrays."""
        return Bounded(self.value[index], self.bound[index])


class Floats:
    """Arithmetic in float64 on a backend."""

    def __init__(self, backend: Backend) -> None:
        self.xp, self._backend = backend.xp, backend

    def minus(self, one: Bounded, other: Bounded) -> Bounded:
        """Subtract."""
        value = one.value - other.value
        return Bounded(value, one.bound + other.bound + _ROUNDING * abs(value))

    def scaled(self, x: Bounded, times: list[int], over: list[int]) -> Bounded:
        """Multiply the last axis but one by ratios of whole numbers."""
        factors = self._backend.asarray([[a / b] for a, b in zip(times, over, strict=True)])
        return Bounded(x.value * factors, (x.bound + 2 * _ROUNDING * abs(x.value)) * factors)


class FixedPoint:
    """Arithmetic on host arrays of Python integers, in which differences are exact."""

    xp: Any = np

    def minus(self, one: Bounded, other: Bounded) -> Bounded:
        """Subtract."""
        return Bounded(one.value - other.value, one.bound + other.bound)

    def scaled(self, x: Bounded, times: list[int], over: list[int]) -> Bounded:
        """Multiply the last axis but one by ratios of whole numbers."""
        above, below = (np.array(whole, dtype=object)[:, None] for whole in (times, over))
        if max(over) == 1:
            return Bounded(x.value * above, x.bound * above)
        return Bounded(x.value * above // below, x.bound * above // below + 2)


def needed_bits(names: int, tolerance: float) -> int:
    """Return the binary places of the inputs with which the result is well within `tolerance`."""
    return math.ceil(names * math.log2(3) - math.log2(tolerance)) + 10


def count_law(
    numbers: Floats | FixedPoint, table: Bounded, sizes: Shape, known: int
) -> tuple[Bounded, Array]:
    """Return the joint law of the counts, and how far the table contradicts itself.

    Parameters
    ----------
    numbers : Floats or FixedPoint
    table : Bounded, shape (rows, entries)
        P(at most m[g] of k[g] given names default, in each group g), flattened from the axes
        k[0], m[0], k[1], m[1] and so on, where k runs to the group's size and m to `known`.
    sizes : tuple of int
    known : int

    Returns
    -------
    law : Bounded, shape (rows, combinations)
    conflict : array, shape (rows,)
        The most by which entries that follow from others miss them, beyond what errors explain.
    """
    xp, rows, before = numbers.xp, table.value.shape[0], 1
    conflict = table.value[:, 0] * 0
    for size in sizes:
        shape = rows, before, size + 1, known + 1, -1
        block = Bounded(*(xp.reshape(array, shape) for array in table))
        table, zeros = _one_group(numbers, block, size, known)
        for zero in zeros:
            excess = xp.reshape(abs(zero.value) - SUSPECT * zero.bound, (rows, -1))
            conflict = xp.maximum(conflict, xp.max(excess, axis=1))
        before *= size + 1
    return Bounded(*(xp.reshape(array, (rows, before)) for array in table)), conflict


def _one_group(
    numbers: Floats | FixedPoint, table: Bounded, size: int, known: int
) -> tuple[Bounded, list[Bounded]]:
    """Turn the axes (k, m) into that of the count; also return what must be zero."""
    everything = slice(None)

    def part(x: Bounded, start: int | None, stop: int | None) -> Bounded:
        return x.at(..., slice(start, stop), everything)

    def step(q: Bounded) -> Bounded:
        return numbers.minus(part(q, None, -1), part(q, 1, None))

    q = table.at(..., 0, everything)
    ends, zeros = [part(q, -1, None)], []
    for count in range(1, max(size, known) + 1):
        if count > known:
            q = step(q)
        else:
            exactly = numbers.minus(*(table.at(..., m, everything) for m in (count, count - 1)))
            zeros.append(part(exactly, None, min(count, size + 1)))
            if count > size:
                continue
            ways = [math.comb(k, count) for k in range(count, size + 1)]
            given = numbers.scaled(part(exactly, count, None), [1] * len(ways), ways)
            zeros.append(numbers.minus(step(q), given))
            q = given
        # A view would keep the whole triangle of differences alive.
        ends.append(Bounded(*(numbers.xp.asarray(a, copy=True) for a in part(q, -1, None))))
    law = Bounded(*(numbers.xp.concat(list(arrays), axis=2) for arrays in zip(*ends, strict=True)))
    if size > 1:
        ways = [math.comb(size, count) for count in range(size + 1)]
        law = numbers.scaled(law, ways, [1] * len(ways))
    return law, zeros


def exact_count_law(
    table: Bounded, bits: int, sizes: Shape, known: int = 0
) -> tuple[Bounded, np.ndarray]:
    """Return `count_law` in float64 on the host, for a table of multiples of ``2**-bits``."""
    law, conflict = count_law(FixedPoint(), table, sizes, known)
    one, huge = 1 << bits, 1 << (bits + 900)

    def rounded(whole: np.ndarray) -> np.ndarray:
        return (np.minimum(np.maximum(whole, -huge), huge) / one).astype(np.float64)

    value = rounded(law.value)
    return Bounded(value, rounded(law.bound) + _ROUNDING * abs(value)), rounded(conflict)


def total_error(backend: Backend, law: Bounded) -> Array:
    """Return the error of any sum of a law's entries, with what negative ones reveal."""
    xp = backend.xp
    revealed = xp.maximum(-law.value - law.bound, 0.0)
    return xp.sum(law.bound + 2.0 * revealed, axis=-1) + 32 * _ROUNDING
