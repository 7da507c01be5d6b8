"""A model with its contract, and how the keys of a sweep change it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from gpuloss.calibration.free import FreeParameters
from gpuloss.calibration.quotes import Quote
from gpuloss.domains import Instance, refusal
from gpuloss.jobs.sweep.identity import describe, digest
from gpuloss.jobs.sweep.points import Columns, Points
from gpuloss.laws.discount import Discounting, discounting
from gpuloss.pricing.instruments import Instrument
from gpuloss.values import (
    V,
    Value,
    build,
    declare,
    map_parameters,
    named_parameters,
    with_parameters,
)
from gpuloss_backends.backend import Backend
from gpuloss_backends.errors import InputError, unknown_name

TERMS = ("maturity", "frequency", "convention", "valuation")
HOST = Backend()

_OF_ENTRY = re.compile(r"tranches\[(\d+)\]\.(\w+)")


class Case(Value):
    """All that a task needs: a model, its discounting, instruments or quotes, and terms."""

    model: Any = declare(Instance(Value, "a gpuloss model"))
    curve: Discounting = declare(Instance(Discounting, "a rate or a curve"))
    entries: tuple[Instrument | Quote, ...] = declare(Instance(tuple, "a tuple"))
    terms: dict[str, Any] = declare(Instance(dict, "a dict"))

    @property
    def instruments(self) -> list[Instrument]:
        """The instrument of each entry."""
        return [e.instrument if isinstance(e, Quote) else e for e in self.entries]

    @property
    def quotes(self) -> dict[int, Quote]:
        """The entries that are quotes, by position."""
        return {i: entry for i, entry in enumerate(self.entries) if isinstance(entry, Quote)}

    def signature(self) -> str:
        """Return what cases share if they differ in continuous parameters alone."""
        return digest(describe(map_parameters(self, lambda array, _: np.shape(array))))

    @classmethod
    def stack(cls, cases: Sequence[Self], index: np.ndarray) -> Self:
        """Return ``cases[index]``, which share a signature, as one batch."""
        used, rows = np.unique(index, return_inverse=True)
        each = [{path: array for path, _, array in named_parameters(cases[i])} for i in used]
        stacks = {path: np.array([own[path] for own in each]) for path in each[0] if each[1:]}
        differing = {path: s[rows] for path, s in stacks.items() if (s != s[0]).any()}
        return with_parameters(cases[used[0]], differing)


class Keys:
    """The swept keys, checked against cases.

    Attributes
    ----------
    structural : list of str
        Those that no batch can vary, such as ``names`` or ``maturity``.
    """

    def __init__(self, cases: Sequence[Case], points: Points, has_contract: bool) -> None:
        self._meanings, self._has_contract = points.meanings, has_contract
        for case in cases:
            self._of_model: list[str] = []
            self._of_contract: list[str] = []
            self.structural: list[str] = []
            continuous = [path for path, _, _ in named_parameters(case.model)]
            for key in points.keys:
                self._route(case, key, continuous, has_contract).append(key)
            if self._of_model:
                FreeParameters("the sweep", case.model, self._of_model)

    def _route(self, case: Case, key: str, continuous: list[str], has_contract: bool) -> list[str]:
        is_number = key not in self._meanings
        if key in continuous or (key.endswith("]") and key.rpartition("[")[0] in continuous):
            if not is_number and key not in continuous:
                raise refusal(key, next(iter(self._meanings[key].values())), "a number")
            return self._of_model if is_number else self.structural
        if has_contract and key in (*TERMS, "rate"):
            return self._of_contract if key == "rate" and is_number else self.structural
        if has_contract and (match := _OF_ENTRY.fullmatch(key)):
            if int(match[1]) >= len(case.entries):
                raise InputError(f"{key} is swept, but there are {len(case.entries)} instruments")
            entry, instrument = case.entries[int(match[1])], case.instruments[int(match[1])]
            quoted = [entry.kind, "weight"] if isinstance(entry, Quote) else []
            if match[2] not in (*quoted, *instrument._domains):
                raise unknown_name(
                    f"key of tranches[{match[1]}]", match[2], (*quoted, *vars(instrument))
                )
            return self._of_contract if match[2] in quoted and is_number else self.structural
        if key in (fields := _fields(case.model)):
            return self.structural
        contract = ("rate", *TERMS) if has_contract else ()
        raise unknown_name("swept key", key, dict.fromkeys([*continuous, *fields, *contract]))

    def typical(self, case: Case) -> Case:
        """Return a case on which a task can be checked, even if its maturity is still to come."""
        is_open = "maturity" in self.structural and "maturity" not in case.terms
        return case.replace(terms=case.terms | {"maturity": 5.0}) if is_open else case

    def apply(self, case: Case, columns: Columns) -> Case:
        """Return the validated case of some points that share their structural values."""
        first = {key: column[0].item() for key, column in columns.items()}
        changes = {
            key: self._meanings.get(key, {}).get(first[key], first[key]) for key in self.structural
        }
        # A single point is no batch, so that a message names no row.
        is_single = all(column.size == 1 for column in columns.values())
        changes |= {key: first[key] if is_single else columns[key] for key in self._of_contract}
        of_contract = {k: v for k, v in changes.items() if self._is_of_contract(case, k)}
        model = case.model
        if others := {key: new for key, new in changes.items() if key not in of_contract}:
            model = _replaced(model, others)
        if self._of_model:
            arrays = self._parameters(model, columns)
            arrays = {path: array[0] if is_single else array for path, array in arrays.items()}
            model = with_parameters(model, arrays, build)
        return _with_contract(case.replace(model=model), of_contract)

    def _is_of_contract(self, case: Case, key: str) -> bool:
        is_term = key in (*TERMS, "rate") or _OF_ENTRY.fullmatch(key) is not None
        return self._has_contract and is_term and key not in case.model._domains

    def _parameters(self, model: Any, columns: Columns) -> dict[str, np.ndarray]:
        free = FreeParameters("the sweep", model, self._of_model)
        source = {
            name: columns[key]
            for key in self._of_model
            for name in FreeParameters("the sweep", model, key).names
        }
        values = np.stack([source[name] for name in free.names], axis=1, dtype=np.float64)
        with np.errstate(all="ignore"):  # what is not finite is refused by name
            return free.parameters(HOST, flattened(model), values)


def flattened(value: V) -> V:
    """Return a host value with at most one batch axis as a flat one."""
    return map_parameters(value, lambda a, axes: np.asarray(a if np.ndim(a) > axes else [a]))


def _fields(value: Value, prefix: str = "") -> list[str]:
    """Return the path of every keyword of a value, and of the values inside it."""
    paths = []
    for name, field in vars(value).items():
        paths.append(prefix + name)
        parts = enumerate(field) if isinstance(field, tuple) else ()
        for path, part in [(name, field), *((f"{name}[{i}]", part) for i, part in parts)]:
            paths += _fields(part, f"{prefix}{path}.") if isinstance(part, Value) else []
    return paths


def _replaced(value: V, changes: Mapping[str, Any]) -> V:
    """Return `value` with new keywords at some paths, all set at once, and validated."""
    fields = {path: new for path, new in changes.items() if "." not in path}
    inner: dict[str, dict[str, Any]] = {}
    for path, new in changes.items():
        head, dot, rest = path.partition(".")
        if dot:
            inner.setdefault(head, {})[rest] = new
    for head, own in inner.items():
        name, _, index = head.rstrip("]").partition("[")
        old = fields.get(name, getattr(value, name))
        if index:
            fields[name] = tuple(
                _replaced(p, own) if i == int(index) else p for i, p in enumerate(old)
            )
        else:
            fields[name] = _replaced(old, own)
    return value.replace(**fields)


def _with_contract(case: Case, changes: Mapping[str, Any]) -> Case:
    paths: dict[str, Any] = {}
    paths |= {"terms": case.terms | {key: new for key, new in changes.items() if key in TERMS}}
    for key, new in changes.items():
        if key == "rate":
            paths["curve"] = discounting(new)
        elif match := _OF_ENTRY.fullmatch(key):
            is_inside = match[2] not in case.entries[int(match[1])]._domains
            paths[f"entries[{match[1]}].{'instrument.' * is_inside}{match[2]}"] = new
    return _replaced(case, paths)
