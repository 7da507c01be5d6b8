"""CreditRisk+ (Credit Suisse First Boston, 1997): the loss of a loan book over one horizon."""

from typing import Any, Self

import numpy as np

from gpuloss.distribution import BELOW_ONE
from gpuloss.domains import TOLERANCE, Choice, Instance, Real, Several, refusal, require
from gpuloss.laws.name_hazards import PerName
from gpuloss.models.loans.contributions import Contributions, allocate
from gpuloss.models.loans.law import LoanBookDistribution, loss_law
from gpuloss.values import Given, Value, declare, map_parameters
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import InputError
from gpuloss_backends.selector import current_backend

MAX_OBLIGORS = 10_000_000
MAX_SECTORS = 500

_WEIGHT_SLACK = 1e-9
_SHARES = PerName(0.0, 1.0)


class CreditRiskPlus(Value):
    """A loan book whose defaults are Poisson, given independent gamma factors of mean 1.

    A parameter of shape ``(obligors,)`` or ``(sectors,)`` may be one number, or have a last axis
    of length 1, which then serves for all.

    Parameters
    ----------
    exposures : array_like, shape ``batch + (obligors,)``
        In any unit of money; up to 10,000,000 obligors.
    default_probabilities : array_like, shape ``batch + (obligors,)``
        The expected number of defaults over the horizon, from 0 to 1.
    variances : array_like, shape ``batch + (sectors,)``
        Of each sector's factor, from 0 to 100; up to 500 sectors.
    lgd : array_like, shape ``batch + (obligors,)``, default 1
        The share of an exposure that a default loses.
    sectors : array_like of int, shape (obligors,), optional
        Each obligor's sector, from 0. With neither this nor `weights`, there is one sector.
    weights : array_like, shape ``batch + (obligors, sectors)``, optional
        The share of an obligor's default rate that moves with each sector. What a row lacks of 1
        is idiosyncratic.
    idiosyncratic : array_like, shape ``batch + (obligors,)``, default 0
        The share of the default rate that moves with no sector; `weights` divide the rest.
    sector_names : sequence of str, optional
        For reports.
    step : float or array_like, shape ``batch``, optional
        The loss unit. By default the losses' common unit if they have one that is not too small,
        and otherwise one that gives from 2**16 to 2**20 points.
    discretisation : {"mean-preserving", "rounded-up"}, default "mean-preserving"
        A loss is shared between the two nearest points; or, as in the manual, is rounded up with
        its default rate scaled down. Both keep the expected loss.
    interpolate : bool, default False
        Whether quantiles come from a cdf that is linear between points, as in the manual.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability of the law on the lattice.
    """

    exposures: Array = declare(Real(0.0, 1e30, axes=1))
    default_probabilities: Array = declare(_SHARES)
    variances: Array = declare(PerName(0.0, 100.0))
    lgd: Array = declare(_SHARES, default=1.0)
    sectors: Array = declare(Real(0.0, MAX_SECTORS - 1, axes=1, batched=False), default=None)
    weights: Array = declare(Real(0.0, 1.0, axes=2), default=None)
    idiosyncratic: Array = declare(_SHARES, default=0.0)
    sector_names: Given[tuple[str, ...] | None] = declare(
        Several(Instance(str, "a name"), MAX_SECTORS), default=None
    )
    step: Array = declare(Real(1e-30, 1e30), default=None)
    discretisation: str = declare(
        Choice(("mean-preserving", "rounded-up")), default="mean-preserving"
    )
    interpolate: bool = declare(Instance(bool, "true or false"), default=False)
    tolerance: float = declare(TOLERANCE, default=1e-10)

    @property
    def obligors(self) -> int:
        """The number of obligors."""
        return int(self.exposures.shape[-1])

    def loss(self) -> LoanBookDistribution:
        """Return the law of the loss, in the exposures' unit, of shape ``batch``."""
        backend = current_backend()
        return loss_law(backend, self._uploaded(backend))

    def contributions(self, p: Any) -> Contributions:
        """Return each obligor's part of the risk figures.

        Parameters
        ----------
        p : float or array_like
            The levels of value at risk and expected shortfall; 0 ≤ p < 1.
        """
        backend, levels = current_backend(), np.asarray(BELOW_ONE.check("p", p))
        return allocate(backend, self._uploaded(backend), levels)

    def _uploaded(self, backend: Backend) -> Self:
        """Return the book on the device, where each of several passes finds it."""
        with backend.activate():
            return map_parameters(self, lambda array, _: backend.asarray(array))

    def _check(self) -> None:
        if self.obligors > MAX_OBLIGORS:
            raise refusal("the length of exposures", self.obligors, f"at most {MAX_OBLIGORS:,}")
        for name in "default_probabilities", "lgd", "idiosyncratic":
            _check_length(
                name, getattr(self, name).shape[-1], self.obligors, "obligor", or_one=True
            )
        if self.sectors is not None:
            if self.weights is not None:
                raise InputError("give either sectors or weights, and not both")
            _check_length("sectors", self.sectors.size, self.obligors, "obligor")
            require("sectors", self.sectors, self.sectors % 1 == 0, "a whole number")
        if self.weights is not None:
            _check_length("weights", self.weights.shape[-2], self.obligors, "obligor")
            sums = self.weights.sum(axis=-1)
            require("the sum of weights", sums, sums <= 1 + _WEIGHT_SLACK, "at most 1")
        count = self._sector_count()
        if count > MAX_SECTORS:
            raise refusal("the number of sectors", count, f"at most {MAX_SECTORS}")
        _check_length("variances", self.variances.shape[-1], count, "sector", or_one=True)
        if self.sector_names is not None:
            _check_length("sector_names", len(self.sector_names), count, "sector")

    def _sector_count(self) -> int:
        if self.weights is not None:
            return int(self.weights.shape[-1])
        if self.sectors is None:
            return 1
        # The last sectors may have no obligors.
        listed = self.variances.shape[-1], len(self.sector_names or ())
        return int(max(self.sectors.max() + 1, *listed))


def _check_length(name: str, length: int, count: int, item: str, or_one: bool = False) -> None:
    if length != count and not (or_one and length == 1):
        batch = f"; a batch of single numbers is {name}[:, None]" if or_one else ""
        raise refusal(f"the length of {name}", length, f"{count:,}, one for each {item}{batch}")
