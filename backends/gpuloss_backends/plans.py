"""Arrays that depend on sizes alone, kept from call to call."""

import functools
from collections.abc import Callable
from typing import TypeVar

_LONGEST_KEPT = 2**16

T = TypeVar("T")


def kept_if_short(plan: Callable[..., T]) -> Callable[..., T]:
    """Cache ``plan(length, ...)`` for the lengths at which that takes little memory."""
    cached = functools.lru_cache(maxsize=8)(plan)
    return lambda length, *rest: (cached if length <= _LONGEST_KEPT else plan)(length, *rest)
