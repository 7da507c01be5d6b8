"""The free parameters of a model, laid out as one vector."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpuloss.domains import Instance, Real, entry_name, refusal
from gpuloss.models.base import Model
from gpuloss.pricing.instruments import listed
from gpuloss.values import named_parameters, with_parameters
from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.errors import InputError, unknown_name

MAX_FREE = 500

_NAME = Instance(str, "the name of a parameter")
_ENTRY = re.compile(r"(.*)\[(\d+(?:,\d+)*)\]")
_SMALLEST = 1e-30


def paths_inside(name: str, paths: Iterable[str]) -> list[str]:
    """Return those of `paths` that belong to the law, or the list of laws, called `name`."""
    return [p for p in paths if re.match(re.escape(name.replace(" ", "")) + r"(\[\d+\])?\.", p)]


class _Group(NamedTuple):
    """The free entries of one parameter, whose value has `shape`."""

    domain: Real
    shape: Shape
    entries: list[Shape]

    @property
    def positions(self) -> list[int]:
        return [int(np.ravel_multi_index(e, self.shape)) if e else 0 for e in self.entries]


class FreeParameters:
    """Some entries of a model's parameters.

    Parameters
    ----------
    argument : str
        What the caller calls `names`, for messages.
    model : Model
    names : str or iterable of str
        Whole parameters (``"intensities"``), entries (``"generator[0, 1]"``), or the start of
        several paths (``"hazards"``, ``"hazards[1]"``).

    Attributes
    ----------
    names : tuple of str
        One for each entry, in the order of the vector.
    low, high, typical, logarithmic : numpy.ndarray, shape (entries,)
        From each entry's domain.
    freedom : int
        The number of independent directions in which the entries move the model.
    """

    def __init__(self, argument: str, model: Model, names: str | Iterable[str]) -> None:
        self._known = {path: (domain, array) for path, domain, array in named_parameters(model)}
        self._groups: dict[str, _Group] = {}
        for name in listed(argument, names, _NAME):
            for path in paths_inside(name, self._known) or [name]:
                self._add(model, path)
        groups = self._groups.values()
        self.names = tuple(entry_name(p, e) for p, g in self._groups.items() for e in g.entries)
        if not 1 <= len(self.names) <= MAX_FREE:
            count = f"the number of entries that {argument} moves"
            raise refusal(count, len(self.names), f"from 1 to {MAX_FREE}")
        domains = [group.domain for group in groups for _ in group.entries]
        self.low, self.high = np.array([domain.bounds() for domain in domains]).T.copy()
        self.typical = np.array([domain.typical for domain in domains])
        self.logarithmic = np.array([domain.logarithmic for domain in domains])
        self.freedom = len(domains) - sum(g.domain.redundancy(g.entries, g.shape) for g in groups)
        self._owners = np.array([path for path, g in self._groups.items() for _ in g.entries])
        limited = model._limited if isinstance(model, Model) else ()
        self._limited = [path for path in limited if path in self._groups]

    def _add(self, model: Model, name: str) -> None:
        path, index = name.replace(" ", ""), None
        if path not in self._known and (match := _ENTRY.fullmatch(path)):
            path, index = match[1], tuple(map(int, match[2].split(",")))
        if path not in self._known:
            if path in model._parameters:
                raise InputError(f"{path} has no value to start from; give the model one")
            starts = [re.split(r"[.[]", known)[0] for known in self._known]
            raise unknown_name("continuous parameter", name, dict.fromkeys([*starts, *self._known]))
        domain, array = self._known[path]
        shape = np.shape(array)[np.ndim(array) - domain.axes :]
        adjustable = domain.adjustable(shape)
        if index is None:
            entries = [entry for entry in adjustable if not domain.is_absent(array, entry)]
        elif index in adjustable:
            entries = [index]
        else:
            raise InputError(
                f"{name} cannot be moved: {path} has the shape {shape}, counted from 0, "
                "and an entry that follows from the others is not free"
            )
        group = self._groups.setdefault(path, _Group(domain, shape, []))
        if twice := [entry for entry in entries if entry in group.entries]:
            raise InputError(f"{entry_name(path, twice[0])} is named twice")
        group.entries.extend(entries)

    def read(self, backend: Backend, model: Model, rows: int) -> Array:
        """Return the entries of a flat model, in the shape (rows, entries)."""
        xp, arrays = backend.xp, self._rows_of(backend, model, rows)
        positions = [backend.indices(group.positions) for group in self._groups.values()]
        taken = [xp.take(a, p, axis=1) for a, p in zip(arrays, positions, strict=True)]
        return xp.concat(taken, axis=1)

    def parameters(self, backend: Backend, model: Model, values: Array) -> dict[str, Array]:
        """Return, by path, the parameters of a flat model with `values` (rows, entries) put in."""
        xp, rows, start = backend.xp, values.shape[0], 0
        found = {}
        arrays = self._rows_of(backend, model, rows)
        for (path, group), old in zip(self._groups.items(), arrays, strict=True):
            count, size = len(group.entries), old.shape[1]
            new = values[:, start : start + count]
            if group.positions != list(range(size)):
                source = np.arange(size)
                source[group.positions] = size + np.arange(count)
                new = xp.take(xp.concat([old, new], axis=1), backend.indices(source), axis=1)
            found[path] = group.domain.complete(backend, xp.reshape(new, (rows, *group.shape)))
            start += count
        return found

    def write(self, backend: Backend, model: Model, values: Array) -> Model:
        """Return a flat model with `values`, of shape (rows, entries), put in."""
        return with_parameters(model, self.parameters(backend, model, values))

    def limits(self, backend: Backend, model: Model) -> tuple[Array, Array]:
        """Return how far each entry of a flat model may move alone: (rows or 1, entries)."""
        return self._narrowed(backend, model, self._limited)

    def to_box(self, backend: Backend, model: Model, values: Array) -> Array:
        """Return stand-ins for `values` that may move anywhere between `low` and `high`.

        Under a joint constraint, one parameter's room is stretched over its whole domain. A search
        can then follow the constraint's edge as it follows a bound.
        """
        if not self._limited:
            return values
        low, factor = self._room(backend, model, values)
        return backend.asarray(self.low) + (values - low) / backend.xp.maximum(factor, 1e-200)

    def from_box(self, backend: Backend, model: Model, stand_ins: Array) -> Array:
        """Undo `to_box`."""
        if not self._limited:
            return stand_ins
        low, factor = self._room(backend, model, stand_ins)
        return low + (stand_ins - backend.asarray(self.low)) * factor

    def _room(self, backend: Backend, model: Model, values: Array) -> tuple[Array, Array]:
        low, high = self._narrowed(backend, self.write(backend, model, values), self._limited[:1])
        return low, (high - low) / backend.asarray(self.high - self.low)

    def _narrowed(self, backend: Backend, model: Model, paths: list[str]) -> tuple[Array, Array]:
        xp, low, high = (
            backend.xp,
            backend.asarray(self.low[None]),
            backend.asarray(self.high[None]),
        )
        for path in paths:
            own = backend.asarray(self._owners == path) > 0.0
            least, most = model._limits(backend, path)
            high = xp.where(own, xp.minimum(high, most), high)
            low = xp.where(own, xp.minimum(xp.maximum(low, least), high), low)
        return low, high

    @property
    def shapes(self) -> dict[str, Shape]:
        """The shape of one value of each parameter that has a free entry, by path."""
        return {path: group.shape for path, group in self._groups.items()}

    def _rows_of(self, backend: Backend, model: Model, rows: int) -> list[Array]:
        arrays = {path: array for path, _, array in named_parameters(model)}
        return [
            backend.xp.reshape(spread_rows(backend, arrays[path], rows), (rows, math.prod(shape)))
            for path, shape in self.shapes.items()
        ]


class Coordinates:
    """The solver's view of free entries: rates by their logarithm, the rest in their typical size.

    A rate's coordinate is ``log(rate / typical + shift)``, where `shift` has the shape
    (rows or 1, entries). With a shift, the rate can reach zero and leave it again.
    """

    def __init__(self, backend: Backend, free: FreeParameters) -> None:
        self._xp = backend.xp
        self.logarithmic = backend.asarray(free.logarithmic) > 0.0
        self.typical = backend.asarray(free.typical)
        self._lowest, self._highest = backend.asarray(free.low), backend.asarray(free.high)

    def bounds(self, shift: Array) -> tuple[Array, Array]:
        """Return the lowest and highest coordinates."""
        return self.of(self._lowest, shift), self.of(self._highest, shift)

    def of(self, values: Array, shift: Array) -> Array:
        """Return the coordinates of `values`."""
        xp, relative = self._xp, values / self.typical
        return xp.where(self.logarithmic, xp.log(xp.maximum(relative + shift, _SMALLEST)), relative)

    def values(self, x: Array, shift: Array) -> Array:
        """Return the entries at the coordinates `x`."""
        xp = self._xp
        factors = xp.exp(xp.where(self.logarithmic, x, 0.0)) - shift
        factors = xp.where(factors < 1e-14 * shift, 0.0, factors)  # exp(log(shift)) is rounded
        values = xp.where(self.logarithmic, factors, x) * self.typical
        return xp.minimum(xp.maximum(values, self._lowest), self._highest)
