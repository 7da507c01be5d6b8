"""The two legs that every instrument shares."""

from gpuloss.domains import Choice
from gpuloss.laws.discount import Discounting
from gpuloss.pricing.schedule import Schedule
from gpuloss_backends.backend import Array, Backend

CONVENTION = Choice(("mid-period", "period-end", "average"))


def legs(
    backend: Backend,
    periods: Schedule,
    discounting: Discounting,
    convention: str,
    loss: Array,
    written_down: Array,
) -> tuple[Array, Array]:
    """Return the protection leg and the annuity, per unit of notional.

    Parameters
    ----------
    backend : Backend
    periods : Schedule
    discounting : Discounting
        A flat value.
    convention : {"mid-period", "period-end", "average"}
    loss, written_down : array, shape (rows, instruments, periods)
        The expected payout so far, and the expected notional that no longer pays premium.

    Returns
    -------
    protection, annuity : array, shape (rows, instruments)
    """
    ends, accruals = periods.ends, periods.accruals
    at_loss = at_payment = discounting._factors(backend, periods.payments)
    if convention == "mid-period":
        middles = ends / 2
        middles[1:] += ends[:-1] / 2
        at_loss = discounting._factors(backend, middles)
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
