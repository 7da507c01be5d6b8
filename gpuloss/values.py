"""Immutable values built from keywords: models, laws, instruments and distributions."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

import numpy as np

from gpuloss.display import Columns, Table, Tabular
from gpuloss.domains import Domain, Real, entry_name
from gpuloss_backends.backend import Array, Shape, to_numpy
from gpuloss_backends.errors import InputError, unknown_name

V = TypeVar("V", bound="Value")
_Stored = TypeVar("_Stored")

Given: TypeAlias = _Stored | Any
"""The type of a field that is stored as one class, and given in any form that its domain takes."""

_PLAIN = frozenset({float, int, str, type(None)})


def declare(domain: Domain, *, default: Any = dataclasses.MISSING, kw_only: bool = True) -> Any:
    """Declare a field of a `Value`. With a default of None, the field may be left empty."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"domain": domain})


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(declare,))
class Value(Tabular):
    """A frozen dataclass whose fields are validated by their declared domains.

    Fields with a batched `Real` domain are the value's *parameters*. They are kept on the host,
    so a value made under one backend serves under any other.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _domains: ClassVar[dict[str, Domain]]
    _parameters: ClassVar[dict[str, Real]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        fields = dataclasses.fields(cls)
        if plain := [field.name for field in fields if "domain" not in field.metadata]:
            raise TypeError(f"declare {cls.__name__}.{plain[0]} with gpuloss.parameter(low, high)")
        cls._domains = {field.name: field.metadata["domain"] for field in fields}
        cls._parameters = {
            name: domain
            for name, domain in cls._domains.items()
            if isinstance(domain, Real) and domain.batched
        }

    def __post_init__(self) -> None:
        stored, is_plain = self.__dict__, True
        for name, domain in self._domains.items():
            if stored[name] is not None or self.__dataclass_fields__[name].default is not None:
                stored[name] = checked = domain.check(name, stored[name])
                is_plain = is_plain and type(checked) in _PLAIN
        if not is_plain:
            common_batch(self)
        self._check()

    def _check(self) -> None:
        """Raise `InputError` if fields that are valid one by one don't fit together."""

    def _domain(self, name: str) -> Real:
        """Return the domain of a parameter, as narrowed by the value's other fields."""
        return self._parameters[name]

    @property
    def batch_shape(self) -> Shape:
        """The shape to which the batch axes of all parameters broadcast."""
        return common_batch(self)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some keywords changed, validated like any new value."""
        return build(type(self), vars(self) | changes)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            _same(value, getattr(other, name)) for name, value in vars(self).items()
        )

    def __hash__(self) -> int:
        return hash((type(self), *(v for v in vars(self).values() if isinstance(v, int | float))))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map('='.join, self._keywords()))})"

    def _keywords(self) -> list[tuple[str, str]]:
        """Return the fields that are set, in brief; those that have a default come last."""
        fields = sorted(
            dataclasses.fields(self), key=lambda f: f.default is not dataclasses.MISSING
        )
        return [(f.name, _brief(v)) for f in fields if (v := vars(self)[f.name]) is not None]

    def _repr_html_(self) -> str:
        batch = f", a batch of shape {self.batch_shape}" if self.batch_shape else ""
        return Table(type(self).__name__ + batch, ["keyword", "value"], self._keywords()).html()

    def _columns(self) -> Columns:
        """A row for each parameter set, and a column for each number or word in it."""
        values: dict[str, Any] = {
            k: v for k, v in vars(self).items() if type(v) in (int, float, str)
        }
        for path, domain, array in named_parameters(self):
            own = np.asarray(array)
            for entry in np.ndindex(own.shape[own.ndim - domain.axes :]):
                values[entry_name(path, entry)] = own[..., *entry]
        for name, field in vars(self).items():
            if name not in self._parameters and _is_line(field):
                values |= {entry_name(name, [i]): item for i, item in enumerate(field)}
        return Columns(values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # pickling and copying lose the flag
        super().__setstate__(state)


def build(kind: type[V], keywords: Mapping[str, Any]) -> V:
    """Call a constructor with keywords from outside, naming any that is unknown or missing."""
    for name in keywords:
        if name not in kind._domains:
            raise unknown_name("key", name, kind._domains)
    for field in dataclasses.fields(kind):
        if field.default is dataclasses.MISSING and field.name not in keywords:
            raise InputError(f"the key {field.name!r} is missing")
    return kind(**keywords)


def trusted(kind: type[V], fields: Mapping[str, Any]) -> V:
    """Make a value without validation; its arrays may then live on any backend."""
    value = object.__new__(kind)
    value.__dict__.update(fields)
    return value


def named_parameters(value: Value, prefix: str = "") -> Iterator[tuple[str, Real, Array]]:
    """Yield the path, such as ``dwell[0].rates``, the domain and the array of each parameter."""
    for name, field in vars(value).items():
        if name in value._parameters and field is not None:
            yield prefix + name, value._domain(name), field
        for path, part in _nested(prefix + name, field):
            yield from named_parameters(part, path)


def with_parameters(
    value: V,
    arrays: Mapping[str, Array],
    make: Callable[[type[Any], Mapping[str, Any]], Any] = trusted,
    prefix: str = "",
) -> V:
    """Return `value` with the parameters at some paths replaced; pass `build` to validate."""
    fields = dict(vars(value))
    for name, field in fields.items():
        if prefix + name in arrays:
            fields[name] = arrays[prefix + name]
        elif nested := _nested(prefix + name, field):
            parts = tuple(with_parameters(part, arrays, make, path) for path, part in nested)
            fields[name] = parts if isinstance(field, tuple) else parts[0]
    return make(type(value), fields)


def _nested(path: str, field: Any) -> list[tuple[str, Value]]:
    if isinstance(field, tuple):
        return [(f"{path}[{i}].", part) for i, part in enumerate(field) if isinstance(part, Value)]
    return [(f"{path}.", field)] if isinstance(field, Value) else []


def map_parameters(value: V, function: Callable[[Array, int], Array]) -> V:
    """Put each parameter of `value`, nested ones too, through ``function(array, axes)``."""
    fields, parameters = value.__dict__.copy(), value._parameters
    for name, field in fields.items():
        if name in parameters and field is not None:
            fields[name] = function(field, parameters[name].axes)
        elif type(field) in _PLAIN:
            continue
        elif isinstance(field, Value):
            fields[name] = map_parameters(field, function)
        elif isinstance(field, tuple):
            fields[name] = tuple(
                map_parameters(part, function) if isinstance(part, Value) else part
                for part in field
            )
    return trusted(type(value), fields)


def common_batch(*values: Value) -> Shape:
    """Return the shape to which the batch axes of `values` broadcast."""
    named: list[tuple[str, Shape]] = []
    _collect_batch_shapes(values, named)
    if not named:
        return ()
    shapes = {shape for _, shape in named}
    try:
        return functools.reduce(np.broadcast_shapes, shapes)
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in dict.fromkeys(named))
        raise InputError(f"the batch shapes do not broadcast: {listed}") from None


def _collect_batch_shapes(values: Iterable[Any], named: list[tuple[str, Shape]]) -> None:
    for value in values:
        if not isinstance(value, Value) or _PLAIN.issuperset(map(type, value.__dict__.values())):
            continue
        parameters = value._parameters
        for name, field in value.__dict__.items():
            if type(field) in _PLAIN:
                continue
            if name in parameters:
                if (leading := field.ndim - parameters[name].axes) > 0:
                    named.append((name, field.shape[:leading]))
            elif type(field) is not tuple:
                _collect_batch_shapes((field,), named)
            elif not _PLAIN.issuperset(map(type, field)):
                _collect_batch_shapes(field, named)


def _is_line(field: Any) -> bool:
    if isinstance(field, np.ndarray):
        return field.ndim == 1
    return type(field) is tuple and all(type(item) in (int, float) for item in field)


def _same(one: Any, other: Any) -> bool:
    if hasattr(one, "ndim") or hasattr(other, "ndim"):
        return np.array_equal(to_numpy(one), to_numpy(other))
    return bool(one == other)


def _brief(value: Any) -> str:
    if not hasattr(value, "ndim"):
        return repr(value)
    return repr(to_numpy(value).tolist()) if value.size <= 12 else f"<array {tuple(value.shape)}>"
