"""The errors and warnings of the whole library."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class InputError(ValueError):
    """An argument or a file that gpuloss cannot accept; the message names the cause."""


class BackendError(InputError):
    """The backend or the cluster that was asked for cannot be used."""


class AccuracyError(ArithmeticError):
    """No trustworthy result can be computed; the message says what to change."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked; the message says what to change."""


class MarkedWarning(AccuracyWarning):
    """An `AccuracyWarning` about rows of a batch that the result itself marks."""


_collected: ContextVar[list[Warning] | None] = ContextVar("gpuloss_warnings", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[Warning]]:
    """Gather our accuracy warnings instead of issuing them; unlike Python's, safe with threads."""
    found: list[Warning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `known`, suggesting the nearest."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"unknown {what} {name!r}; {hint}(allowed: {', '.join(choices)})")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


@contextmanager
def concerning(place: object) -> Iterator[None]:
    """Put `place` in front of the block's accuracy warnings, as well as of its `InputError`."""
    with located(place), collect_warnings() as found:
        yield
    for warning in found:
        warn(f"{place}: {warning}")


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the first caller outside gpuloss."""
    if (found := _collected.get()) is not None and issubclass(category, AccuracyWarning):
        found.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gpuloss"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
