"""What each key of a sweep names in a case, and how the values of some points are put there."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gpuloss.calibration.free import paths_inside
from gpuloss.calibration.quotes import Quote
from gpuloss.domains import Probabilities, Real, refusal
from gpuloss.jobs.sweep.case import HOST, TERMS, Case
from gpuloss.jobs.sweep.points import Columns, Points
from gpuloss.laws.discount import discounting
from gpuloss.laws.intensity import Constant
from gpuloss.laws.name_hazards import FlatHazards
from gpuloss.values import V, Value, build, named_parameters, with_parameters
from gpuloss_backends.errors import InputError, unknown_name

_OF_ENTRY = re.compile(r"tranches\[(\d+)\]\.(\w+)")
_INDEXED = re.compile(r"(.*)\[(\d+(?:,\d+)*)\]")
_FLAT = Constant, FlatHazards

Parameters = dict[str, tuple[Real, Any]]


class Keys:
    """The swept keys, checked against cases.

    Attributes
    ----------
    structural : list of str
        Those that no batch can vary, such as ``names`` or ``maturity``.
    """

    def __init__(self, cases: Sequence[Case], points: Points, has_contract: bool) -> None:
        self._meanings, self._has_contract = points.meanings, has_contract
        self._first = points.at(np.zeros(1, np.int64))[1]
        alone: set[str] = set()
        for case in cases:
            keywords, numbers = self._routes(case)
            alone |= keywords.keys()
            known = _parameters(case)
            for path, masks in _masks(known, numbers).items():
                if not known[path][0].adjustable(next(iter(masks.values())).shape):
                    alone |= masks.keys()
        self.structural = [key for key in points.keys if key in alone]

    def typical(self, case: Case) -> Case:
        """Return a case on which a task can be checked, even if some terms are still to come."""
        terms: dict[str, Any] = {"maturity": 5.0} if "maturity" in self._first else {}
        if "valuation" in self._first:
            terms["valuation"] = self._value("valuation", self._first)
        return case.replace(terms=terms | case.terms)

    def apply(self, case: Case, columns: Columns) -> Case:
        """Return the validated case of some points that share their structural values."""
        keywords, numbers = self._routes(case)
        # A single point is no batch, so that a message names no row.
        values = {
            key: column[0] if key in self.structural or column.size == 1 else column
            for key, column in columns.items()
        }
        if numbers.get("rate") == "curve.rate":
            case = case.replace(curve=discounting(0.0))
        if keywords:
            # Numbers go in first where they can, so that no check sees a value that is to go.
            early = {
                key: path
                for key, path in numbers.items()
                if not any(_is_within(path, other) for other in keywords.values())
            }
            case = with_parameters(case, _filled(case, early, values))
            case = self._with_keywords(case, keywords, columns)
            numbers = {key: path for key, path in numbers.items() if key not in early}
        return with_parameters(case, _filled(case, numbers, values), build)

    def outside(self, case: Case, columns: Columns) -> Iterator[tuple[np.ndarray, str]]:
        """Yield the positions of each value that its own domain refuses, with the reason."""
        keywords, numbers = self._routes(case)
        fields = dict(_fields(case))
        for key, path in numbers.items():
            owner, _, name = path.rpartition(".")
            domain = getattr(fields.get(owner), "_parameters", {}).get(name)
            if not domain or domain.axes or any(_is_within(path, p) for p in keywords.values()):
                continue
            column = columns[key]
            refused = np.flatnonzero(~((column >= domain.low) & (column <= domain.high)))
            refused = refused[np.argsort(column[refused], kind="stable")]
            starts = np.unique(column[refused], return_index=True)[1]
            for same in np.split(refused, starts)[1:]:
                try:
                    domain.check(key, float(column[same[0]]))
                except InputError as error:
                    yield same, str(error)

    def _value(self, key: str, columns: Columns) -> Any:
        first = columns[key][0].item()
        return self._meanings.get(key, {}).get(first, first)

    def _with_keywords(self, case: Case, keywords: dict[str, str], columns: Columns) -> Case:
        changes: dict[str, Any] = {"terms": dict(case.terms)}
        for key, path in keywords.items():
            new = self._value(key, columns)
            if path in TERMS:
                changes["terms"][path] = new
            else:
                changes[path] = discounting(new) if path == "curve" else new
        case = _replaced(case, changes)
        for key, path in keywords.items():
            for own, domain, array in named_parameters(case):
                if _is_within(own, path) and np.ndim(array) > domain.axes:
                    raise refusal(key, self._value(key, columns), "one value, and not a batch")
        return case

    def _routes(self, case: Case) -> tuple[dict[str, str], dict[str, str]]:
        """Return the path in `case` of each key that is a keyword, and of each that is a number."""
        keywords, numbers = {}, {}
        known, fields = _parameters(case), dict(_fields(case))
        for key in self._first:
            path, is_number = self._path(case, key), key not in self._meanings
            inside = paths_inside(path, known)
            if path == "curve" and is_number:
                numbers[key] = "curve.rate"
            elif path in TERMS or (path in fields and not is_number):
                keywords[key] = path
            elif path in known or _split(path, known)[0] in known:
                if not is_number:
                    raise refusal(key, next(iter(self._meanings[key].values())), "a number")
                numbers[key] = path
            elif inside:
                if not all(isinstance(fields[p.rpartition(".")[0]], _FLAT) for p in inside):
                    named = ", ".join(p.removeprefix("model.") for p in inside[:6])
                    raise InputError(f"{key} is no single number; sweep laws, or one of {named}")
                numbers[key] = path
            elif path in fields:
                keywords[key] = path
            else:
                names = [p.removeprefix("model.") for p in paths_inside("model", (*known, *fields))]
                if self._has_contract:
                    of_curve = paths_inside("curve", known.keys() - {"curve.rate"})
                    names += ["rate", *(p.replace("curve", "rate") for p in of_curve), *TERMS]
                raise unknown_name("swept key", key, dict.fromkeys(names))
        return keywords, numbers

    def _path(self, case: Case, key: str) -> str:
        path = key.replace(" ", "")
        head = re.split(r"[.[]", path)[0]
        if not self._has_contract or head in vars(case.model):
            return f"model.{path}"
        if head == "rate":
            return "curve" + path.removeprefix(head)
        if path == "maturity" and all(own.maturity for own in case.instruments):
            raise InputError(
                "maturity is swept, but every instrument has its own; sweep tranches[0].maturity"
            )
        if not (match := _OF_ENTRY.fullmatch(path)):
            return path if path in TERMS else f"model.{path}"
        position, name = int(match[1]), match[2]
        if position >= len(case.entries):
            raise InputError(f"{key} is swept, but there are {len(case.entries)} instruments")
        entry, own = case.entries[position], vars(case.instruments[position])
        quoted = (entry.kind, "weight") if isinstance(entry, Quote) else ()
        if name not in (*quoted, *own):
            raise unknown_name(f"key of tranches[{position}]", name, (*quoted, *own))
        return f"entries[{position}].{'instrument.' if quoted and name in own else ''}{name}"


def _parameters(case: Case) -> Parameters:
    return {path: (domain, array) for path, domain, array in named_parameters(case)}


def _fields(value: Value, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every keyword of a value and of the values inside it, and each item of a list."""
    for name, field in vars(value).items():
        items = enumerate(field) if isinstance(field, tuple) else ()
        for path, part in [(name, field), *((f"{name}[{i}]", item) for i, item in items)]:
            yield prefix + path, part
            if isinstance(part, Value):
                yield from _fields(part, f"{prefix}{path}.")


def _is_within(path: str, other: str) -> bool:
    return path == other or path.startswith((f"{other}.", f"{other}["))


def _split(path: str, known: Parameters) -> tuple[str, tuple[int, ...]]:
    """Return the parameter and the index, if `path` names an entry."""
    if path not in known and (match := _INDEXED.fullmatch(path)) and match[1] in known:
        return match[1], tuple(map(int, match[2].split(",")))
    return path, ()


def _masks(known: Parameters, numbers: dict[str, str]) -> dict[str, dict[str, np.ndarray]]:
    """Return, for each parameter, the entries that each key sets."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for key, given in numbers.items():
        name, index = _split(given, known)
        paths = [name] if name in known else paths_inside(name, known)
        if not paths and key != "rate":
            raise InputError(f"{key} is swept, and the model here has no such parameter")
        for path in paths:
            mask, others = _mask(key, *known[path], index), found.setdefault(path, {})
            if twice := [other for other, own in others.items() if (own & mask).any()]:
                raise InputError(f"{twice[0]} and {key} set the same number")
            others[key] = mask
    return found


def _mask(key: str, domain: Real, array: Any, index: tuple[int, ...]) -> np.ndarray:
    shape = np.shape(array)[np.ndim(array) - domain.axes :]
    if len(index) > len(shape) or any(i >= n for i, n in zip(index, shape, strict=False)):
        raise InputError(f"there is no {key}: the shape is {shape}, and entries count from 0")
    if index and shape == (1,) and _takes_a_number(domain):
        raise InputError(f"{key} is one number for all; sweep it with no index, or list each")
    mask = np.zeros(shape, bool)
    if len(index) < len(shape) and isinstance(domain, Probabilities):
        raise InputError(f"{key} must add up to 1; sweep one entry, or whole lists")
    for entry in domain.adjustable(shape) or np.ndindex(shape):
        if entry[: len(index)] == index:
            mask[entry] = entry == index or not domain.is_absent(array, entry)
    if not mask.any():
        raise InputError(f"{key} cannot be swept: it follows from other entries, or has only zeros")
    return mask


def _takes_a_number(domain: Real) -> bool:
    try:
        domain.check("", sum(domain.bounds()) / 2)
    except InputError:
        return False
    return True


def _filled(case: Case, numbers: dict[str, str], values: Columns) -> dict[str, np.ndarray]:
    """Return the parameters that the keys of `numbers` touch, with their values put in."""
    known, arrays = _parameters(case), {}
    for path, masks in _masks(known, numbers).items():
        domain, array = known[path]
        for key, mask in masks.items():
            array = np.where(mask, values[key][..., *[None] * domain.axes], array)
        with np.errstate(all="ignore"):  # what is not finite is refused by name
            if isinstance(domain, Probabilities):
                arrays[path] = _shared_out(array, functools.reduce(np.logical_or, masks.values()))
            else:
                arrays[path] = domain.complete(HOST, array)
    return arrays


def _shared_out(probabilities: np.ndarray, is_set: np.ndarray) -> np.ndarray:
    """Keep the entries that are set, and let the others share the rest as they did."""
    is_last = (~is_set).sum(axis=-1, keepdims=True) == 1
    weights = np.where(is_set, 0.0, np.where(is_last, 1.0, probabilities))
    rest = np.fmax(1 - np.where(is_set, probabilities, 0.0).sum(axis=-1, keepdims=True), 0.0)
    total = weights.sum(axis=-1, keepdims=True)
    return np.where(is_set, probabilities, np.where(total > 0, rest * weights / total, 0.0))


def _replaced(value: V, changes: Mapping[str, Any]) -> V:
    """Return `value` with new keywords at some paths, all set at once, and validated."""
    by_head: dict[str, dict[str, Any]] = {}
    for path, new in changes.items():
        head, _, rest = path.partition(".")
        by_head.setdefault(head, {})[rest] = new
    fields = dict(vars(value))
    for head, inner in sorted(by_head.items()):
        name, _, index = head.rstrip("]").partition("[")
        new = inner.pop("", fields[name][int(index)] if index else fields[name])
        new = _replaced(new, inner) if inner else new
        if index:
            new = (*fields[name][: int(index)], new, *fields[name][int(index) + 1 :])
        fields[name] = new
    return build(type(value), fields)
