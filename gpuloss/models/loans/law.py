"""The law of a loan book's loss: each sector by the compound engine, and then their sum."""

import math
from typing import TYPE_CHECKING

from gpuloss.batch import map_batch
from gpuloss.distribution import LatticeDistribution, check_accuracy
from gpuloss.domains import FRACTION, Instance, Real
from gpuloss.lookup import look_up, sums_before
from gpuloss.models.loans.grid import TAIL_SHARE, survey
from gpuloss.models.loans.sectors import BYTES_PER_OBLIGOR, banded, compounded, sectors_of
from gpuloss.models.random_sum import BYTES_PER_POINT
from gpuloss.values import declare, trusted
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.errors import warn

if TYPE_CHECKING:
    from gpuloss.models.credit_risk_plus import CreditRiskPlus

_SIZE = Real(0.0, math.inf)
_FEW_STEPS = 100
# What a step of our choice, and one of the user's, may add to the variance with no warning.
_ADDED_BY_OURS, _ADDED_BY_GIVEN = 0.01, 0.5
_MOST_MOVED_TO_ZERO = 1e-3


class LoanBookDistribution(LatticeDistribution):
    """The loss of a `CreditRiskPlus` book in money, on a lattice that holds the whole law.

    Attributes
    ----------
    step : array
        The loss unit: a number, or of shape ``batch``.
    added_variance : array, shape ``batch``
        The share by which moving losses to the lattice raised the variance. `std` includes it.
    error : array, shape ``batch``
        The error of computing the law on the lattice. That of moving losses there is not in it.
    """

    added_variance: Array = declare(_SIZE)
    _expected: Array = declare(_SIZE)
    _variance: Array = declare(_SIZE)
    _no_loss: Array = declare(FRACTION)
    _blurred_below: Array = declare(_SIZE)  # 0 unless we chose a step that losses don't fit
    _interpolates: bool = declare(Instance(bool, "true or false"))

    @property
    def step(self) -> Array:
        """The loss unit."""
        return self._step

    def _mean(self) -> Array:
        return self._expected

    def _std(self) -> Array:
        return self._backend.xp.sqrt(self._variance)

    def _cdf(self, x: Array) -> Array:
        return super()._cdf(self._resolved(x))

    def _sf(self, x: Array) -> Array:
        return super()._sf(self._resolved(x))

    def _stop_loss(self, x: Array) -> Array:
        """Early on the lattice, start from the exact mean: the long tail is mostly rounding."""
        backend, xp, step = self._backend, self._backend.xp, self._step[:, None]
        near = xp.minimum(xp.maximum(x, 0.0), step * (self.probabilities.shape[-1] / 3))
        mass, moment = (
            look_up(backend, sums_before(backend, terms), self._points_up_to(near))
            for terms in (self.probabilities, self.probabilities * self._counts())
        )
        from_mean = self._expected[:, None] - step * moment - near * (1.0 - mass)
        return xp.where(x == near, xp.maximum(from_mean, 0.0), super()._stop_loss(x))

    def _quantile_point(self, p: Array) -> Array:
        """Return the number of the first point at which the cdf reaches `p`."""
        quantile = super()._quantile(p)
        self._check_resolution(quantile, p > self._no_loss[:, None])
        return self._backend.xp.round(quantile / self._step[:, None])

    def _quantile(self, p: Array) -> Array:
        backend, xp, point = self._backend, self._backend.xp, self._quantile_point(p)
        if self._interpolates:
            reached = look_up(backend, sums_before(backend, self.probabilities), point + 1.0)
            mass = xp.maximum(look_up(backend, self.probabilities, point), 1e-300)
            back = xp.minimum(xp.maximum(reached - p, 0.0), mass) / mass
            point = xp.maximum(point - back, 0.0)
        return point * self._step[:, None]

    def _expected_shortfall(self, p: Array) -> Array:
        quantile = self._quantile_point(p) * self._step[:, None]
        return quantile + self._stop_loss(quantile) / (1.0 - p)

    def _resolved(self, x: Array) -> Array:
        moved = (self.probabilities[:, 0] - self._no_loss)[:, None] > _MOST_MOVED_TO_ZERO
        self._check_resolution(x, moved & (x >= 0.0))
        return x

    def _check_resolution(self, x: Array, matters: Array) -> None:
        if bool(self._backend.xp.any(matters & (x < self._blurred_below[:, None]))):
            warn(
                f"the loss in question is within {_FEW_STEPS} steps of zero on a lattice that was "
                "chosen for the far tail, so the answer has few digits; give a smaller step"
            )


def on_lattice(book: "CreditRiskPlus", step: Array) -> "CreditRiskPlus":
    """Return the book with its step settled."""
    return trusted(type(book), vars(book) | {"step": step})


def working_bytes(book: "CreditRiskPlus", points: int) -> int:
    """Return the working memory of one row."""
    return BYTES_PER_OBLIGOR * book.obligors + BYTES_PER_POINT * points


def loss_law(backend: Backend, book: "CreditRiskPlus") -> LoanBookDistribution:
    """Compute the law of a book of any batch shape."""
    grid = survey(backend, book)
    probabilities, error, mean, variance = map_batch(
        backend,
        lambda backend, rows: _sum_of_sectors(backend, rows, grid.points),
        [on_lattice(book, grid.step)],
        [(grid.points,), (), (), ()],
        working_bytes(book, grid.points),
    )
    check_accuracy(backend, error, book.tolerance)
    with backend.activate():
        added = backend.xp.maximum(variance - grid.variance, 0.0) / (grid.variance + 1e-300)
        fields = {
            "error": error,
            "_backend": backend,
            "probabilities": probabilities,
            "_step": backend.asarray(grid.step),
            "added_variance": added,
            "_expected": mean,
            "_variance": variance,
            "_no_loss": grid.no_loss,
            "_blurred_below": backend.asarray(_FEW_STEPS * grid.step * grid.is_rough),
            "_interpolates": book.interpolate,
        }
    allowed = _ADDED_BY_OURS if book.step is None else _ADDED_BY_GIVEN
    if (worst := to_numpy(added).max(initial=0.0)) > allowed:
        warn(f"the lattice adds up to {worst:.1%} to the variance; give a smaller step")
    return trusted(LoanBookDistribution, fields)


def _sum_of_sectors(backend: Backend, book: "CreditRiskPlus", points: int) -> list[Array]:
    """Return the probabilities, their error, the mean and the variance."""
    xp, spectrum = backend.xp, 1.0
    mean = variance = backend.full((1,), 0.0)
    # Only the mass beyond the lattice wraps around, so the convolution needs no padding.
    error = mean + TAIL_SHARE * book.tolerance
    for sector in sectors_of(backend, book):
        bands, shape = banded(backend, sector, book), 1.0 / sector.variance
        law, own_error = compounded(backend, bands, sector.variance, shape, points)
        spectrum, error = spectrum * xp.fft.rfft(law, axis=1), error + own_error
        first, second = (xp.sum(bands.moment(order), axis=1) for order in (1, 2))
        mean, variance = mean + first, variance + second + sector.variance * first**2
    signed = xp.fft.irfft(spectrum, n=points, axis=1)
    law = xp.maximum(signed, 0.0)
    error = error + 2.0 * xp.sum(law - signed, axis=1)
    return [law, error, mean * book.step, variance * book.step**2]
