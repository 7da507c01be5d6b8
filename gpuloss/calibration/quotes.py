"""Market quotes."""

import math

import numpy as np

from gpuloss.domains import Instance, Real
from gpuloss.pricing.instruments import INSTRUMENT, SPREAD, Instrument
from gpuloss.values import Value, declare
from gpuloss_backends.backend import Array
from gpuloss_backends.errors import InputError


class Quote(Value):
    """The market price of a tranche or of the index: either a spread or an upfront.

    Parameters
    ----------
    instrument : Tranche or Index
        An upfront is net of its ``running`` premium.
    spread : float or array_like, shape ``batch``, optional
        A fraction per year: 17.75 bp is 0.001775.
    upfront : float or array_like, shape ``batch``, optional
        A fraction of the instrument's notional, paid by the protection buyer; may be negative.
    weight : float or array_like, shape ``batch``, default 1
        Multiplies the quote's squared error. With 0 the quote is reported but not fitted.
    exact : bool, default False
        Whether a fit must match this quote, and do its best for the others.
    """

    instrument: Instrument = declare(INSTRUMENT, kw_only=False)
    spread: Array = declare(SPREAD, default=None)
    upfront: Array = declare(Real(-5.0, 2.0), default=None)
    weight: Array = declare(Real(0.0, math.inf, open_high=True), default=1.0)
    exact: bool = declare(Instance((bool, np.bool_), "True or False"), default=False)

    def _check(self) -> None:
        if (self.spread is None) == (self.upfront is None):
            raise InputError(
                "a quote needs either a spread or an upfront, and not both; "
                "the premium that goes with an upfront is the tranche's running"
            )

    @property
    def kind(self) -> str:
        """``"spread"`` or ``"upfront"``."""
        return "upfront" if self.spread is None else "spread"

    @property
    def value(self) -> Array:
        """The spread or the upfront, whichever was given."""
        return self.upfront if self.spread is None else self.spread
