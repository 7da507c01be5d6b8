"""Payment dates, and the two legs that every instrument shares."""

import math

import numpy as np

from gpuloss.domains import Choice, Whole
from gpuloss.laws.discount import Discounting
from gpuloss_backends.backend import Array, Backend

CONVENTION = Choice(("mid-period", "period-end", "average"))
FREQUENCY = Whole(1, 365)

# A first period shorter than this share of a whole one is rounding, not a stub.
_NO_STUB = 1e-9


def payment_dates(maturity: float, frequency: int) -> np.ndarray:
    """Return the dates in years, counted back from maturity: only the first period is short."""
    periods = max(1, math.ceil(maturity * frequency - _NO_STUB))
    stub = periods - maturity * frequency
    # Whole periods give k / frequency exactly, so that maturities share their common dates.
    if abs(stub) < _NO_STUB:
        stub = 0.0
    return (np.arange(1.0, periods + 1) - stub) / frequency


def legs(
    backend: Backend,
    dates: np.ndarray,
    discounting: Discounting,
    convention: str,
    loss: Array,
    written_down: Array,
) -> tuple[Array, Array]:
    """Return the protection leg and the annuity, per unit of notional.

    Parameters
    ----------
    backend : Backend
    dates : numpy.ndarray, shape (dates,)
    discounting : Discounting
        A flat value.
    convention : {"mid-period", "period-end", "average"}
    loss, written_down : array, shape (rows, instruments, dates)
        The expected payout so far, and the expected notional that no longer pays premium.

    Returns
    -------
    protection, annuity : array, shape (rows, instruments)
    """
    accruals = dates.copy()
    accruals[1:] -= dates[:-1]
    at_payment = discounting._factors(backend, dates)
    at_loss = at_payment
    if convention == "mid-period":
        at_loss = discounting._factors(backend, dates - accruals / 2)
    premium = at_payment * backend.asarray(accruals)
    premium_lost = premium
    if convention != "period-end":  # what is lost in a period still earns half its premium
        premium_lost = premium - _on_levels(backend, at_loss * backend.asarray(accruals / 2))
    protection = (loss @ _on_levels(backend, at_loss)[:, :, None])[:, :, 0]
    riskless = backend.xp.sum(premium, axis=1, keepdims=True)
    return protection, riskless - (written_down @ premium_lost[:, :, None])[:, :, 0]


def _on_levels(backend: Backend, weights: Array) -> Array:
    """Turn weights on a curve's increments into weights on its levels (summation by parts)."""
    levels = backend.xp.asarray(weights, copy=True)
    levels[:, :-1] -= weights[:, 1:]
    return levels
