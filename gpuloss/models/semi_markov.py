"""Random losses that arrive at a rate which a semi-Markov process sets.

Huang and Sumita (2011), "Evaluation of cumulative random shocks generated from a semi-Markov
modulated Poisson process and its application to CDO pricing".
"""

from typing import Any, ClassVar, Self

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.domains import MAX_YEARS, Real, not_allowed
from gpuloss.laws.continuous import Exponential
from gpuloss.laws.dwell import Hypoexponential
from gpuloss.laws.transforms import has_transform, transforms
from gpuloss.models.base import Model
from gpuloss.models.dates import checked_times, printed_by_time
from gpuloss.models.shocks import grid
from gpuloss.models.shocks.law import ShockDistribution, flat_law, shock_law
from gpuloss.models.shocks.process import ShockProcess
from gpuloss.models.shocks.simulation import ShockSimulation, simulate
from gpuloss.numerics import laguerre
from gpuloss.numerics.laguerre.fitting import SCALE
from gpuloss.values import map_parameters
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.selector import current_backend

_HORIZON = Real(1e-9, MAX_YEARS, batched=False)


class SemiMarkovShocks(ShockProcess, Model):
    """A loss in money: shocks of random size, whose rate and law follow a semi-Markov state.

    Parameters
    ----------
    transitions : array_like, shape ``batch + (states, states)``
        The probability that the state of a column follows that of a row. At most 200 states.
    dwell : law, or a list with an entry for each state
        The years spent in a state: `Exponential`, `Erlang`, `Hypoexponential`,
        `Hyperexponential`, `Gamma`, or a `Mixture` of them. An entry may itself be a list with a
        law for each next state, and None where the transition has no probability.
    intensities : array_like, shape ``batch + (states,)``
        Shocks a year in each state, up to 1e6.
    severity : severity or frozen scipy.stats law, or a list with one for each state
        The size of a shock, in money.
    initial : array_like, shape ``batch + (states,)``
        The law of the first state, whose sojourn starts at time 0.
    step : float, optional
        Puts every shock on the multiples of this amount, keeping its mean. Probabilities are then
        those of that lattice law, and `error` leaves the rounding out. `std` and `simulate`
        ignore it.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability. A rough severity (a sample, a layer
        with a limit, a law with a kink) cannot meet the default, and warns; 1e-4 suits it.
    """

    _loss_is_fraction: ClassVar[bool] = False

    @printed_by_time
    def loss(self, times: Any) -> ShockDistribution:
        """Return the distribution of the loss in money by each of `times`, in years."""
        return shock_law(current_backend(), self, checked_times(times), self.tolerance)

    def long_run_loss_rate(self) -> Array:
        """Return the limit of the mean loss divided by the time, in money a year: ``batch``."""
        return self._asymptote()[0]

    def long_run_intercept(self) -> Array:
        """Return the limit of the mean loss less the long-run rate times the time: ``batch``."""
        return self._asymptote()[1]

    @printed_by_time
    def simulate(
        self, times: Any, *, points: Any = (), paths: int = 100_000, seed: int = 0
    ) -> ShockSimulation:
        """Estimate the loss from simulated paths, which all rows of the batch share.

        Parameters
        ----------
        times : float or array_like
            Years.
        points : float or array_like, optional
            Up to 1,000 losses at which to estimate the survival function and the stop-loss.
        paths : int, default 100,000
        seed : int, default 0
            From 0 to 2**64 - 1. It fixes every path, whatever the backend, threads or memory.

        Returns
        -------
        ShockSimulation
            With ``mean``, ``std`` and ``standard_error``; ``sf`` and ``stop_loss`` have those too.
        """
        return simulate(self, times, points, paths, seed)

    def survival_series(
        self, largest_loss: float, horizon: float, *, order: Any = None
    ) -> laguerre.BivariateSeries:
        """Return the grid of Laguerre coefficients of P(loss > x) at time y, for one parameter set.

        Parameters
        ----------
        largest_loss, horizon : float
            How far the series is to hold, in money and in years.
        order : int or pair of ints, optional
            The numbers of terms in loss and in time; by default they meet the model's tolerance.

        Returns
        -------
        laguerre.BivariateSeries
            The severities must be laws that can also be dwell times.
        """
        ranges = SCALE.check("largest_loss", largest_loss), _HORIZON.check("horizon", horizon)
        if self.batch_shape:
            raise not_allowed(
                "the batch shape", self.batch_shape, "a series is of one parameter set"
            )
        if self.step is not None or not all(map(has_transform, self._distinct_severities())):
            reason = "a series needs a closed-form transform and no step; use loss(times)"
            raise not_allowed("severity", self.severity, reason)
        backend = current_backend()
        with backend.activate():
            flat = map_parameters(self, lambda array, _: backend.asarray(array)[None, ...])
            links = flat._links(backend)

        def transform(r: Array, s: Array) -> Array:
            survivals = [transforms(backend, law, r.T)[1] for law in flat._distinct_severities()]
            rewards = flat._by_state(survivals)
            costs = [r.T * reward for reward in rewards]
            return flat._renewal(backend, links, s[0, :], costs, rewards)[0, ...] / s

        return laguerre.from_bivariate_transform(
            transform, horizon=ranges, order=order, tolerance=self.tolerance
        )

    def _asymptote(self) -> list[Array]:
        size = 64 * (self.states + 2) ** 2
        return map_batch(
            current_backend(), lambda on, rows: rows._long_run(on), [self], [()] * 2, size
        )

    def _row_bytes(self, backend: Backend, times: int, cap: float) -> int:
        return grid.row_bytes(self.states, times, 16)

    def _capped_loss(self, backend: Backend, times: np.ndarray, cap: float) -> ShockDistribution:
        return flat_law(backend, self, times, self.tolerance)

    @classmethod
    def _example(cls, scale: Any = 1.0) -> Self:
        """Table 1 of the paper."""
        return cls(
            transitions=[[0, 1, 0], [0.6, 0, 0.4], [0, 1, 0]],
            dwell=[Hypoexponential(rates=rates) for rates in ((1, 2), (1.2, 1.8), (1.4, 1.6))],
            intensities=np.multiply.outer(scale, [1.2, 1.0, 0.8]),
            severity=Exponential(mean=1),
            initial=[0, 1, 0],
        )
