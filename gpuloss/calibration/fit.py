"""The result of a calibration."""

import os
import textwrap
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from gpuloss.calibration.quotes import Quote
from gpuloss.display import Columns, Tabular
from gpuloss.domains import entry_name
from gpuloss.models.base import Model
from gpuloss.models.storage import save_model
from gpuloss.numerics.least_squares import Status
from gpuloss.pricing.prices import Prices
from gpuloss_backends.backend import Array, to_numpy

M = TypeVar("M", bound=Model)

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


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabular, Generic[M]):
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

    model: M
    parameters: dict[str, Any]
    quotes: tuple[Quote, ...]
    prices: Prices
    residuals: Array
    cost: Array
    converged: Array
    matched: Array
    identified: Array
    iterations: Array
    _status: Array
    _rank: Array
    _freedom: int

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

    def _failures(self) -> list[tuple[np.ndarray, str]]:
        """Return each way not to converge: which fits ended so, on the host, and its words."""
        status, failed = to_numpy(self._status), ~to_numpy(self.converged)
        return [(failed & (status == code), f"the fit {text}") for code, text in _OUTCOMES.items()]

    def _title(self) -> str:
        return textwrap.fill(self.message, 100)

    def _columns(self) -> Columns:
        residuals = to_numpy(self.residuals)
        market = np.stack([np.broadcast_to(q.value, residuals.shape[:-1]) for q in self.quotes], -1)
        values = {"market": market, "model": market + residuals, "residual": residuals}
        for path, array in self.parameters.items():
            for entry in np.ndindex(np.shape(array)[residuals.ndim - 1 :]):
                values[entry_name(path, entry)] = np.asarray(array)[..., *entry, None]
        for name, array in self._fields("cost converged identified").items():
            values[name] = array[..., None]
        return Columns(values, {"tranche": self.prices._book.labels})
