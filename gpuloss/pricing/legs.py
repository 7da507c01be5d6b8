"""The two legs that every instrument shares."""

from gpuloss.domains import Choice
from gpuloss.laws.discount import Discounting
from gpuloss.pricing.schedule import Schedule
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels import swap_legs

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
    at_loss = at_payment = discounting._factors(backend, periods.payments)
    if convention == "mid-period":
        at_loss = discounting._factors(backend, periods.middles)
    earned = 0.0 if convention == "period-end" else 0.5
    return swap_legs(backend, loss, written_down, at_loss, at_payment, periods.accruals, earned)
