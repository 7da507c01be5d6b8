"""Plain descriptions and digests, by which a folder knows the job that it holds."""

import dataclasses
import datetime
import functools
import hashlib
import json
import math
import numbers
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuloss.models.custom import CustomPool
from gpuloss.values import Value
from gpuloss_backends.errors import InputError

_MOST_SHOWN = 64


def digest(*parts: Any) -> str:
    """Return the SHA-256 of bytes and of descriptions, in hexadecimal."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part if isinstance(part, bytes) else json.dumps(part, sort_keys=True).encode())
    return total.hexdigest()


def describe(value: Any) -> Any:
    """Return JSON data that differs whenever `value` does, and is the same in every process."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real):
        number = int(value) if isinstance(value, numbers.Integral) else float(value)
        return number if math.isfinite(number) else str(number)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, np.ndarray):
        if value.size <= _MOST_SHOWN or value.dtype.kind == "O":
            return describe(value.tolist())
        return {"shape": list(value.shape), "sha256": digest(value.tobytes())}
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Value):
        # Without defaults, a release that adds a keyword still knows its older folders.
        fields = {f.name: (describe(vars(value)[f.name]), f) for f in dataclasses.fields(value)}
        given = {name: found for name, (found, f) in fields.items() if found != _default(f)}
        if isinstance(value, CustomPool):
            given["probabilities"] = _describe_code(type(value).probabilities)
        return {"class": type(value).__name__} | given
    return _describe_code(value)


def _default(field: "dataclasses.Field[Any]") -> Any:
    return field.default if field.default is dataclasses.MISSING else describe(field.default)


def _describe_code(value: Any) -> Any:
    """A function is known by its code and by the numbers that it refers to."""
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, types.CodeType):
        constants = [c if isinstance(c, types.CodeType) else repr(c) for c in value.co_consts]
        return digest(value.co_code, value.co_names, describe(constants))
    if isinstance(value, types.FunctionType):
        outside = [cell.cell_contents for cell in value.__closure__ or ()]
        outside += [value.__globals__.get(name) for name in value.__code__.co_names]
        data = [
            item for item in outside if isinstance(item, numbers.Real | np.ndarray | list | tuple)
        ]
        return describe([value.__name__, value.__code__, value.__defaults__, data])
    if isinstance(value, np.ufunc | types.BuiltinFunctionType):
        return value.__name__
    raise InputError(
        f"a sweep cannot record a {type(value).__name__}; use numbers, laws and plain functions"
    )
