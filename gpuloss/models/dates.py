"""A user's times, which may have any shape, and the results of a batch at them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.display import Tabular
from gpuloss.domains import MAX_YEARS, Real, refusal
from gpuloss.values import V
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy

MAX_TIMES = 10_000
YEARS = Real(0.0, MAX_YEARS)

_Method = TypeVar("_Method", bound=Callable[..., Tabular])


def checked_times(times: Any, domain: Real = YEARS) -> np.ndarray:
    """Return a user's `times` as a host array of their own shape."""
    dates = np.asarray(domain.check("times", times))
    if not 1 <= dates.size <= MAX_TIMES:
        raise refusal("the number of times", dates.size, f"from 1 to {MAX_TIMES:,}")
    return dates


def printed_by_time(method: _Method) -> _Method:
    """Have the result of a method of `times` print them beside its rows."""

    @functools.wraps(method)
    def labelled(self: Any, times: Any, *arguments: Any, **keywords: Any) -> Tabular:
        return method(self, times, *arguments, **keywords)._along("time", np.array(to_numpy(times)))

    return cast(_Method, labelled)


def at_dates(
    backend: Backend,
    compute: Callable[[Backend, V, np.ndarray], Sequence[Array]],
    model: V,
    dates: np.ndarray,
    shapes: Sequence[Shape],
    row_bytes: int,
) -> list[Array]:
    """Return an array ``batch + dates.shape + shape`` for each of `shapes`.

    ``compute(backend, rows, times)`` takes a flat model and a line of times. Each of its results
    has a leading axis of rows, and then the entries of ``(times,) + shape`` in C order.
    """
    whole, times = [dates.shape + shape for shape in shapes], dates.ravel()

    def task(backend: Backend, rows: V) -> list[Array]:
        parts = zip(compute(backend, rows, times), whole, strict=True)
        return [backend.xp.reshape(part, (part.shape[0], *shape)) for part, shape in parts]

    return map_batch(backend, task, [model], whole, row_bytes)
