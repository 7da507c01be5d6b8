"""What can be priced: tranches, baskets, and the index itself."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from gpuloss.domains import FRACTION, Instance, Real, Whole, refusal
from gpuloss.models.pool import MAX_NAMES
from gpuloss.pricing.schedule import MATURITY
from gpuloss.values import Given, Value, declare

SPREAD = Real(0.0, 10.0)
MAX_INSTRUMENTS = 10_000

_POINT = Real(0.0, math.inf, open_high=True, batched=False)
_SHARE = replace(FRACTION, batched=False)
_RANK = Whole(1, MAX_NAMES)


class Instrument(Value):
    """A swap of a premium for protection."""

    running: float = declare(replace(SPREAD, batched=False), default=0.0)
    maturity: Given[float | datetime.date | None] = declare(MATURITY, default=None)
    notional: float | None = declare(Real(-1e30, 1e30, batched=False), default=None)

    def _label(self, in_percent: bool) -> str:
        """Return a short name for tables."""
        return type(self).__name__.lower()


class Tranche(Instrument):
    """Protection on the part of a portfolio's loss that lies between two points.

    Parameters
    ----------
    attach, detach : float
        In the unit of the model's loss: for a pool of names, fractions of its notional.
    running : float, default 0
        The contractual premium, as a fraction of the outstanding tranche notional per year.
        The upfront is net of it.
    maturity : float or date, optional
        Years, or a date. By default, the maturity of the call that prices it.
    notional : float, optional
        The size of a position in money, for ``Prices.value``; negative for sold protection.
    """

    attach: float = declare(_POINT, kw_only=False)
    detach: float = declare(_POINT, kw_only=False)

    def _check(self) -> None:
        if self.attach >= self.detach:
            raise refusal("attach", self.attach, f"below detach = {self.detach:g}")

    def seasoned(self, *, lost: float, defaulted: float) -> Self:
        """Return what is left of the tranche after defaults, on the pool of surviving names.

        Parameters
        ----------
        lost, defaulted : float
            The loss so far, and the notional of the names that defaulted, as fractions of the
            original pool. What was recovered is written off the top of the pool.

        Returns
        -------
        Tranche
            With the points as fractions of the surviving pool, and the outstanding `notional`.
        """
        lost, surviving = _SHARE.check("lost", lost), 1 - _SHARE.check("defaulted", defaulted)
        if lost > defaulted:
            raise refusal("lost", lost, f"at most defaulted = {defaulted:g}")
        attach, detach = max(self.attach - lost, 0.0), min(self.detach - lost, surviving)
        if attach >= detach:
            raise refusal("lost", lost, "small enough to leave a part of the tranche")
        outstanding = (detach - attach) / (self.detach - self.attach)
        notional = outstanding * (1.0 if self.notional is None else self.notional)
        return self.replace(attach=attach / surviving, detach=detach / surviving, notional=notional)

    def _label(self, in_percent: bool) -> str:
        scale, unit = (100, "%") if in_percent else (1, "")
        return f"{scale * self.attach:g}-{scale * self.detach:g}{unit}"


class Basket(Instrument):
    """Protection on the defaults number `first` to `last` of a pool.

    ``Basket(n)`` is the n-th to default, and ``Basket(1, m)`` covers the first m. Each covered
    default pays its loss, and ends its equal share of the premium.

    Parameters
    ----------
    first : int
        From 1.
    last : int, optional
        By default `first`.
    recovery : float, optional
        A contractual recovery. By default the model's, which must be the same for all names.
    running, maturity, notional
        As for a `Tranche`. The notional is that of all the covered defaults together.
    """

    first: int = declare(_RANK, kw_only=False)
    last: int | None = declare(_RANK, default=None, kw_only=False)
    recovery: float | None = declare(_SHARE, default=None)

    def _check(self) -> None:
        if self._last() < self.first:
            raise refusal("last", self.last, f"at least first = {self.first}")

    def _last(self) -> int:
        return self.last or self.first

    def _label(self, in_percent: bool) -> str:
        several = self._last() > self.first
        return f"defaults {self.first}-{self.last}" if several else f"default {self.first}"


class Index(Instrument):
    """The index swap: protection on the whole pool, for a premium on the surviving names.

    Unlike the 0 to 100% tranche, it stops paying premium on the recovered part of a default.

    Parameters
    ----------
    running : float, default 0
        The index coupon, as a fraction of the surviving notional per year.
    maturity : float or date, optional
        Years, or a date. By default, the maturity of the call that prices it.
    notional : float, optional
        The size of a position in money, for ``Prices.value``; negative for sold protection.
    """


INSTRUMENT = Instance(Instrument, "a Tranche, a Basket or an Index")


def labels(instruments: Sequence[Instrument], in_percent: bool) -> list[str]:
    """Return short names for tables, with the maturities of those that differ in it."""
    is_mixed = len({instrument.maturity for instrument in instruments}) > 1

    def term(maturity: float | datetime.date | None) -> str:
        if maturity is None or not is_mixed:
            return ""
        return f" {maturity}" if isinstance(maturity, datetime.date) else f" {maturity:g}Y"

    return [instrument._label(in_percent) + term(instrument.maturity) for instrument in instruments]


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
