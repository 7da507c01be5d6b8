"""The result of a calibration."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuloss.calibration.quotes import Quote
from gpuloss.models.base import Model
from gpuloss.models.storage import save_model
from gpuloss.numerics.least_squares import Status
from gpuloss.pricing.prices import Prices
from gpuloss_backends.backend import Array, to_numpy

_OUTCOMES = {
    Status.MATCHED: "converged: every quote is matched",
    Status.MINIMUM: "converged to a least-squares minimum where residuals remain; "
    "more starts may find a lower one",
    Status.FLAT: "did not converge: the prices do not respond to the free parameters here, "
    "as when they are all but zero, so change the start or free others",
    Status.LIMIT: "did not converge within max_iterations; raise it, or try several starts",
    Status.UNMET: "did not converge: an exact quote could not be matched, so free other "
    "parameters or try several starts",
}


@dataclass(frozen=True, eq=False)
class Fit:
    """Fitted models, one for each row of the batch. Arrays are on the backend.

    Attributes
    ----------
    model : Model
        The model with its free parameters fitted.
    parameters : dict
        The fitted value of each parameter that had a free entry, on the host.
    quotes : tuple of Quote
    prices : Prices
        Of the quoted instruments, under `model`.
    residuals : array, shape ``batch + (quote,)``
        Model less market, in each quote's own unit: a spread or an upfront, as a fraction.
    cost : array, shape ``batch``
        The weighted sum of squared errors that was minimised, subject to any exact quotes.
    converged : array of bool, shape ``batch``
        Whether the search ended at a match or a minimum.
    matched : array of bool, shape ``batch``
        Whether every quote with a weight is met, to nine digits.
    identified : array of bool, shape ``batch``
        False where other parameter values nearby give practically the same prices.
    iterations : array of int, shape ``batch``
    """

    model: Model
    parameters: dict[str, Any]
    quotes: tuple[Quote, ...] = field(repr=False)
    prices: Prices = field(repr=False)
    residuals: Array
    cost: Array
    converged: Array
    matched: Array
    identified: Array
    iterations: Array
    _status: Array = field(repr=False)
    _rank: Array = field(repr=False)
    _freedom: int = field(repr=False)

    @property
    def message(self) -> str:
        """How the search ended, and whether the parameters are identified, in words."""
        status, rank = to_numpy(self._status), to_numpy(self._rank)

        def share(count: Any) -> str:
            return f"{count:,} of {status.size:,} fits" if status.ndim else "the fit"

        ended = [(np.count_nonzero(status == code), text) for code, text in _OUTCOMES.items()]
        sentences = [f"{share(count)} {text}." for count, text in ended if count]
        if loose := np.count_nonzero(rank < self._freedom):
            most = "at most " if status.ndim else ""
            sentences.append(
                f"the parameters of {share(loose)} are not identified: the quotes determine "
                f"{most}{rank[rank < self._freedom].max():.0f} of {self._freedom} directions, "
                "so other values fit as well."
            )
        return " ".join(sentence[0].upper() + sentence[1:] for sentence in sentences)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to `path`, as `save_model` does."""
        save_model(self.model, path)
