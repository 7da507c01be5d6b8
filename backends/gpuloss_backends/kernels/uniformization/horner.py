"""What both CPU layouts share: the length of a series, and its sum at every time.

With m jumps expected by the last time, and s the share of that time, the sum is
``exp(-s m) * sum(s**n * m**n / n! * term(n))``. That is a polynomial in s, so Horner's rule takes
one multiply-add for a term and a time, and no Poisson weight is ever formed.
"""

import math

import numpy as np

from gpuloss_backends.backend import Array
from gpuloss_backends.kernels import uniformization
from gpuloss_backends.kernels.lanes import as_written, fma, helper, load, splat, store
from gpuloss_backends.kernels.uniformization import LEAST_RATE, MAX_JUMPS, RATE_MARGIN, ROUNDING

TIMES_AT_ONCE = 4
NEGLIGIBLE = 1e-100
"""Levels that hold less are not yet computed, which also keeps slow subnormals away."""

# An early time's series ends where less than exp(-this) is left, which rounding would hide.
_ALL_DIGITS = 39.0

terms_for = helper(uniformization.terms_for)


@helper
def latest(times: Array) -> float:
    """Return the last of `times`, or a trifle if that is 0."""
    found = 1e-300
    for time in times:
        found = max(found, time)
    return found


@helper
def row_rate(generator: Array, intensities: Array, units: int, row: int) -> float:
    """Return the rate of a row's steps; infinite if it is not a number."""
    own, switching, fastest = row % len(intensities), row % len(generator), 0.0
    for regime in range(intensities.shape[1]):
        leaving = units * intensities[own, regime] - generator[switching, regime, regime]
        fastest = max(fastest, leaving) if leaving == leaving else math.inf
    return fastest * RATE_MARGIN + LEAST_RATE


@helper
def set_error(jumps: float, digits: float, row: int, error: Array) -> bool:
    """Fill in a row's error, and return whether its series is to be summed."""
    is_mild = jumps <= MAX_JUMPS
    bound = math.exp(-digits) + ROUNDING * terms_for(jumps, digits) if is_mild else math.inf
    for time in range(error.shape[1]):
        error[row, time] = bound
    return is_mild


@helper
def shares_of(times: Array) -> Array:
    """Return each time as a share of the last, with zeros up to a multiple of `TIMES_AT_ONCE`."""
    as_written()
    shares, last = np.empty(-(-times.size // TIMES_AT_ONCE) * TIMES_AT_ONCE), latest(times)
    for time in range(shares.size):
        shares[time] = times[time] / last if time < times.size else 0.0
    return shares


@helper
def add_block(
    block: Array,
    columns: int,
    used: int,
    first: int,
    count: int,
    shares: Array,
    jumps: float,
    sums: Array,
) -> None:
    """Add `count` terms, from number `first`, to the `sums` of the first `used` columns.

    `block` holds (terms, columns) vectors, each already times ``m**n / n!``, and `sums` (times,
    columns). The block that starts at 0 overwrites them. No lane has an m above `jumps`.
    """
    as_written()
    for time in range(0, shares.size, TIMES_AT_ONCE):
        a, b, c, d = shares[time], shares[time + 1], shares[time + 2], shares[time + 3]
        needed = int(terms_for(jumps * max(max(a, b), max(c, d)), _ALL_DIGITS)) + 1 - first
        top = min(count, needed) - 1
        if top < 0:
            continue
        s0, s1, s2, s3 = splat(a), splat(b), splat(c), splat(d)
        if first:
            a, b, c, d = (
                math.pow(a, first),
                math.pow(b, first),
                math.pow(c, first),
                math.pow(d, first),
            )
        for column in range(used):
            y0 = y1 = y2 = y3 = splat(0.0)
            for term in range(top + 1):
                value = load(block, (top - term) * columns + column)
                y0, y1 = fma(y0, s0, value), fma(y1, s1, value)
                y2, y3 = fma(y2, s2, value), fma(y3, s3, value)
            at = time * columns + column
            if first:
                y0 = fma(y0, splat(a), load(sums, at))
                y1 = fma(y1, splat(b), load(sums, at + columns))
                y2 = fma(y2, splat(c), load(sums, at + 2 * columns))
                y3 = fma(y3, splat(d), load(sums, at + 3 * columns))
            store(sums, at, y0)
            store(sums, at + columns, y1)
            store(sums, at + 2 * columns, y2)
            store(sums, at + 3 * columns, y3)


@helper
def block_length(columns: int, terms: int) -> int:
    """Return how many terms to hold at once: all, if they fit in the cache."""
    return min(terms, max(16, 1024 // columns))


@helper
def share_reached(height: float, low: float, high: float) -> float:
    """Return how much of a layer lies below `height`."""
    return min(max((height - low) / (high - low), 0.0), 1.0)
