"""A hazard for each name of a pool, with the names on an axis of their own, outside the batch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloss.batch import chunk_rows
from gpuloss.domains import Choice, Domain, Instance, PerGroup, Several, not_allowed
from gpuloss.laws.intensity import (
    EVENT_RATE,
    INTENSITY,
    Constant,
    Intensity,
    PiecewiseConstant,
    PiecewiseLinear,
)
from gpuloss.values import Value, declare, map_parameters, trusted
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows

_SHAPES: dict[str, type[Any]] = {
    "piecewise-constant": PiecewiseConstant,
    "piecewise-linear": PiecewiseLinear,
}
_MOST_CURVES = 10_000


@dataclass(frozen=True)
class PerName(PerGroup):
    """Numbers whose last axis runs over the names. A single number is stored with length 1."""


class NameHazards(Value, ABC):
    """The hazards of all the names of a pool."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of names."""

    @abstractmethod
    def _integrals(self, backend: Backend, times: np.ndarray) -> Array:
        """Return the cumulative hazards of a flat value, in the shape (rows, times, names)."""


class FlatHazards(NameHazards):
    """A rate per year for each name, ``batch + (names,)``. NumPy reads it as its `rates`."""

    rates: Array = declare(PerName(0.0, EVENT_RATE.high, logarithmic=True, typical=0.01))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.rates, dtype=dtype)

    @property
    def count(self) -> int:
        """The number of names."""
        return int(self.rates.shape[-1])

    def _integrals(self, backend: Backend, times: np.ndarray) -> Array:
        return self.rates[:, None, :] * backend.asarray(times[:, None])


class HazardTable(NameHazards):
    """Piecewise curves on common `times`, with `rates` of shape ``batch + (names, times)``."""

    shape: str = declare(Choice(tuple(_SHAPES)), default="piecewise-constant")
    times: Array = declare(PiecewiseLinear._domains["times"])
    rates: Array = declare(replace(EVENT_RATE, axes=2))

    def _check(self) -> None:
        _SHAPES[self.shape](times=self.times, rates=np.zeros(self.rates.shape[-1]))

    @property
    def count(self) -> int:
        """The number of names."""
        return int(self.rates.shape[-2])

    def _integrals(self, backend: Backend, times: np.ndarray) -> Array:
        return backend.asarray(self._exposures(times)) @ backend.xp.matrix_transpose(self.rates)

    def _exposures(self, times: np.ndarray) -> np.ndarray:
        """Return the weight (times, rates) of each rate in the integral, which all names share."""
        is_linear, edges = self.shape == "piecewise-linear", np.zeros(self.times.size + 2)
        edges[1:-1] = self.times
        edges[-1 if is_linear else -2] = np.inf
        edges = edges if is_linear else edges[:-1]
        widths = edges[1:] - edges[:-1]
        within = np.minimum(np.maximum(times[:, None] - edges[:-1], 0.0), widths)
        if not is_linear:
            return within
        toward_end = within * within / np.maximum(2 * widths, 1e-300)
        return (within - toward_end)[:, 1:] + toward_end[:, :-1]


class HazardList(NameHazards):
    """A curve of any kind for each name."""

    curves: tuple[Intensity, ...] = declare(Several(INTENSITY, _MOST_CURVES))

    @property
    def count(self) -> int:
        """The number of names."""
        return len(self.curves)

    def _integrals(self, backend: Backend, times: np.ndarray) -> Array:
        line, rows = backend.asarray(times[None]), chunk_rows(self)
        each = [spread_rows(backend, c._integral(backend, line), rows) for c in self.curves]
        return backend.xp.stack(each, axis=2)


@dataclass(frozen=True)
class _AnyNameHazards(Domain):
    def check(self, name: str, value: Any) -> NameHazards:
        if isinstance(value, NameHazards):
            return value
        if isinstance(value, Constant):
            value = value.level
        if isinstance(value, Value) or callable(value):
            return _over_last_axis(name, value if callable(value) else _CURVE.check(name, value))
        is_list = isinstance(value, list | tuple)
        if is_list and any(isinstance(item, Value) or callable(item) for item in value):
            return HazardList(curves=HazardList._domains["curves"].check(name, value))
        return FlatHazards(rates=FlatHazards._domains["rates"].check(name, value))


def _over_last_axis(name: str, value: Any) -> NameHazards:
    """Read the last batch axis of a curve as the names."""
    curve = INTENSITY.check(name, value)
    *_, count = curve.batch_shape or (1,)
    if not 1 <= count <= _MOST_CURVES:
        reason = f"its last batch axis counts the names, from 1 to {_MOST_CURVES:,}"
        raise not_allowed(f"the batch shape of {name}", curve.batch_shape, reason)
    for shape, kind in _SHAPES.items():
        if isinstance(curve, kind):
            rates = np.atleast_2d(curve.rates)
            return trusted(HazardTable, {"shape": shape, "times": curve.times, "rates": rates})

    def of_name(index: int) -> Intensity:
        def pick(array: Array, axes: int) -> Array:
            axis = np.ndim(array) - axes - 1
            return array if axis < 0 else array.take(index % array.shape[axis], axis)

        return map_parameters(curve, pick).replace()

    return HazardList(curves=tuple(map(of_name, range(count))))


_CURVE = Instance(Intensity, "rates, or hazard curves")
NAME_HAZARDS = _AnyNameHazards()
