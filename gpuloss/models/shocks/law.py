"""The distribution of the cumulative shock."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from gpuloss.batch import chunk_rows, map_batch
from gpuloss.distribution import Distribution, check_accuracy
from gpuloss.domains import TOLERANCE, Instance, Real
from gpuloss.models.shocks import grid
from gpuloss.models.shocks.lattice import is_rough
from gpuloss.models.shocks.process import ShockProcess
from gpuloss.models.shocks.quantiles import quantiles
from gpuloss.models.shocks.queries import Queries
from gpuloss.values import declare, map_parameters, trusted
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.chunking import spread_rows

_ANY_NUMBER = Real(-math.inf, math.inf)
# A quantile is read from tables of about this many points.
_TABLE = 1100
_ROUGH_TARGET = 5e-6


class ShockDistribution(Distribution):
    """The law of a cumulative shock in money: an atom at zero, and the rest above it.

    A query is answered from a grid that is refined for its own points, and warns if that falls
    short of both the model's tolerance and `error`. `mean` and `std` may be infinite.

    Attributes
    ----------
    mass_at_zero : array, shape ``shape``
    error : array, shape ``shape``
        What every query is refined to, or the error found in the body of the law if that is more.
    """

    _process: ShockProcess = declare(Instance(ShockProcess, "a shock process"))
    _times: np.ndarray = declare(Real(0.0, math.inf, batched=False))
    _tolerance: float = declare(TOLERANCE)
    # Of a flat value: the work on its rows, which also collects their errors.
    _queries: Any = declare(Instance(Queries, "queries"), default=None)

    @property
    def batch_shape(self) -> Shape:
        """The shape ``batch + times``."""
        return self.shape

    @property
    def mass_at_zero(self) -> Array:
        """The probability of no loss."""
        return self.cdf(0.0)

    def density(self, x: Any) -> Array:
        """Return the density of the part above zero, per unit of money: ``shape + x.shape``.

        It integrates to ``1 - mass_at_zero``, and at 0 it is the limit from the right. It has
        about three digits fewer than the probabilities. A severity with atoms gives none.
        """
        return self._query(type(self)._density, _ANY_NUMBER.check("x", x))

    def _query(self, formula: Callable[[Self, Array], Array], points: Any) -> Array:
        backend, shape = self._backend, self._times.shape + np.shape(points)
        line = np.reshape(points, (1, -1))

        def task(backend: Backend, rows: ShockProcess) -> list[Array]:
            flat = flat_law(backend, rows, self._times.ravel(), self._tolerance)
            values = formula(flat, line) if line.size else backend.empty((1, 0))  # type: ignore[arg-type]
            return [backend.xp.reshape(values, (values.shape[0], *shape)), flat._queries.error]

        size = self._row_bytes(np.size(points))
        values, error = map_batch(backend, task, [self._process], [shape, ()], size)
        with backend.activate():
            known = self.error[(..., *(0,) * self._times.ndim)]
            check_accuracy(
                backend, backend.xp.where(error <= 2.0 * known, 0.0, error), self._tolerance
            )
        return values

    def _resolvable(self, levels: Any) -> Any:
        if not is_rough(self._process):
            return super()._resolvable(levels)
        # The tolerance allows for jumps, which move a quantile by no more than a few steps.
        with self._backend.activate():
            fine = _target(self._process, self._tolerance)
            error = self._backend.xp.where(self.error <= self._tolerance, fine, self.error)
        return Distribution._resolvable(trusted(type(self), vars(self) | {"error": error}), levels)

    def _row_bytes(self, points: int) -> int:
        return grid.row_bytes(self._process.states, self._times.size, points + _TABLE)

    # On a flat value, the formulas take host points, and give the shape (rows, times, points).

    def _cdf(self, x: Array) -> Array:
        return 1.0 - self._sf(x)

    def _sf(self, x: Array) -> Array:
        return self._queries.survival(x[0])

    def _density(self, x: Array) -> Array:
        return self._queries.density(x[0])

    def _stop_loss(self, x: Array) -> Array:
        return self._queries.stop_loss(x[0])

    def _quantile(self, p: Array) -> Array:
        return quantiles(self._queries, p[0], shortfall=False)

    def _expected_shortfall(self, p: Array) -> Array:
        return quantiles(self._queries, p[0], shortfall=True)

    def _mean(self) -> Array:
        return self._queries.mean

    def _std(self) -> Array:
        return self._backend.xp.sqrt(self._queries.variance())

    def _layer_losses(self, attach: Array, detach: Array) -> Array:
        shares = self._queries.layers(to_numpy(attach), to_numpy(detach))
        return self._backend.xp.matrix_transpose(shares)

    def _layer_error(self, attach: Array, detach: Array) -> Array:
        """The grid is made for the layers, so this comes after `_layer_losses`."""
        return self.error + self._queries.error[:, None]


def _target(process: ShockProcess, tolerance: float) -> float:
    """A rough law's tolerance allows for its jumps; away from them it can do far better."""
    if tolerance > 2 * _ROUGH_TARGET and is_rough(process):
        return max(tolerance / 20, _ROUGH_TARGET)
    return tolerance / 2


def flat_law(
    backend: Backend, process: ShockProcess, times: np.ndarray, tolerance: float
) -> ShockDistribution:
    """Return the laws of a flat process at host times (times,); nothing is computed yet."""
    fields = {"error": backend.full((chunk_rows(process), times.size), 0.0), "_backend": backend}
    fields |= {"_process": process, "_times": times, "_tolerance": tolerance}
    queries = Queries(backend, process, times, _target(process, tolerance))
    return trusted(ShockDistribution, fields | {"_queries": queries})


def shock_law(
    backend: Backend, process: ShockProcess, times: np.ndarray, tolerance: float
) -> ShockDistribution:
    """Return the laws at `times`, with the error that a look at the body of each one finds."""
    target = _target(process, tolerance)
    with backend.activate():  # once for all queries
        process = map_parameters(process, lambda array, _: backend.asarray(array))

    def task(backend: Backend, rows: ShockProcess) -> list[Array]:
        queries = Queries(backend, rows, times.ravel(), target)
        queries.survival(np.outer(queries.typical_losses(), [0.3, 0.55, 0.8, 1.0]).ravel())
        error = backend.xp.maximum(queries.error, tolerance / 2)
        each = spread_rows(backend, error, queries.rows)[(..., *(None,) * times.ndim)]
        return [each + backend.full(times.shape, 0.0)]

    size = grid.row_bytes(process.states, times.size, 64)
    (error,) = map_batch(backend, task, [process], [times.shape], size)
    check_accuracy(backend, error, tolerance)
    fields = {"error": error, "_backend": backend, "_process": process, "_times": times}
    return trusted(ShockDistribution, fields | {"_tolerance": tolerance, "_queries": None})
