"""A loan book cut into independent sectors, each a random sum for the compound engine."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuloss.distribution import ON_LATTICE
from gpuloss.laws.counts import NegativeBinomial
from gpuloss.lookup import count_up_to, look_up, sums_from
from gpuloss.models.random_sum import random_sum
from gpuloss.values import trusted
from gpuloss_backends.backend import Array, Backend

if TYPE_CHECKING:
    from gpuloss.models.credit_risk_plus import CreditRiskPlus

BYTES_PER_OBLIGOR = 160
# A factor of this variance is a constant to the last digit.
_NO_VARIANCE = 1e-40
# The engine tilts to keep what wraps around within its tolerance, which magnifies rounding. Our
# lattice leaves next to nothing to wrap, so the loosest tolerance gives the smallest error.
_LEAST_TILT = 1.0


class Sector(NamedTuple):
    """The defaults that move with one factor. Arrays have one row, or one for each of the chunk.

    Attributes
    ----------
    span : slice
        Where its obligors are in the order of its `Ordering`.
    losses, rates : array, shape (rows, members)
        The loss of a default, increasing, and the expected number of defaults.
    variance : array, shape (rows,)
    """

    span: slice
    losses: Array
    rates: Array
    variance: Array


class Ordering(NamedTuple):
    """The obligors in an `order`, of shape (rows, obligors), that makes each sector a slice."""

    order: Array
    sectors: Iterator[Sector]


def default_losses(backend: Backend, book: "CreditRiskPlus") -> Array:
    """Return what each default loses; 0 if it never happens, so that it needs no lattice."""
    return backend.xp.where(book.default_probabilities > 0.0, book.exposures * book.lgd, 0.0)


def orderings(backend: Backend, book: "CreditRiskPlus") -> Iterator[Ordering]:
    """Yield all the sectors of a flat book. The idiosyncratic part is one with no variance."""
    xp, losses = backend.xp, default_losses(backend, book)
    rates = xp.where(losses > 0.0, book.default_probabilities, 0.0)
    systematic, everyone = rates * (1.0 - book.idiosyncratic), slice(0, book.obligors)
    by_loss = xp.argsort(losses, axis=1, stable=False)
    sorted_losses = look_up(backend, losses, by_loss)

    def variance(sector: int) -> Array:
        return xp.maximum(book.variances[:, sector % book.variances.shape[1]], _NO_VARIANCE)

    def of_everyone(rates: Array, variance: Array) -> Sector:
        return Sector(everyone, sorted_losses, look_up(backend, rates, by_loss), variance)

    def overlapping() -> Iterator[Sector]:
        own = rates * book.idiosyncratic
        if book.weights is not None:
            own = own + systematic * xp.maximum(1.0 - xp.sum(book.weights, axis=2), 0.0)
            for sector in range(book.weights.shape[2]):
                yield of_everyone(systematic * book.weights[:, :, sector], variance(sector))
        elif book.sectors is None:
            yield of_everyone(systematic, variance(0))
        if bool(xp.any(own > 0.0)):
            yield of_everyone(own, backend.full((1,), _NO_VARIANCE))

    def disjoint(order: Array) -> Iterator[Sector]:
        in_order = [look_up(backend, values, order) for values in (losses, systematic)]
        sizes = np.bincount(book.sectors.astype(np.int64))
        for sector, end in enumerate(sizes.cumsum().tolist()):
            if sizes[sector]:
                span = slice(end - int(sizes[sector]), end)
                yield Sector(span, in_order[0][:, span], in_order[1][:, span], variance(sector))

    yield Ordering(by_loss, overlapping())
    if book.sectors is not None:
        labels = xp.astype(look_up(backend, backend.asarray(book.sectors[None]), by_loss), xp.int16)
        order = look_up(backend, by_loss, xp.argsort(labels, axis=1, stable=True))
        yield Ordering(order, disjoint(order))


def sectors_of(backend: Backend, book: "CreditRiskPlus") -> Iterator[Sector]:
    """Yield all the sectors of a flat book, where the obligors' places don't matter."""
    for ordering in orderings(backend, book):
        yield from ordering.sectors


class Bands(NamedTuple):
    """A sector on the lattice: defaults of `size` steps at the rate `at`, and of one more."""

    size: Array
    at: Array
    above: Array

    def moment(self, order: int) -> Array:
        """Return each obligor's rate times its size in steps to the power `order`."""
        return self.at * self.size**order + self.above * (self.size + 1.0) ** order


def banded(backend: Backend, sector: Sector, book: "CreditRiskPlus") -> Bands:
    """Move a sector to the lattice of a flat book, keeping each obligor's expected loss."""
    xp, steps = backend.xp, sector.losses / book.step[:, None]
    if book.discretisation == "rounded-up":
        size = xp.ceil(steps * (1.0 - ON_LATTICE))
        at = sector.rates * steps / xp.maximum(size, 1.0)
        return Bands(size, at, xp.zeros_like(at))
    size = xp.floor(steps * (1.0 + ON_LATTICE))
    excess = steps - size
    above = sector.rates * xp.where(excess > ON_LATTICE * steps, excess, 0.0)
    return Bands(size, sector.rates - above, above)


def compounded(
    backend: Backend, bands: Bands, variance: Array, shape: Array, points: int
) -> tuple[Array, Array]:
    """Return a sector's probabilities (rows, points) and their summed error (rows,).

    Its factor has the gamma law of this `shape` and the scale `variance`.
    """
    xp = backend.xp
    width = min(points, int(xp.max(bands.size)) + 2)
    sizes = backend.arange(-1, width)[None, :]
    passed = count_up_to(backend, bands.size, sizes)
    rates = look_up(backend, tail_sums(backend, bands.at), passed[:, 1:])
    rates = rates + look_up(backend, tail_sums(backend, bands.above), passed[:, :-1])
    tails = backend.full((rates.shape[0], points), 0.0)
    tails[:, :width] = rates / xp.maximum(rates[:, :1], 1e-300)
    count = trusted(NegativeBinomial, {"mean": rates[:, 0] * (variance * shape), "size": shape})
    return random_sum(backend, count, tails, "fft", _LEAST_TILT)


def tail_sums(backend: Backend, values: Array) -> Array:
    """Return `sums_from`, added in blocks: a running sum of a million like terms loses 5 digits."""
    xp, (rows, count) = backend.xp, values.shape
    side = math.isqrt(count) + 1
    padded = backend.full((rows, side * side), 0.0)
    padded[:, :count] = values
    within = sums_from(backend, xp.reshape(padded, (rows * side, side)))[:, :-1]
    within = xp.reshape(within, (rows, side, side))
    later = sums_from(backend, within[:, :, 0])[:, 1:]
    return xp.reshape(within + later[:, :, None], (rows, side * side))[:, : count + 1]
