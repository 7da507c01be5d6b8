"""Measures of systemic risk and of dependence, from the joint survival function.

No formula takes a difference of probabilities near 1, which would lose a rare event's digits.
"""

from dataclasses import dataclass

import numpy as np

from gpuloss.display import Columns, Tabular
from gpuloss.models.levy.classes import FrailtyClasses
from gpuloss_backends.backend import Array, Backend

# Conditioning on a class that cannot default gives the limit for a vanishing hazard.
_LEAST_CLOCK = 1e-100


@dataclass(frozen=True, eq=False, repr=False)
class SystemicRisk(Tabular):
    """Measures of distress by a later time t′, given distress by t, as backend arrays.

    In the matrices, the row i is the class that is affected, and the column j the class in which
    distress was seen. ``shape`` is ``batch + times``.

    Attributes
    ----------
    stability_index : array, ``shape + (classes, classes)``
        The expected number of defaults in class i by t′, given at least one in class j by t.
    distress_dependence : array, ``shape + (classes, classes)``
        The probability that a name of class i defaults by t′, given that another, of class j, did
        by t. For a class of one name, the diagonal is 1.
    cascade_effects : array, ``shape + (classes, classes)``
        The probability of at least one default in class i by t′, given that a name of class j
        defaulted by t. That name counts, so the diagonal is 1.
    pool_stability_index : array, ``shape``
        The expected number of defaults in the pool by t′, given at least one by t.
    pool_cascade_effects : array, ``shape + (classes,)``
        The probability that any other name defaults by t′, given that a name of class j did by t.
    joint_distress : array, ``shape``
        The probability that every name defaults by t′.
    error : array, ``shape``
        The estimated absolute error of `joint_distress`. The others are closed formulas.
    """

    stability_index: Array
    distress_dependence: Array
    cascade_effects: Array
    pool_stability_index: Array
    pool_cascade_effects: Array
    joint_distress: Array
    error: Array

    def _columns(self) -> Columns:
        values = self._fields("stability_index distress_dependence cascade_effects")
        values["pool_cascade_effects"] = self.pool_cascade_effects[..., None, :]
        for name, array in self._fields("pool_stability_index joint_distress").items():
            values[name] = array[..., None, None]
        return Columns(values, {"class": None, "given class": None})


def measures(
    backend: Backend, model: FrailtyClasses, times: np.ndarray, later: np.ndarray
) -> list[Array]:
    """Return the fields of `SystemicRisk` for a flat model, with the axes (rows, times) first."""
    xp, sizes = backend.xp, backend.asarray(model.names)
    seen, then = (xp.maximum(model._clocks(backend, t), _LEAST_CLOCK) for t in (times, later))
    loadings, own = model.loadings[:, None, :], model._own_shares(backend)[:, None, :]
    same = backend.asarray(np.eye(len(model.names))) > 0.0
    one = _Names(then, loadings, 1.0 + 0.0 * own), _Names(seen, loadings, 1.0 + 0.0 * own)
    rate = model._shock_rate(backend, sizes * loadings) + sizes * own
    every = _Names(then, sizes * loadings, rate), _Names(seen, sizes * loadings, rate)

    # Within a class: a name is among the first defaults, or survives them and defaults afterwards.
    others_too = -xp.exp(-seen) * xp.expm1(-xp.maximum(rate - 1.0, 0.0) * seen)
    within = (-xp.expm1(-seen) - others_too * xp.expm1(seen - then)) / -xp.expm1(-rate * seen)
    across = _conditional(backend, model, one[0], every[1])
    stability = sizes[:, None] * xp.where(same, within[..., None], across)
    dependence = xp.where(same & (sizes == 1.0), 1.0, _conditional(backend, model, *one))
    cascade = xp.where(same, 1.0, _conditional(backend, model, every[0], one[1]))

    def log_survival(clocks: Array, counts: Array, extra: Array) -> Array:
        """Of ``counts[j]`` names of each class, and one more of class j up to ``extra[..., j]``."""

        def joined(of_counts: Array, of_extra: Array) -> Array:
            first, last = xp.broadcast_arrays(of_counts, of_extra[..., None])
            return xp.concat([first, last[..., :1]], axis=-1)

        sums = (joined(counts * part[..., None, :], part) for part in (loadings, own))
        return model._log_survival(backend, joined(clocks[..., None, :], extra), *sums)

    others = sizes - xp.astype(same, xp.float64)
    none = model._log_survival(backend, seen, sizes * loadings, sizes * own)[..., None]
    unprompted = -xp.exp(none) * xp.expm1(log_survival(seen, others, then) - none)
    pool_stability = ((-xp.expm1(-then) - unprompted) / -xp.expm1(none)) @ sizes
    quiet = log_survival(then, others, 0.0 * seen)
    alone = (
        xp.exp(quiet) * xp.expm1(_own_part(backend, model, seen, then, others)) / xp.expm1(-seen)
    )
    nobody, error = model._law_at(backend, then, model.names, 1, complete=True)
    pool_cascade = xp.maximum(1.0 - alone, 0.0)
    return [stability, dependence, cascade, pool_stability, pool_cascade, nobody[..., 0], error]


def _own_part(
    backend: Backend, model: FrailtyClasses, seen: Array, then: Array, others: Array
) -> Array:
    """Return the log probability that a name outlives `seen`, given that the others outlive `then`.

    It is summed interval by interval: a difference of two joint survivals would lose a rare name.
    """
    xp = backend.xp
    order = xp.argsort(-then, axis=-1, stable=True)
    falling = xp.take_along_axis(then, order, axis=-1)[..., None, :]
    weights, order = xp.broadcast_arrays(
        others * model.loadings[:, None, None, :], order[..., None, :]
    )
    exposed = xp.cumulative_sum(xp.take_along_axis(weights, order, axis=-1), axis=-1)
    ends = xp.minimum(falling, seen[..., None])
    lengths = ends - xp.concat([ends[..., 1:], 0.0 * ends[..., :1]], axis=-1)
    added = model._shock_rate(backend, exposed + model.loadings[:, None, :, None])
    shocks = xp.sum(lengths * (added - model._shock_rate(backend, exposed)), axis=-1)
    return -shocks - model._own_shares(backend)[:, None, :] * seen


@dataclass(frozen=True)
class _Names:
    """A set of names in each class: its clock, summed loading and rate of a first default."""

    clock: Array
    loading: Array
    rate: Array


def _shared(backend: Backend, model: FrailtyClasses, rows: _Names, columns: _Names) -> Array:
    """Return the expected number of shocks that hit both of two disjoint sets of names."""
    one, other = rows.loading[..., :, None], columns.loading[..., None, :]
    apart = model._shock_rate(backend, one) + model._shock_rate(backend, other)
    both = backend.xp.maximum(apart - model._shock_rate(backend, one + other), 0.0)
    return both * backend.xp.minimum(rows.clock[..., :, None], columns.clock[..., None, :])


def _conditional(backend: Backend, model: FrailtyClasses, rows: _Names, columns: _Names) -> Array:
    """Return the probability of a default in one set, given a default in the other."""
    xp, shared = backend.xp, _shared(backend, model, rows, columns)
    one, other = (
        (rows.rate * rows.clock)[..., :, None],
        (columns.rate * columns.clock)[..., None, :],
    )
    return -xp.expm1(-one) + xp.exp(shared - one - other) * xp.expm1(-shared) / xp.expm1(-other)


def covariance(
    backend: Backend, model: FrailtyClasses, times: np.ndarray, scaled: bool = False
) -> Array:
    """Return that of two names' default indicators, (rows, times, classes, classes).

    If `scaled`, it is their correlation.
    """
    xp = backend.xp
    clocks = xp.maximum(model._clocks(backend, times), _LEAST_CLOCK if scaled else 0.0)
    names = _Names(clocks, model.loadings[:, None, :], backend.asarray(1.0))
    logs = (clocks + xp.log(-xp.expm1(-clocks))) / 2.0 if scaled else clocks
    shared = _shared(backend, model, names, names)
    return -xp.exp(shared - logs[..., :, None] - logs[..., None, :]) * xp.expm1(-shared)


def correlation(backend: Backend, model: FrailtyClasses, times: np.ndarray) -> Array:
    """Return that of two names' default indicators; a lone name is paired with itself."""
    alone = backend.asarray(np.diag(np.equal(model.names, 1))) > 0.0
    return backend.xp.where(alone, 1.0, covariance(backend, model, times, scaled=True))
