"""What can be priced: tranches, and the index itself."""

import math
from dataclasses import replace
from typing import Any

from gpuloss.domains import Instance, Real, refusal
from gpuloss.values import Value, declare

SPREAD = Real(0.0, 10.0)
MATURITY = Real(0.0, 100.0, open_low=True, batched=False)
MAX_INSTRUMENTS = 10_000

_POINT = Real(0.0, math.inf, open_high=True, batched=False)


class Instrument(Value):
    """A swap of a premium for protection."""

    running: float = declare(replace(SPREAD, batched=False), default=0.0)
    maturity: float | None = declare(MATURITY, default=None)


class Tranche(Instrument):
    """Protection on the part of a portfolio's loss that lies between two points.

    Parameters
    ----------
    attach, detach : float
        In the unit of the model's loss: for a pool of names, fractions of its notional.
    running : float, default 0
        The contractual premium, as a fraction of the outstanding tranche notional per year.
        The upfront is net of it.
    maturity : float, optional
        Years. By default, the maturity of the call that prices it.
    """

    attach: float = declare(_POINT, kw_only=False)
    detach: float = declare(_POINT, kw_only=False)

    def _check(self) -> None:
        if self.attach >= self.detach:
            raise refusal("attach", self.attach, f"below detach = {self.detach:g}")


class Index(Instrument):
    """The index swap: protection on the whole pool, for a premium on the surviving names.

    Unlike the 0 to 100% tranche, it stops paying premium on the recovered part of a default.

    Parameters
    ----------
    running : float, default 0
        The index coupon, as a fraction of the surviving notional per year.
    maturity : float, optional
        Years. By default, the maturity of the call that prices it.
    """


INSTRUMENT = Instance(Instrument, "a Tranche or an Index")


def listed(name: str, items: Any, domain: Instance) -> tuple[Any, ...]:
    """Return one item of `domain`, or several, as a tuple that is not empty."""
    several = hasattr(items, "__iter__") and not isinstance(items, str)
    found = tuple(items) if several else (items,)
    if not 1 <= len(found) <= MAX_INSTRUMENTS:
        raise refusal(f"the number of {name}", len(found), f"from 1 to {MAX_INSTRUMENTS:,}")
    for position, item in enumerate(found):
        if not isinstance(item, domain.kind):
            raise refusal(f"{name}[{position}]", item, domain.description)
    return found
