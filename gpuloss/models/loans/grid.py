"""A lattice that holds a loan book's whole law, by Chernoff's bound."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.lookup import count_up_to, look_up
from gpuloss.models.compound_grid import MAX_POINTS, round_step
from gpuloss.models.loans.sectors import BYTES_PER_OBLIGOR, default_losses, sectors_of, tail_sums
from gpuloss.numerics.common_unit import common_unit
from gpuloss.numerics.compound_fft import fast_length
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.errors import InputError

if TYPE_CHECKING:
    from gpuloss.models.credit_risk_plus import CreditRiskPlus

TAIL_SHARE = 0.01
"""The share of the tolerance that may lie beyond the lattice."""

_FEWEST_POINTS, _MOST_POINTS = 2**16, 2**20
_STEPS_TO_BODY = 2000
_ADDED_VARIANCE = 1e-4
# As shares of the largest loss: the sizes to which the bound rounds up, and its exponents.
_RUNGS = 2.0 ** (np.arange(-150, 1) / 6)
_EXPONENTS = 2.0 ** (np.arange(-140, 25) / 4)
_SMALLEST_LOSS = 1e-30


class Survey(NamedTuple):
    """What is known of a book before it has a lattice; each array has the shape ``batch``.

    Attributes
    ----------
    step : numpy.ndarray
    points : int
    is_rough : numpy.ndarray of bool
        Whether we chose the step, and losses fall between its points.
    variance, no_loss : array
        The variance of the loss, and the probability that there is none.
    """

    step: np.ndarray
    points: int
    is_rough: np.ndarray
    variance: Array
    no_loss: Array


def survey(backend: Backend, book: "CreditRiskPlus") -> Survey:
    """Choose the lattice. A row's step ignores the other rows."""
    row_bytes = BYTES_PER_OBLIGOR * book.obligors + 32 * _RUNGS.size * _EXPONENTS.size
    *needs, variance, no_loss = map_batch(backend, _needs, [book], [()] * 6, row_bytes)
    with backend.activate():
        reach, lattice_reach, fine, unit = to_numpy(backend.xp.stack(needs))
    if book.step is not None:
        step, is_rough = to_numpy(book.step), np.zeros(reach.shape, dtype=bool)
    else:
        step = round_step(np.minimum(fine, reach / _FEWEST_POINTS), up=False)
        step = np.maximum(step, round_step(reach / _MOST_POINTS, up=True))
        is_rough = unit * _MOST_POINTS < reach
        step, lattice_reach = np.where(is_rough, (step, lattice_reach), (unit, reach))
    needed = float(np.max(lattice_reach / step, initial=1.0)) + 2
    if needed > MAX_POINTS:
        raise InputError(
            f"this step needs {needed:.1e} points to hold the loss, and the limit is "
            f"{MAX_POINTS:,}; use a larger step, or leave it out"
        )
    points = fast_length(math.ceil(needed))
    return Survey(np.asarray(step), points, is_rough, variance, no_loss)


def _needs(backend: Backend, book: "CreditRiskPlus") -> list[Array]:
    xp, losses = backend.xp, default_losses(backend, book)
    largest = xp.maximum(xp.max(losses, axis=1), _SMALLEST_LOSS)
    rungs = largest[:, None] * backend.asarray(_RUNGS)
    defaults = mean = variance = log_losses = log_no_loss = backend.full((1,), 0.0)
    ladders = []
    for sector in sectors_of(backend, book):
        expected = sector.rates * sector.losses
        own_defaults, own_mean = xp.sum(sector.rates, axis=1), xp.sum(expected, axis=1)
        defaults, mean = defaults + own_defaults, mean + own_mean
        variance = variance + xp.sum(expected * sector.losses, axis=1)
        variance = variance + sector.variance * own_mean**2
        log_losses = log_losses + xp.sum(sector.rates * xp.log(sector.losses + 1e-300), axis=1)
        log_no_loss = log_no_loss - xp.log1p(sector.variance * own_defaults) / sector.variance
        sums = tail_sums(backend, expected)
        passed = count_up_to(backend, sector.losses, xp.concat([0.0 * rungs[:, :1], rungs], axis=1))
        above = look_up(backend, sums, passed)
        ladders.append((above[:, :-1] - above[:, 1:], sector.variance))

    tail = TAIL_SHARE * book.tolerance
    reach = _reach(backend, ladders, rungs, tail)
    coarsest = reach / _FEWEST_POINTS if book.step is None else book.step
    lattice_reach = _reach(backend, ladders, rungs + coarsest[:, None], tail)
    defaults = defaults + 1e-300
    body = xp.exp(log_losses / defaults) * xp.maximum(defaults, 1.0)
    # Sharing a loss between two points adds to its square at most step**2 / 4, or step * loss.
    allowed = _ADDED_VARIANCE * variance
    faithful = xp.maximum(2.0 * xp.sqrt(allowed / defaults), allowed / (mean + 1e-300))
    fine = xp.maximum(xp.minimum(body / _STEPS_TO_BODY, faithful), reach / _MOST_POINTS)
    unit = _common_unit(backend, losses) if book.step is None else 0.0 * largest
    unit = xp.where(largest > _SMALLEST_LOSS, unit, 1.0)
    return [reach, lattice_reach, fine, unit, variance, xp.exp(log_no_loss)]


def _common_unit(backend: Backend, losses: Array) -> Array:
    xp = backend.xp
    amounts = xp.where(losses > _SMALLEST_LOSS, losses, 0.0)
    unit = common_unit(backend, amounts)
    # A loss that is lost in the rounding of the largest is no multiple of the unit.
    return xp.where(xp.any((amounts > 0.0) & (amounts < unit[:, None] / 2), axis=1), 0.0, unit)


def _reach(
    backend: Backend, ladders: list[tuple[Array, Array]], sizes: Array, tail: float
) -> Array:
    """Return a loss that is passed with a probability of at most `tail`, and by no one default.

    `ladders` has each sector's expected loss from defaults of up to each size, and its variance.
    """
    xp = backend.xp
    exponents = backend.asarray(_EXPONENTS) / sizes[:, -1:]
    growth = xp.expm1(sizes[:, :, None] * exponents[:, None, :]) / sizes[:, :, None]
    cumulant = backend.full((1, 1), 0.0)
    for expected, variance in ladders:
        load = variance[:, None] * (expected[:, None, :] @ growth)[:, 0, :]
        finite = -xp.log1p(-xp.minimum(load, 1.0 - 1e-9)) / variance[:, None]
        cumulant = cumulant + xp.where(load < 1.0 - 1e-9, finite, math.inf)
    return xp.maximum(xp.min((cumulant - math.log(tail)) / exponents, axis=1), sizes[:, -1])
