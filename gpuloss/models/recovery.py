"""The recovery of a defaulted debt by random payments: Itoh (2008), "Recovery Process Model"."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloss.bounded_distribution import BoundedDistribution, bounded
from gpuloss.distribution import check_accuracy
from gpuloss.domains import TOLERANCE, Real, Whole
from gpuloss.laws.discount import INTEREST_RATE
from gpuloss.laws.from_scipy import SEVERITY
from gpuloss.laws.intensity import INTENSITY, Intensity
from gpuloss.laws.severity import SCALE, Severity
from gpuloss.models.dates import checked_times, printed_by_time
from gpuloss.models.estimates import Estimate
from gpuloss.models.random_sum import METHOD
from gpuloss.models.recovery_law import MAX_CELLS, Solver
from gpuloss.models.simulation import Run, Simulation, Sums
from gpuloss.numerics.discretisation import DISCRETISATION
from gpuloss.numerics.panels import running_integral
from gpuloss.values import Given, Value, declare
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import InputError
from gpuloss_backends.selector import current_backend

_MAX_HORIZON = 100.0
# Ten payments of 0.1 pay off a debt of 1, though not in floating point.
_PAID_OFF = 1 - 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class RecoverySimulation(Simulation):
    """A `Simulation` of the recovery rate. Its ``paths`` go on after the debt is paid off.

    Attributes
    ----------
    remaining_debt, completion_probability : Estimate
    """

    remaining_debt: Estimate
    completion_probability: Estimate


class RecoveryProcess(Value):
    """A defaulted debt that bears interest, and is paid down at the events of a Poisson process.

    Parameters
    ----------
    debt : float or array_like, shape ``batch``
        Owed at time 0, in money.
    rate : float or array_like, shape ``batch``, default 0
        The continuously compounded interest on the debt; it may be negative.
    intensity : float, array_like, ExponentialDecay, PiecewiseConstant or function
        Payments a year. A function takes a NumPy array of times, or else one time.
    payment : severity or frozen scipy.stats law
        The size of each payment, in money.
    tolerance : float, default 1e-7
        The absolute error to accept in probabilities and in moments of the recovery rate.
    method : {"fft", "panjer"}, default "fft"
    cells : int, optional
        Round each payment to this many cells of the debt, instead of refining to the tolerance.
    discretisation : {"mid-point", "left", "right", "mean-preserving"}, optional
        How to round with `cells`; by default to the nearest point.
    pieces : int, optional
        Cut each horizon into this many pieces, and hold the intensity at their left ends.
    """

    debt: Array = declare(SCALE)
    rate: Array = declare(INTEREST_RATE, default=0.0)
    intensity: Given[Intensity] = declare(INTENSITY)
    payment: Given[Severity] = declare(SEVERITY)
    tolerance: float = declare(TOLERANCE, default=1e-7)
    method: str = declare(METHOD, default="fft")
    cells: int | None = declare(Whole(1, MAX_CELLS), default=None)
    discretisation: str | None = declare(DISCRETISATION, default=None)
    pieces: int | None = declare(Whole(1, 100_000), default=None)

    def _check(self) -> None:
        if self.discretisation is not None and self.cells is None:
            raise InputError("discretisation says how to round to cells, so give cells too")

    @printed_by_time
    def recovery_rate(self, times: Any) -> BoundedDistribution:
        """Return the law of the share of the debt, with its interest, that has been recovered.

        Parameters
        ----------
        times : float or array_like
            Years, up to 100.

        Returns
        -------
        BoundedDistribution
            Of shape ``batch + times``, with atoms at 0 (no payment) and 1 (paid off).
        """
        backend, dates = current_backend(), _horizons(times)
        with backend.activate():
            masses, error = Solver(backend, self, dates.ravel()).masses()
            check_accuracy(backend, error, self.tolerance)
            shape = self.batch_shape + dates.shape
            masses = backend.xp.reshape(masses, (*shape, masses.shape[-1]))
            return bounded(backend, masses, backend.asarray(1.0), backend.xp.reshape(error, shape))

    @printed_by_time
    def remaining_debt(self, times: Any) -> BoundedDistribution:
        """Return the law of what is still owed, in money.

        Parameters
        ----------
        times : float or array_like
            Years, up to 100.

        Returns
        -------
        BoundedDistribution
            Of shape ``batch + times``, with atoms at 0 and at ``debt * exp(rate * time)``.
        """
        share, backend = self.recovery_rate(times), current_backend()
        with backend.activate():
            masses = backend.xp.flip(share._masses, axis=-1)
            owed = self._owed(backend, _horizons(times))
        return bounded(backend, masses, owed, share.error)

    def completion_probability(self, times: Any) -> Array:
        """Return P(τ ≤ t), where τ is the time at which the debt is paid off.

        Parameters
        ----------
        times : float or array_like
            Years, up to 100.

        Returns
        -------
        array, shape ``batch + times``
        """
        backend, dates = current_backend(), _horizons(times)
        with backend.activate():
            probability = self._completed(backend, dates.ravel())
            return backend.xp.reshape(probability, self.batch_shape + dates.shape)

    def completion_time_mean(self, times: Any) -> Array:
        """Return E[τ; τ ≤ t] in years. Divide by `completion_probability` for the conditional mean.

        Parameters
        ----------
        times : float or array_like
            Years, up to 100. The error is about `tolerance` times t.

        Returns
        -------
        array, shape ``batch + times``
        """
        backend, dates = current_backend(), _horizons(times)
        xp, horizons = backend.xp, dates.ravel()
        with backend.activate():
            completed = functools.partial(self._completed, backend)
            area = running_integral(backend, completed, horizons, self.tolerance)
            mean = backend.asarray(horizons) * completed(horizons) - area
            return xp.reshape(xp.maximum(mean, 0.0), self.batch_shape + dates.shape)

    @printed_by_time
    def simulate(
        self,
        times: Any,
        *,
        paths: int = 100_000,
        seed: int = 0,
        bound: Any = None,
        shared: bool = True,
        keep_paths: bool = False,
    ) -> RecoverySimulation:
        """Estimate the recovery rate by thinning; `cells` and `pieces` play no part.

        Parameters
        ----------
        times, paths, seed, bound, shared, keep_paths
            As in `MarkedPoisson.simulate`.

        Returns
        -------
        RecoverySimulation
        """
        run = Run(
            intensity=self.intensity,
            marks=self.payment,
            paths=paths,
            seed=seed,
            bound=bound,
            shared=shared,
            keep_paths=keep_paths,
        )
        dates = _horizons(times)
        (rate, completion), kept = run.estimates(dates, _outcomes, 2, self)
        with (backend := current_backend()).activate():
            owed = self._owed(backend, dates)
            debt = Estimate(owed * (1.0 - rate.mean), owed * rate.std, owed * rate.standard_error)
        return RecoverySimulation(
            **vars(rate), paths=kept, remaining_debt=debt, completion_probability=completion
        )

    def _owed(self, backend: Backend, dates: np.ndarray) -> Array:
        debt = np.multiply.outer(self.debt, np.ones(dates.shape))
        return backend.asarray(debt * np.exp(np.multiply.outer(self.rate, dates)))

    def _completed(self, backend: Backend, times: np.ndarray) -> Array:
        probability, error = Solver(backend, self, times).completion()
        check_accuracy(backend, error, self.tolerance)
        return probability


def _horizons(times: Any) -> np.ndarray:
    return checked_times(times, Real(0.0, _MAX_HORIZON))


def _outcomes(backend: Backend, sums: Sums, flat: RecoveryProcess) -> list[Array]:
    xp, share = backend.xp, sums(flat.rate) * (1.0 / flat.debt[:, None, None])
    return [xp.minimum(share, 1.0), xp.astype(share >= _PAID_OFF, xp.float64)]
