"""Arrays that depend on sizes or on a fixed table alone, kept from call to call."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

_LONGEST_KEPT = 2**16

T = TypeVar("T")


def kept_if_short(plan: Callable[..., T]) -> Callable[..., T]:
    """Cache ``plan(length, ...)`` for the lengths at which that takes little memory."""
    cached = functools.lru_cache(maxsize=8)(plan)
    return lambda length, *rest: (cached if length <= _LONGEST_KEPT else plan)(length, *rest)


def kept_with_table(make: Callable[..., T]) -> Callable[..., T]:
    """Cache ``make(table, ...)`` while the read-only host `table` lives; it must not hold that."""
    kept: dict[int, dict[Any, T]] = {}

    def cached(table: np.ndarray, *rest: Any) -> T:
        if id(table) not in kept:
            weakref.finalize(table, kept.pop, id(table), None)
        own = kept.setdefault(id(table), {})
        if rest not in own:
            own[rest] = make(table, *rest)
        return own[rest]

    return cached
