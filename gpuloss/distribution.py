"""What every model returns: a batch of distributions that lives on the backend."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.display import Columns, Tabular, frame
from gpuloss.domains import FRACTION, Instance, Real, Whole
from gpuloss.lookup import count_up_to, look_up, sums_before, sums_from
from gpuloss.values import Value, declare, trusted
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.errors import AccuracyError, MarkedWarning, collect_warnings, warn

if TYPE_CHECKING:
    import pandas

_MOST_SUMMARISED = 1000

_ANY_NUMBER = Real(-math.inf, math.inf)
BELOW_ONE = Real(0.0, 1.0, open_high=True)
# 3% is four losses of 0.75%, though not in floating point: this near a point counts as on it.
ON_LATTICE = 1e-12


def check_accuracy(backend: Backend, error: Array, tolerance: float) -> float:
    """Return the largest `error`; warn if it is above `tolerance`, raise if it is not finite."""
    worst = _largest(backend, error)
    if not math.isfinite(worst):
        raise AccuracyError("the calculation overflowed; use less extreme parameters")
    if worst > tolerance:
        warn(
            f"the estimated error is {worst:.1e}, above tolerance = {tolerance:g}; "
            "pass a larger tolerance, or see the result's `error` for the rows concerned",
            MarkedWarning,
        )
    return worst


def _largest(backend: Backend, array: Array) -> float:
    with backend.activate():
        return float(backend.xp.max(array)) if array.size else 0.0


class Distribution(Value, ABC):
    """A batch of distributions of a loss or a count.

    A query takes a number or an array, and gives a backend array of shape
    ``shape + query.shape``. Values are in the unit of the model's method: defaults, a fraction
    of the notional, or money.

    Attributes
    ----------
    error : array, shape ``batch + times``
        The estimated absolute error of any probability that the distribution gives.
    """

    error: Array = declare(FRACTION)
    _backend: Backend = declare(Instance(Backend, "a backend"))

    @property
    def shape(self) -> Shape:
        """The shape ``batch + times``."""
        return tuple(self.error.shape)

    def cdf(self, x: Any) -> Array:
        """Return P(X ≤ x), of shape ``shape + x.shape``."""
        return self._query(type(self)._cdf, _ANY_NUMBER.check("x", x))

    def sf(self, x: Any) -> Array:
        """Return P(X > x), summed from the tail, of shape ``shape + x.shape``."""
        return self._query(type(self)._sf, _ANY_NUMBER.check("x", x))

    def stop_loss(self, x: Any) -> Array:
        """Return E[max(X − x, 0)], of shape ``shape + x.shape``."""
        return self._query(type(self)._stop_loss, _ANY_NUMBER.check("x", x))

    def quantile(self, p: Any) -> Array:
        """Return the least x with P(X ≤ x) ≥ p, of shape ``shape + p.shape``; 0 ≤ p ≤ 1."""
        return self._query(type(self)._quantile, self._resolvable(FRACTION.check("p", p)))

    def expected_shortfall(self, p: Any) -> Array:
        """Return the mean of the worst 1 − p of outcomes, of shape ``shape + p.shape``.

        An atom at the quantile is split, which keeps the measure coherent. 0 ≤ p < 1.
        """
        levels = self._resolvable(BELOW_ONE.check("p", p))
        return self._query(type(self)._expected_shortfall, levels)

    def mean(self) -> Array:
        """Return the mean, of shape ``shape``."""
        return self._query(lambda rows, _: rows._mean(), 0.0)

    def std(self) -> Array:
        """Return the standard deviation, of shape ``shape``."""
        return self._query(lambda rows, _: rows._std(), 0.0)

    def __repr__(self) -> str:
        return Tabular.__repr__(self) if self._is_small() else f"<{self._title()}>"

    def _repr_html_(self) -> str:
        return Tabular._repr_html_(self) if self._is_small() else html.escape(repr(self))

    def _is_small(self) -> bool:
        return math.prod(self.shape) <= _MOST_SUMMARISED

    def _title(self) -> str:
        return f"{type(self).__name__} of shape {self.shape} on {self._backend.name}"

    def _columns(self) -> Columns:
        with collect_warnings():  # printing a result is no new use of it
            return Columns({"mean": self.mean(), "std": self.std(), "error": self.error})

    def to_pandas(self, levels: Any = (0.95, 0.99, 0.999)) -> "pandas.DataFrame":
        """Return a row for each law: mean, deviation, and quantile and shortfall at `levels`."""
        levels = np.ravel(BELOW_ONE.check("levels", levels))
        values = {"mean": self.mean(), "std": self.std()}
        for name in "quantile", "expected_shortfall":
            found = to_numpy(getattr(self, name)(levels))
            values |= {f"{name} {100 * p:.10g}%": found[..., i] for i, p in enumerate(levels)}
        return frame(Columns(values | {"error": self.error}))

    def _query(self, formula: Callable[[Self, Array], Array], points: Any) -> Array:
        backend, shape = self._backend, np.shape(points)
        with backend.activate():
            line = backend.asarray(np.reshape(points, (1, -1)))

        def task(backend: Backend, rows: Self) -> list[Array]:
            values = formula(rows, line)
            return [backend.xp.reshape(values, (values.shape[0], *shape))]

        return map_batch(backend, task, [self], [shape], self._row_bytes(math.prod(shape)))[0]

    def _resolvable(self, levels: Any) -> Any:
        tail, worst = 1 - np.max(levels, initial=0.0), _largest(self._backend, self.error)
        if tail < 100 * worst:
            warn(
                f"a tail of probability {tail:.1e} is too thin for an error of {worst:.1e} in the "
                "probabilities; lower p, or the tolerance"
            )
        return levels

    # The formulas work on flat values. Queries have the shape (rows or 1, points).

    @abstractmethod
    def _row_bytes(self, points: int) -> int:
        """Return the working memory of one distribution for a query of `points` points."""

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _sf(self, x: Array) -> Array: ...

    @abstractmethod
    def _stop_loss(self, x: Array) -> Array: ...

    @abstractmethod
    def _quantile(self, p: Array) -> Array: ...

    @abstractmethod
    def _mean(self) -> Array: ...

    @abstractmethod
    def _std(self) -> Array: ...

    def _expected_shortfall(self, p: Array) -> Array:
        quantile = self._quantile(p)
        return quantile + self._stop_loss(quantile) / (1.0 - p)

    def _layer_losses(self, attach: Array, detach: Array) -> Array:
        """Return each layer's expected share lost: (rows, times) gives (rows, layer, times)."""
        xp, ends = self._backend.xp, to_numpy(self._backend.xp.stack([attach, detach]))
        points = np.unique(ends)  # neighbouring layers share one
        beyond, places = self.stop_loss(points), self._backend.indices(points.searchsorted(ends))
        lower, upper = (xp.take(beyond, places[side, :], axis=-1) for side in (0, 1))
        return xp.matrix_transpose((lower - upper) / (detach - attach))

    def _layer_error(self, attach: Array, detach: Array) -> Array:
        """Return the largest error of `_layer_losses` at each time, in the shape (rows, times)."""
        return self.error


class LatticeDistribution(Distribution):
    """Distributions on the points 0, step, 2 step, and so on.

    Attributes
    ----------
    probabilities : array, shape ``shape + (points,)``
        The probability of each point of `support`.
    """

    probabilities: Array = declare(Real(0.0, 1.0, axes=1))
    _step: Array = declare(Real(0.0, math.inf))

    @property
    def support(self) -> Array:
        """The points: shape (points,), or that of `probabilities` if they differ in the batch."""
        xp = self._backend.xp
        with self._backend.activate():
            points = self._step[..., None] * self._counts()
            return xp.broadcast_to(points, self.probabilities.shape) if self._step.ndim else points

    def _row_bytes(self, points: int) -> int:
        return 8 * (5 * self.probabilities.shape[-1] + 10 * points)

    def _counts(self) -> Array:
        return self._backend.arange(0, self.probabilities.shape[-1])

    def _cdf(self, x: Array) -> Array:
        return look_up(
            self._backend, sums_before(self._backend, self.probabilities), self._points_up_to(x)
        )

    def _sf(self, x: Array) -> Array:
        return look_up(
            self._backend, sums_from(self._backend, self.probabilities), self._points_up_to(x)
        )

    def _stop_loss(self, x: Array) -> Array:
        xp, step = self._backend.xp, self._step[:, None]
        tail = sums_from(self._backend, self.probabilities)
        passed = self._points_up_to(x)
        to_next_point = xp.maximum(passed * step - x, 0.0)
        beyond = step * look_up(self._backend, sums_from(self._backend, tail[:, 1:]), passed)
        return beyond + to_next_point * look_up(self._backend, tail, passed)

    def _quantile(self, p: Array) -> Array:
        xp = self._backend.xp
        before, tail = (
            sums_before(self._backend, self.probabilities),
            sums_from(self._backend, self.probabilities),
        )
        level = self._tail_level(p)
        last = self.probabilities.shape[-1] - 1
        # Bisection for the number of points that fall short of p, each side from its own end.
        short = self._backend.full((tail.shape[0], p.shape[1]), 0.0)
        for bit in reversed(range(last.bit_length())):
            trial = xp.minimum(short + 2.0**bit, float(last))
            low, high = look_up(self._backend, before, trial), look_up(self._backend, tail, trial)
            falls_short = xp.where(p > 0.5, high > level, (low < p) | (low == 0.0))
            short = xp.where(falls_short, trial, short)
        return short * self._step[:, None]

    def _tail_level(self, p: Array) -> Array:
        """Return how much of the lattice's own mass may lie above the quantile."""
        return 1.0 - p

    def _mean(self) -> Array:
        return self._step * self._backend.xp.vecdot(self.probabilities, self._counts())

    def _std(self) -> Array:
        xp, counts = self._backend.xp, self._counts()
        deviations = counts - xp.vecdot(self.probabilities, counts)[:, None]
        return self._step * xp.sqrt(xp.vecdot(self.probabilities, deviations * deviations))

    def _layer_losses(self, attach: Array, detach: Array) -> Array:
        points = self._step[..., None] * self._counts()
        return _layers(self._backend, points, self.probabilities, attach, detach)

    def _points_up_to(self, x: Array) -> Array:
        """Return how many points are at or below x."""
        xp, step = self._backend.xp, self._step[:, None]
        points = float(self.probabilities.shape[-1])
        inside = xp.maximum(xp.minimum(x, points * step), 0.0)
        position = inside / xp.where(step > 0.0, step, 1.0) * (1.0 + ON_LATTICE)
        count = xp.where(step > 0.0, xp.minimum(xp.floor(position) + 1.0, points), points)
        return xp.where(x < 0.0, 0.0, count)


def lattice(
    backend: Backend, probabilities: Array, step: Array, error: Array
) -> LatticeDistribution:
    """Wrap computed arrays; `step` broadcasts against `error`."""
    fields = {"error": error, "_backend": backend, "probabilities": probabilities, "_step": step}
    return trusted(LatticeDistribution, fields)


class GroupCounts(LatticeDistribution):
    """Distributions of the total number of defaults in several groups, with the groups' joint law.

    Attributes
    ----------
    joint : array, shape ``shape + (n1 + 1, n2 + 1, ...)``
        The probability of each combination of the groups' counts. `error` holds for any sum of it.
    """

    joint: Array = declare(Instance(object, "an array"))

    def marginal(self, group: int) -> LatticeDistribution:
        """Return the distributions of the count of one group, numbered from 0."""
        backend, axes = self._backend, range(len(self.shape), self.joint.ndim)
        kept = axes[Whole(0, len(axes) - 1).check("group", group)]
        with backend.activate():
            law = backend.xp.sum(self.joint, axis=tuple(axis for axis in axes if axis != kept))
            return lattice(backend, law, self._step, self.error)


def group_counts(backend: Backend, joint: Array, total: Array, error: Array) -> GroupCounts:
    """Wrap computed arrays."""
    with backend.activate():
        fields = vars(lattice(backend, total, backend.asarray(1.0), error))
    return trusted(GroupCounts, fields | {"joint": joint})


class DiscreteDistribution(Distribution):
    """Distributions on finitely many points that need not be evenly spaced.

    Attributes
    ----------
    probabilities : array, shape ``shape + (points,)``
        The probability of each point of `support`.
    """

    probabilities: Array = declare(Real(0.0, 1.0, axes=1))
    _points: Array = declare(Real(0.0, math.inf, axes=1))

    @property
    def support(self) -> Array:
        """The rising points: shape (points,), or that of `probabilities` if the batch's differ.

        A row with fewer points than others repeats its last, with no probability.
        """
        if self._points.ndim == 1:
            return self._points
        with self._backend.activate():
            return self._backend.xp.broadcast_to(self._points, self.probabilities.shape)

    def _row_bytes(self, points: int) -> int:
        return 8 * (6 * self.probabilities.shape[-1] + 10 * points)

    def _points_up_to(self, x: Array) -> Array:
        xp = self._backend.xp
        return count_up_to(self._backend, self._points, xp.minimum(x, 1e300) * (1.0 + ON_LATTICE))

    def _cdf(self, x: Array) -> Array:
        backend = self._backend
        return look_up(backend, sums_before(backend, self.probabilities), self._points_up_to(x))

    def _sf(self, x: Array) -> Array:
        backend = self._backend
        return look_up(backend, sums_from(backend, self.probabilities), self._points_up_to(x))

    def _stop_loss(self, x: Array) -> Array:
        backend, xp, points = self._backend, self._backend.xp, self._points
        tail = sums_from(backend, self.probabilities)
        at_points = sums_from(backend, (points[:, 1:] - points[:, :-1]) * tail[:, 1:-1])
        passed = xp.astype(self._points_up_to(x), xp.float64)
        following = xp.minimum(passed, points.shape[1] - 1.0)
        to_next_point = xp.maximum(look_up(backend, points, following) - x, 0.0)
        beyond = look_up(backend, at_points, following)
        return beyond + to_next_point * look_up(backend, tail, passed)

    def _quantile(self, p: Array) -> Array:
        backend = self._backend
        ranks = lattice(backend, self.probabilities, backend.full((1,), 1.0), self.error)
        return look_up(backend, self._points, ranks._quantile(p))

    def _mean(self) -> Array:
        return self._backend.xp.vecdot(self.probabilities, self._points)

    def _std(self) -> Array:
        xp, deviations = self._backend.xp, self._points - self._mean()[:, None]
        return xp.sqrt(xp.vecdot(self.probabilities, deviations * deviations))

    def _layer_losses(self, attach: Array, detach: Array) -> Array:
        return _layers(self._backend, self._points, self.probabilities, attach, detach)


def discrete(
    backend: Backend, probabilities: Array, points: Array, error: Array
) -> DiscreteDistribution:
    """Wrap computed arrays. Every query but `_layer_losses` needs the `points` in rising order."""
    fields = {"error": error, "_backend": backend, "probabilities": probabilities}
    return trusted(DiscreteDistribution, fields | {"_points": points})


def _layers(
    backend: Backend, points: Array, probabilities: Array, attach: Array, detach: Array
) -> Array:
    xp = backend.xp
    reached = (points - attach[:, None]) / (detach - attach)[:, None]
    return xp.minimum(xp.maximum(reached, 0.0), 1.0) @ xp.matrix_transpose(probabilities)
