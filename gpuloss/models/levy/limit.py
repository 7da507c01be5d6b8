"""The large-portfolio approximation of the Lévy-frailty loss: Theorem 4.1 of the paper.

The loss is ``top - sum(c_j exp(-a_j Λ(h_j)))``. Taken in the order of the clocks, each increment
of Λ is either large enough to pass a level by itself, which has a closed form, or is integrated
over. So one class needs no quadrature, and r classes need r − 1 nested ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.distribution import Distribution, check_accuracy
from gpuloss.domains import FRACTION, Choice, Real, Whole
from gpuloss.models.dates import checked_times
from gpuloss.models.levy.classes import CERTAIN_DEFAULT, FrailtyClasses
from gpuloss.models.levy.risk import covariance
from gpuloss.numerics.subordinators import SUBORDINATORS
from gpuloss.values import declare, trusted
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.selector import current_backend

MAX_CLASSES = 4

_NODE_COUNTS = (18, 27, 40, 60, 90, 135, 200, 300, 450, 675, 1000)
_MOST_NODES = 100_000
_BLOCK_NODES = 2**14
_BYTES_PER_NODE = 500
_NEWTON_STEPS = 14
_PROBES = (0.003, 0.05, 0.3, 0.9)
_TINY, _HUGE = 1e-100, 1e100
_NUMBER, _BY_CLASS = Real(0.0, math.inf), Real(0.0, math.inf, axes=1)


class _Classes(NamedTuple):
    """Arrays (rows, 1, classes) in the order of the clocks, and η (rows, 1, 1)."""

    loadings: Array
    activity: Array
    eta: Array


class LargePortfolioLoss(Distribution):
    """Distributions of the mean loss given the subordinator, as a fraction of the notional."""

    _top: Array = declare(FRACTION)
    _centre: Array = declare(FRACTION)
    _deviation: Array = declare(FRACTION)
    _eta: Array = declare(_NUMBER)
    _exposed: Array = declare(_BY_CLASS)
    _loadings: Array = declare(_BY_CLASS)
    _activity: Array = declare(_BY_CLASS)
    _kind: str = declare(Choice(tuple(SUBORDINATORS)))
    _nodes: int = declare(Whole(1, _NODE_COUNTS[-1]))

    def _row_bytes(self, points: int) -> int:
        nodes = self._nodes ** (self._exposed.shape[-1] - 1)
        return _BYTES_PER_NODE * min(points * nodes, max(nodes, _BLOCK_NODES)) + 64 * points + 64

    def _cdf(self, x: Array) -> Array:
        return 1.0 - self._sf(x)

    def _sf(self, x: Array) -> Array:
        return self._backend.xp.minimum(self._beyond(x, excess=False), 1.0)

    def _stop_loss(self, x: Array) -> Array:
        xp = self._backend.xp
        return self._beyond(x, excess=True) + xp.maximum(-1.0 - x, 0.0)

    def _quantile(self, p: Array) -> Array:
        xp, top = self._backend.xp, self._top[:, None]
        least = xp.maximum(top - xp.sum(self._exposed, axis=1, keepdims=True), 0.0)
        found = top + 0.0 * p
        for halvings in range(1, 51):
            trial = found - (top - least) * 2.0**-halvings
            found = xp.where(self._sf(trial) <= 1.0 - p, trial, found)
        return found

    def _mean(self) -> Array:
        return self._centre

    def _std(self) -> Array:
        return self._deviation

    def _beyond(self, x: Array, excess: bool) -> Array:
        """Return P(loss > x), or the mean excess over x."""
        xp = self._backend.xp
        room = self._top[:, None] - xp.minimum(xp.maximum(x, -1.0), 2.0)
        classes = _Classes(
            *(a[:, None, :] for a in (self._loadings, self._activity, self._eta[:, None]))
        )
        count, total = (
            max(1, _BLOCK_NODES // self._nodes ** (classes.loadings.shape[2] - 1)),
            x.shape[1],
        )
        blocks = [room[:, i : min(i + count, total), None] for i in range(0, total, count)]
        found = [
            self._passes(classes, self._exposed[:, None, :], b, excess)[..., 0] for b in blocks
        ]
        return xp.maximum(xp.concat(found, axis=1), 0.0) if found else room

    def _passes(self, classes: _Classes, exposed: Array, room: Array, excess: bool) -> Array:
        """Return P(Y < room) or E[max(room − Y, 0)], for Y = sum(exposed exp(−loadings Λ)).

        `room` and the result have the shape (rows, points, 1).
        """
        backend, xp = self._backend, self._backend.xp
        family, (loadings, activity, _) = SUBORDINATORS[self._kind](backend, classes.eta), classes
        now = xp.maximum(activity[..., :1], _TINY)
        already = xp.sum(exposed, axis=2, keepdims=True) < room
        enough = xp.where(room > 0.0, _increment_to(backend, loadings, exposed, room), _HUGE)
        passed = xp.where(already, 1.0, family.tail(now, enough))
        found = passed
        if excess:
            tilted, tilted_now = family.tilted(now, loadings)
            share = xp.where(already, 1.0, tilted.tail(tilted_now, enough))
            kept = exposed * xp.exp(-activity * family.exponent(loadings)) * share
            found = room * passed - xp.sum(kept, axis=2, keepdims=True)
        if loadings.shape[2] == 1:
            return found

        # Below `needed`, the first class alone leaves no room, whatever follows.
        needed = _increment_to(backend, loadings[..., :1], exposed[..., :1], room)
        low, high = (now / classes.eta * xp.exp(offset) for offset in family.span(now))
        high = xp.maximum(xp.minimum(high, enough), _TINY)
        low = xp.minimum(xp.maximum(low, needed), high)
        shares, weights = map(backend.asarray, _rule(self._nodes))
        steps = low + (high - low) * shares
        masses = family.density(now, steps * classes.eta / now)
        masses = masses * weights * (high - low) / steps
        # The value for no increment stands for the atom and the singular density at zero.
        steps = xp.concat([0.0 * low, steps], axis=2)
        left = exposed[..., None, :] * xp.exp(-loadings[..., None, :] * steps[..., None])
        later = _Classes(loadings[..., 1:], activity[..., 1:] - activity[..., :1], classes.eta)
        rest = xp.reshape(left[..., 1:], (steps.shape[0], -1, loadings.shape[2] - 1))
        inner = self._passes(
            later, rest, xp.reshape(room - left[..., 0], (*rest.shape[:2], 1)), excess
        )
        inner = xp.reshape(inner, steps.shape)
        gains = xp.sum(masses * (inner[..., 1:] - inner[..., :1]), axis=2, keepdims=True)
        return found + (1.0 - passed) * inner[..., :1] + gains


def _increment_to(backend: Backend, loadings: Array, exposed: Array, room: Array) -> Array:
    """Return the least x ≥ 0 with ``sum(exposed exp(-loadings x)) <= room``."""
    xp, target = backend.xp, backend.xp.log(backend.xp.maximum(room, _TINY))
    x = 0.0 * room
    # The logarithm of the sum is convex, so Newton's steps rise to the root.
    for _ in range(_NEWTON_STEPS if loadings.shape[2] > 1 else 1):
        terms = exposed * xp.exp(-loadings * x) + _TINY * _TINY
        total, slope = (xp.sum(a, axis=2, keepdims=True) for a in (terms, terms * loadings))
        x = x + xp.maximum(xp.log(total) - target, 0.0) * total / slope
    return x


def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes in (0, 1) and weights that resolve every scale near both ends."""
    u, step = np.linspace(-1, 1, count, retstep=True)
    reach = min(30.0, 2.4 * math.sqrt(count)) / math.sinh(2)
    t = reach * np.sinh(2 * u)
    return 1 / (1 + np.exp(-t)), step * reach * np.cosh(2 * u) / (2 * np.cosh(t / 2) ** 2)


def _parameters(backend: Backend, model: FrailtyClasses, times: np.ndarray) -> dict[str, Array]:
    """Return the arrays of the distributions of a flat model, each with the axes (rows, times)."""
    xp, clocks = backend.xp, backend.xp.minimum(model._clocks(backend, times), CERTAIN_DEFAULT)
    stakes = (1.0 - model.recovery[:, None, None]) * backend.asarray(model.names) / model.size
    variance = xp.sum(
        stakes * (covariance(backend, model, times) @ stakes[..., None])[..., 0], axis=2
    )
    at_risk = stakes * xp.exp(-model._own_shares(backend)[:, None, :] * clocks)
    exposed, loadings, activity, eta = xp.broadcast_arrays(
        at_risk,
        model.loadings[:, None, :],
        model.beta[:, None, None] * clocks,
        model.eta[:, None, None],
    )
    # A class that no shock has reached is a constant.
    moves, order = (loadings > 1e-50) & (activity > 1e-50), xp.argsort(activity, axis=2)
    by_class = xp.where(moves, exposed, 0.0), xp.where(moves, loadings, 1.0), activity
    return {
        "_top": xp.sum(stakes - xp.where(moves, 0.0, exposed), axis=2),
        "_centre": xp.sum(-stakes * xp.expm1(-clocks) + 0.0 * eta, axis=2),
        "_deviation": xp.sqrt(variance),
        "_eta": eta[..., 0],
    } | {
        name: xp.take_along_axis(array, order, axis=2)
        for name, array in zip(("_exposed", "_loadings", "_activity"), by_class, strict=True)
    }


def _resolved(backend: Backend, model: FrailtyClasses, arrays: dict[str, Array]) -> Distribution:
    """Add nodes until the probabilities of some trial levels settle."""
    xp, classes = backend.xp, len(model.names)
    fields = arrays | {"_backend": backend, "_kind": model.subordinator}

    def with_nodes(nodes: int, error: Array) -> LargePortfolioLoss:
        return trusted(LargePortfolioLoss, fields | {"_nodes": nodes, "error": error})

    def trial(rows: LargePortfolioLoss, shares: Array) -> Array:
        most = xp.sum(rows._exposed, axis=1, keepdims=True)
        spread = xp.minimum(rows._centre[:, None] + 3.0 * rows._deviation[:, None] * shares, 1.0)
        return rows._sf(
            xp.where(shares == _PROBES[2], spread, rows._top[:, None] - most * (1.0 - shares))
        )

    with backend.activate():
        error = 0.0 * arrays["_top"] + 1e-14
        law, before = with_nodes(1, error), None
        for nodes in _NODE_COUNTS if classes > 1 and error.size else ():
            if nodes ** (classes - 1) > _MOST_NODES:
                break
            found = with_nodes(nodes, error)._query(trial, _PROBES)
            if before is not None:
                law = with_nodes(nodes, error + 2.0 * xp.max(xp.abs(found - before), axis=-1))
                if float(xp.max(law.error)) <= model.tolerance:
                    break
            before = found
    return law


def flat_loss(backend: Backend, model: FrailtyClasses, times: np.ndarray) -> Distribution:
    """Return the distributions (rows, times) of a flat model."""
    return _resolved(backend, model, _parameters(backend, model, times))


def loss(model: FrailtyClasses, times: Any) -> Distribution:
    """Return the distributions of shape ``batch + times``."""
    backend, dates, classes = current_backend(), checked_times(times), (len(model.names),)
    shapes = {
        name: dates.shape + classes * domain.axes
        for name, domain in LargePortfolioLoss._parameters.items()
        if name != "error"
    }

    def task(backend: Backend, rows: FrailtyClasses) -> list[Array]:
        found = _parameters(backend, rows, dates.ravel())
        return [backend.xp.reshape(found[name], (-1, *shape)) for name, shape in shapes.items()]

    arrays = map_batch(backend, task, [model], list(shapes.values()), 2000 * dates.size)
    law = _resolved(backend, model, dict(zip(shapes, arrays, strict=True)))
    check_accuracy(backend, law.error, model.tolerance)
    return law


def distance(backend: Backend, model: FrailtyClasses, times: np.ndarray) -> Array:
    """Return the root of the mean variance of the loss given Λ, of shape (rows, times)."""
    xp, loadings = backend.xp, model.loadings
    pair = model._shock_rate(backend, 2.0 * loadings) + 2.0 * model._own_shares(backend)
    clocks = model._clocks(backend, times)
    scatter = -xp.exp(-clocks) * xp.expm1(-xp.maximum(pair - 1.0, 0.0)[:, None, :] * clocks)
    root = xp.sqrt(scatter @ backend.asarray(model.names))
    return (1.0 - model.recovery[:, None]) / model.size * root
