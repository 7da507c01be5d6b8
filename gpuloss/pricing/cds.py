"""Credit default swaps on single names."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.display import Columns, Tabular
from gpuloss.domains import FRACTION, entry_name, refusal
from gpuloss.laws.discount import Discounting, discounting
from gpuloss.laws.intensity import INTENSITY, Intensity
from gpuloss.pricing.instruments import SPREAD
from gpuloss.pricing.legs import CONVENTION, legs
from gpuloss.pricing.schedule import MATURITY, Schedule, schedule
from gpuloss.values import Given, Value, declare
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import warn
from gpuloss_backends.selector import current_backend

MAX_TENORS = 1000
# The annuity is a difference of sums of order 1, so below this it has fewer than six digits.
_SMALLEST_ANNUITY = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class CdsPrices(Tabular):
    """Prices per unit of notional; each is a backend array of shape ``batch + maturity``.

    Attributes
    ----------
    spread : array
        The fair premium with no upfront, ``protection_leg / annuity``, as a fraction per year.
    upfront : array
        What the protection buyer pays now, ``protection_leg - running * annuity``.
    protection_leg : array
        The present value of the loss.
    annuity : array
        The present value of a premium of 1 a year.
    """

    spread: Array
    upfront: Array
    protection_leg: Array
    annuity: Array

    def _columns(self) -> Columns:
        return Columns(self._fields("spread upfront protection_leg annuity"))


def maturities(name: str, given: Any) -> np.ndarray:
    """Return checked years or dates, as an array of objects."""
    found = np.array(given, dtype=object)
    if not 1 <= found.size <= MAX_TENORS:
        raise refusal(f"the number of values in {name}", found.size, f"from 1 to {MAX_TENORS:,}")
    for index in np.ndindex(found.shape):
        found[index] = MATURITY.check(entry_name(name, index), found[index])
    return found


class Swaps:
    """Swaps of several maturities."""

    def __init__(self, schedules: Sequence[Schedule], convention: Any) -> None:
        self._schedules, self._convention = schedules, CONVENTION.check("convention", convention)
        self.row_bytes = 128 * (max(periods.ends.size for periods in schedules) + len(schedules))

    def legs(
        self, backend: Backend, hazard: Intensity, recovery: Array, curve: Discounting
    ) -> tuple[Array, Array]:
        """Return the protection leg and the annuity of flat values, each (rows, maturities)."""
        xp, found = backend.xp, []
        for periods in self._schedules:
            defaulted = -xp.expm1(-hazard._integral(backend, backend.asarray(periods.ends[None])))
            defaulted = defaulted[:, None, :]
            found.append(legs(backend, periods, curve, self._convention, defaulted, defaulted))
        paid, annuity = (xp.concat(leg, axis=1) for leg in zip(*found, strict=True))
        return (1.0 - recovery[:, None]) * paid, annuity


class _Contract(Value):
    hazard: Given[Intensity] = declare(INTENSITY)
    recovery: Array = declare(FRACTION)
    running: Array = declare(SPREAD)


def price_cds(
    hazard: Any,
    maturity: Any,
    *,
    recovery: Any = 0.4,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
    running: Any = 0.0,
) -> CdsPrices:
    """Price credit default swaps under a batch of hazard curves.

    Parameters
    ----------
    hazard : float, array_like or curve, shape ``batch``
        A flat rate of default per year, or a curve such as `PiecewiseConstant`.
    maturity : float, date or array_like
        Years, up to 100; or dates, if there is a `valuation`.
    recovery : float or array_like, shape ``batch``, default 0.4
    rate, frequency, convention, valuation
        As in `price`.
    running : float or array_like, shape ``batch``, default 0
        The contractual premium, as a fraction per year. The upfront is net of it.

    Returns
    -------
    CdsPrices
    """
    contract = _Contract(hazard=hazard, recovery=recovery, running=running)
    ends = maturities("maturity", maturity)
    swaps = Swaps([schedule(end, frequency, valuation) for end in ends.flat], convention)
    backend = current_backend()

    def task(backend: Backend, contract: _Contract, curve: Discounting) -> list[Array]:
        xp = backend.xp
        protection, annuity = swaps.legs(backend, contract.hazard, contract.recovery, curve)
        spread = protection / xp.maximum(annuity, 1e-100)
        found = spread, protection - contract.running[:, None] * annuity, protection, annuity
        return [xp.reshape(part, (part.shape[0], *ends.shape)) for part in found]

    values = contract, discounting(rate)
    prices = CdsPrices(*map_batch(backend, task, values, [ends.shape] * 4, swaps.row_bytes))
    with backend.activate():
        if bool(backend.xp.any(prices.annuity < _SMALLEST_ANNUITY)):
            warn(
                "a name is all but certain to default before its first payment, so its annuity "
                "is too small to give a spread; use its upfront"
            )
    return prices._along("maturity", ends)
