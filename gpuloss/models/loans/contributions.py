"""Each obligor's part of a loan book's risk.

A default in a sector, seen from the loss that it is part of, raises the shape of that sector's
factor by 1. So E[N_i f(L)] = sum over sectors k of rate_ik E_k[f(L + loss_i)], where under E_k the
loss has a geometric number of further defaults in sector k.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.batch import chunk_rows, map_batch
from gpuloss.display import Columns, Tabular
from gpuloss.lookup import look_up, sums_before
from gpuloss.models.loans.law import LoanBookDistribution, loss_law, on_lattice, working_bytes
from gpuloss.models.loans.sectors import Bands, Sector, banded, compounded, orderings
from gpuloss.numerics.compound_fft import fast_length
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import check_result_size
from gpuloss_backends.errors import warn

if TYPE_CHECKING:
    from gpuloss.models.credit_risk_plus import CreditRiskPlus

_MOST_UNEXPLAINED = 1e-5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Contributions(Tabular):
    """Euler contributions in money. Over the last axis, each adds up to the book's own figure.

    Attributes
    ----------
    expected_loss, std : array, shape ``batch + (obligors,)``
        The mean of an obligor's loss, and its covariance with the book's over the book's `std`.
    value_at_risk : array, shape ``batch + p.shape + (obligors,)``
        An obligor's expected loss, given that the book's is at its quantile.
    expected_shortfall : array, shape ``batch + p.shape + (obligors,)``
        An obligor's expected loss in the worst 1 − p of the book's outcomes.
    error : array, shape ``batch + p.shape``
        How far those two miss the book's figures, relatively. Nothing is scaled to fit.
    distribution : LoanBookDistribution
        The book's law.
    """

    expected_loss: Array
    std: Array
    value_at_risk: Array
    expected_shortfall: Array
    error: Array
    distribution: LoanBookDistribution

    def _columns(self) -> Columns:
        mean, std = to_numpy(self.expected_loss), to_numpy(self.std)
        levels = tuple(range(mean.ndim - 1, self.value_at_risk.ndim - 1))
        values = {"expected_loss": np.expand_dims(mean, levels), "std": np.expand_dims(std, levels)}
        return Columns(values | self._fields("value_at_risk expected_shortfall"), {"obligor": None})


def allocate(backend: Backend, book: "CreditRiskPlus", levels: np.ndarray) -> Contributions:
    """Compute the contributions at host `levels` for a book of any batch shape."""
    each = (book.obligors,)
    shapes = [each, each, levels.shape + each, levels.shape + each, levels.shape]
    check_result_size(chunk_rows(book), shapes)
    law = loss_law(backend, book)
    law._resolvable(levels)

    def task(backend: Backend, rows: "CreditRiskPlus", law: LoanBookDistribution) -> list[Array]:
        parts = _allocated(backend, rows, law, backend.asarray(levels.reshape(1, -1)))
        pairs = zip(parts, shapes, strict=True)
        return [backend.xp.reshape(part, (part.shape[0], *shape)) for part, shape in pairs]

    row_bytes = working_bytes(book, law.probabilities.shape[-1]) + 64 * levels.size * book.obligors
    mean, std, at_risk, shortfall, error = map_batch(
        backend, task, [on_lattice(book, law.step), law], shapes, row_bytes
    )
    if (worst := to_numpy(error).max(initial=0.0)) > _MOST_UNEXPLAINED:
        warn(
            f"the contributions miss their total by {worst:.1e} of it, because a quantile has too "
            "little probability; use a less extreme p, or a larger step"
        )
    return Contributions(
        expected_loss=mean,
        std=std,
        value_at_risk=at_risk,
        expected_shortfall=shortfall,
        error=error,
        distribution=law,
    )


def _allocated(
    backend: Backend, book: "CreditRiskPlus", law: LoanBookDistribution, p: Array
) -> list[Array]:
    xp, levels, point = backend.xp, p.shape[1], law._quantile_point(p)
    # Nothing above the highest quantile is needed.
    head = law.probabilities[:, : int(xp.max(point)) + 1 if levels else 1]
    shape = chunk_rows(book, law), 2 + 2 * levels, book.obligors
    sums = backend.full(shape, 0.0)
    for order, sectors in orderings(backend, book):
        ordered = backend.full(shape, 0.0)
        for sector in sectors:
            bands = banded(backend, sector, book)
            raised = _with_raised_shape(backend, head, sector, bands, law.probabilities.shape[1])
            for index, part in enumerate(_expectations(backend, sector, bands, raised, point)):
                ordered[:, index, sector.span] += part
        places = xp.argsort(order, axis=1, stable=False)
        for index in range(shape[1]):
            sums[:, index, :] += look_up(backend, ordered[:, index, :], places)

    step = book.step[:, None]
    sums *= step[:, :, None]
    std = sums[:, 1, :] * (step / xp.maximum(law._std(), 1e-100)[:, None])
    mass = xp.maximum(look_up(backend, head, point), 1e-100)
    at_point = sums[:, 2::2, :] / mass[:, :, None]
    atom = look_up(backend, sums_before(backend, head), point + 1.0) - p
    shortfall = (sums[:, 3::2, :] + atom[:, :, None] * at_point) / (1.0 - p)[:, :, None]
    quantile = law._quantile(p)
    # An interpolated quantile lies within a step below its point.
    at_risk = at_point * (quantile / (xp.maximum(point, 1.0) * step))[:, :, None]
    misses = [
        xp.abs(xp.sum(parts, axis=2) - whole) / xp.maximum(whole, step)
        for parts, whole in ((at_risk, quantile), (shortfall, law._expected_shortfall(p)))
    ]
    return [sums[:, 0, :], std, at_risk, shortfall, xp.maximum(*misses)]


def _with_raised_shape(
    backend: Backend, head: Array, sector: Sector, bands: Bands, points: int
) -> Array:
    """Return the first probabilities of the book's loss, with the sector's shape raised by 1."""
    xp, kept = backend.xp, head.shape[1]
    one = backend.full((1,), 1.0)
    further = compounded(backend, bands, sector.variance, one, points)[0][:, :kept]
    length = fast_length(2 * kept)
    spectrum = xp.fft.rfft(head, n=length, axis=1) * xp.fft.rfft(further, n=length, axis=1)
    return xp.maximum(xp.fft.irfft(spectrum, n=length, axis=1)[:, :kept], 0.0)


def _expectations(
    backend: Backend, sector: Sector, bands: Bands, raised: Array, quantiles: Array
) -> list[Array]:
    """Return, in steps, what the sector adds to an obligor's sums, each (rows, members).

    They are E[L_i], cov(L_i, L), and for each quantile q, E[L_i; L = q] and E[L_i; L > q].
    """
    xp, mean = backend.xp, bands.moment(1)
    systematic = sector.variance * xp.sum(mean, axis=1)
    found = [mean, bands.moment(2) + mean * systematic[:, None]]
    # Column j is for a loss of j - 1, and column 0 serves for every negative one.
    equal = xp.concat([xp.zeros_like(raised[:, :1]), raised], axis=1)
    more = xp.maximum(1.0 - sums_before(backend, raised), 0.0)
    lower, upper = bands.at * bands.size, bands.above * (bands.size + 1.0)
    for level in range(quantiles.shape[1]):
        rest = quantiles[:, level : level + 1] - bands.size
        columns = [xp.astype(xp.maximum(left, 0.0), xp.int64) for left in (rest + 1.0, rest)]
        found += [
            lower * look_up(backend, table, columns[0])
            + upper * look_up(backend, table, columns[1])
            for table in (equal, more)
        ]
    return found
