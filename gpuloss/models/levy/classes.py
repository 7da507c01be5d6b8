"""The parameters of the Lévy-frailty model, their constraint, and the joint survival function."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from gpuloss.domains import Choice, Real, Several, Whole, entry_name, refusal
from gpuloss.laws.intensity import INTENSITY, Intensity
from gpuloss.models.pool import MAX_NAMES, Pool
from gpuloss.numerics import frailty_counts
from gpuloss.numerics.subordinators import SUBORDINATORS, Subordinator
from gpuloss.values import Given, declare, map_parameters
from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.chunking import spread_rows

# A value of beta that was computed from the constraint may pass it by rounding.
_SLACK = 1e-12
_TINY = 1e-100
# No name outlives this cumulative hazard, to rounding.
CERTAIN_DEFAULT = 60.0
_LOADING = Real(0.0, 1e3, logarithmic=True)


class FrailtyClasses(Pool):
    """Classes of names that one subordinator drives, each on the clock of its own hazard."""

    names: Given[tuple[int, ...]] = declare(Several(Whole(1, MAX_NAMES), MAX_NAMES))
    hazards: Given[tuple[Any, ...]] = declare(Several(INTENSITY, MAX_NAMES))
    loadings: Array = declare(replace(_LOADING, axes=1), default=1.0)
    subordinator: str = declare(Choice(tuple(SUBORDINATORS)), default="inverse-gaussian")
    eta: Array = declare(Real(1e-6, 1e6, logarithmic=True))
    beta: Array = declare(Real(0.0, 1e6, logarithmic=True))

    _limited: ClassVar[tuple[str, ...]] = ("beta", "eta", "loadings")

    def __post_init__(self) -> None:
        given = self.__dict__
        names = (
            given["names"].tolist() if isinstance(given["names"], np.ndarray) else given["names"]
        )
        alone = isinstance(names, numbers.Real)
        names = (Whole(1, MAX_NAMES).check("names", names),) if alone else names
        given["names"] = names = self._domains["names"].check("names", names)
        given["hazards"] = _hazards_by_class(given["hazards"], len(names), alone)
        given["loadings"] = _loadings_by_class(given["loadings"], len(names), alone)
        super().__post_init__()

    def _check(self) -> None:
        if self.size > MAX_NAMES:
            raise refusal("the sum of names", self.size, f"at most {MAX_NAMES:,}")
        for name, length in ("hazards", len(self.hazards)), ("loadings", self.loadings.shape[-1]):
            if length != len(self.names):
                allowed = f"{len(self.names)}, one for each class of names"
                raise refusal(f"the length of {name}", length, allowed)
        highest = self.highest_beta
        if (above := self.beta > highest * (1 + _SLACK)).any():
            index = tuple(np.argwhere(above)[0])
            beta, eta, loading, limit = (
                np.broadcast_to(a, np.shape(above))[index]
                for a in (self.beta, self.eta, self.loadings.max(axis=-1), highest)
            )
            allowed = (
                f"in [0, {limit:.10g}] for the {self.subordinator} subordinator with eta = {eta:g} "
                f"and a loading of {loading:g}, or shocks alone would exceed a name's hazard"
            )
            raise refusal(entry_name("beta", index), beta, allowed)

    @property
    def size(self) -> int:
        """The number of names in the whole pool."""
        return sum(self.names)

    @property
    def highest_beta(self) -> Any:
        """The largest `beta` that `eta` and `loadings` allow, on the host."""
        family = SUBORDINATORS[self.subordinator](Backend(), self.eta)
        return 1.0 / np.maximum(family.exponent(self.loadings.max(axis=-1)), _TINY)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some keywords changed, validated like any new value."""
        if isinstance(changes.get("names"), numbers.Real) and len(self.names) == 1:
            changes = {"loadings": (self.loadings[..., 0],)} | changes
        return super().replace(**changes)

    def subpool(self, *classes: int) -> Self:
        """Return the model of some of the classes alone, counted from 0."""
        picked = Several(Whole(0, len(self.names) - 1), len(self.names)).check("classes", classes)
        return self.replace(
            names=tuple(self.names[j] for j in picked),
            hazards=tuple(self.hazards[j] for j in picked),
            loadings=self.loadings[..., list(picked)],
        )

    # The other methods work on flat values.

    def _limits(self, backend: Backend, path: str) -> tuple[Array, Array]:
        xp, family = backend.xp, self._family(backend, axes=1)
        strongest = xp.max(self.loadings, axis=1, keepdims=True)
        room = 1.0 / xp.maximum(self.beta[:, None], 1e-50)
        if path == "eta":
            return family.least_eta(strongest, room), backend.full((1, 1), np.inf)
        if path == "beta":
            return backend.full((1, 1), 0.0), 1.0 / xp.maximum(family.exponent(strongest), _TINY)
        return backend.full((1, 1), 0.0), family.argument(room)

    def _family(self, backend: Backend, axes: int) -> Subordinator:
        """Return the subordinator's family, for arguments with `axes` axes after the rows."""
        eta = backend.xp.reshape(self.eta, (-1,) + (1,) * axes)
        return SUBORDINATORS[self.subordinator](backend, eta)

    def _shock_rate(self, backend: Backend, theta: Array) -> Array:
        """Return φ(θ), the rate of shocks that hit names whose loadings sum to `theta`."""
        beta = backend.xp.reshape(self.beta, (-1,) + (1,) * (theta.ndim - 1))
        return beta * self._family(backend, theta.ndim - 1).exponent(theta)

    def _own_shares(self, backend: Backend) -> Array:
        """Return the share of each class's hazard that is not due to shocks: (rows, classes)."""
        return backend.xp.maximum(1.0 - self._shock_rate(backend, self.loadings), 0.0)

    def _clocks(self, backend: Backend, times: np.ndarray) -> Array:
        """Return the cumulative hazards, of shape (rows, times, classes)."""
        line = backend.asarray(times[None, :])
        found = [curve._integral(backend, line) for curve in self.hazards]
        rows = max(array.shape[0] for array in found)
        columns = [spread_rows(backend, array, rows)[:, :, None] for array in found]
        return backend.xp.concat(columns, axis=2)

    def _log_survival(self, backend: Backend, clocks: Array, loadings: Array, own: Array) -> Array:
        """Return the log probability that sets of names all outlive their clocks.

        The arrays broadcast to (rows, ..., sets). The last two are sums over each set's names.
        """
        xp = backend.xp
        clocks, loadings = xp.broadcast_arrays(clocks, loadings)
        order = xp.argsort(-clocks, axis=-1, stable=True)
        falling = xp.take_along_axis(clocks, order, axis=-1)
        exposed = xp.cumulative_sum(xp.take_along_axis(loadings, order, axis=-1), axis=-1)
        lengths = falling - xp.concat([falling[..., 1:], 0.0 * falling[..., :1]], axis=-1)
        return -xp.sum(lengths * self._shock_rate(backend, exposed) + own * clocks, axis=-1)

    def _law_at(
        self,
        backend: Backend,
        clocks: Array,
        sizes: Sequence[int],
        levels: int,
        complete: bool = False,
    ) -> tuple[Array, Array]:
        """Return the first probabilities of the count of defaults, or if `complete` its last."""
        xp = backend.xp
        clocks = xp.minimum(clocks, CERTAIN_DEFAULT)
        # The shares have a row for each of beta, eta and the loadings, so the drifts have all rows.
        drifts = self._own_shares(backend)[:, None, :] * clocks
        shape, zeros = drifts.shape[:2], backend.full(drifts.shape, 0.0)
        fields = (
            self.beta[:, None, None] * clocks,
            self.loadings[:, None, :],
            self.eta[:, None, None],
        )
        activity, loadings, eta = (xp.reshape(field + zeros, (-1, len(sizes))) for field in fields)
        cases = frailty_counts.Cases(activity, loadings, xp.reshape(drifts, eta.shape), eta[:, :1])
        law, error = frailty_counts.count_law(
            backend,
            SUBORDINATORS[self.subordinator],
            sizes,
            cases,
            levels,
            self.tolerance,
            complete,
        )
        return xp.reshape(law, (*shape, levels)), xp.reshape(error, shape)

    def _count_law(self, backend: Backend, times: np.ndarray, levels: int) -> tuple[Array, Array]:
        xp = backend.xp
        law, error = self._law_at(backend, self._clocks(backend, times), self.names, levels)
        if levels <= self.size:
            law[:, :, -1] = xp.maximum(1.0 - xp.sum(law[:, :, :-1], axis=2), 0.0)
        return law, error

    def _count_bytes(self, backend: Backend, times: int, levels: int) -> int:
        return times * frailty_counts.case_bytes(backend, self.names, levels, self.tolerance)

    def _pool_means(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array, Array]:
        shares = backend.asarray(np.divide(self.names, self.size))
        defaulted = -backend.xp.expm1(-self._clocks(backend, times)) @ shares
        return (1.0 - self.recovery[:, None]) * defaulted, defaulted, 0.0 * defaulted + 1e-15


def _lists_classes(given: Any) -> bool:
    """Return whether `given` has an item for each class, rather than being one array."""
    if isinstance(given, tuple):
        return not all(isinstance(item, tuple) for item in given)
    return isinstance(given, list) and any(isinstance(i, Intensity) or callable(i) for i in given)


def _ends_in_classes(shape: Shape, classes: int, alone: bool) -> bool:
    """Return whether an array's last axis runs over the classes; one class needs no such axis."""
    if classes > 1 or not shape:
        return bool(shape)
    return shape[-1] == 1 and (len(shape) == 1 or not alone)


def _hazards_by_class(given: Any, classes: int, alone: bool) -> Any:
    if _lists_classes(given):
        return given
    curve = INTENSITY.check("hazards", given)
    shape = curve.batch_shape
    if not _ends_in_classes(shape, classes, alone):
        return (curve,) * classes
    if shape[-1] != classes:
        raise refusal("the length of hazards", shape[-1], f"{classes}, one for each class of names")

    def of_class(j: int) -> Intensity:
        def pick(array: Array, axes: int) -> Array:
            spread = np.broadcast_to(array, shape + np.shape(array)[np.ndim(array) - axes :])
            return np.take(spread, j, axis=len(shape) - 1)

        return map_parameters(curve, pick).replace()

    return tuple(map(of_class, range(classes)))


def _loadings_by_class(given: Any, classes: int, alone: bool) -> Any:
    if _lists_classes(given):
        items = [_LOADING.check(f"loadings[{j}]", item) for j, item in enumerate(given)]
        if all(isinstance(item, float) for item in items):
            return np.array(items)
        try:
            return np.stack(np.broadcast_arrays(*items), axis=-1)
        except ValueError:
            raise refusal("loadings", given, "arrays whose shapes broadcast") from None
    array = np.asarray(_LOADING.check("loadings", given))
    if _ends_in_classes(array.shape, classes, alone):
        return array
    return np.repeat(array[..., None], classes, axis=-1)
