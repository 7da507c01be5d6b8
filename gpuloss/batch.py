"""The one way from values with broadcasting batch axes to chunks of rows, and back."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from gpuloss.values import V, Value, common_batch, map_parameters
from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.chunking import check_result_size, map_chunks
from gpuloss_backends.rows import row_numbers


def map_batch(
    backend: Backend,
    task: Callable[..., Sequence[Array]],
    values: Sequence[Value],
    shapes: Sequence[Shape],
    row_bytes: int,
) -> list[Array]:
    """Run `task` over the common batch of `values`.

    Parameters
    ----------
    backend : Backend
        The parameters are uploaded to it once. Broadcasting is done a chunk at a time.
    task : callable
        ``task(backend, *flat_values)``. Each parameter of a *flat* value is a backend array
        with one batch axis, whose length is that of the chunk, or 1 if all rows share it.
    values : sequence of Value
        Flat values may be passed again.
    shapes, row_bytes
        As in `map_chunks`.

    Returns
    -------
    list of array
        One of shape ``batch + shape`` for each of `shapes`.
    """
    batch = common_batch(*values)
    rows = math.prod(batch)
    check_result_size(rows, shapes)

    def run(backend: Backend, chunk: slice) -> Sequence[Array]:
        def cut(array: Array, axes: int) -> Array:
            if array.ndim == axes + 1 and array.shape[0] in (1, rows):
                return array if array.shape[0] == 1 else array[chunk, ...]
            return _gather(backend, array, axes, batch, chunk)

        return task(backend, *[map_parameters(value, cut) for value in on_device])

    with backend.activate():
        on_device = [_uploaded(backend, value) for value in values]
        if not batch:
            return [result[0, ...] for result in task(backend, *on_device)]
        results = map_chunks(backend, run, rows, shapes, row_bytes)
        pairs = zip(results, shapes, strict=True)
        return [backend.xp.reshape(result, batch + shape) for result, shape in pairs]


def _uploaded(backend: Backend, value: V) -> V:
    """Return `value` with its parameters on the backend, each with a batch axis or more."""
    asarray = backend.asarray

    def upload(parameter: Any, axes: int) -> Array:
        if type(parameter) is float:
            return asarray((parameter,))
        array = asarray(parameter)
        return array if array.ndim > axes else array[None, ...]

    return map_parameters(value, upload)


def _gather(backend: Backend, array: Array, axes: int, batch: Shape, chunk: slice) -> Array:
    """Return the rows `chunk` of `array` as broadcast to `batch`, without broadcasting it."""
    xp = backend.xp
    own, core = array.shape[: array.ndim - axes], array.shape[array.ndim - axes :]
    flat = xp.reshape(array, (math.prod(own), *core))
    if flat.shape[0] == 1:
        return flat
    if flat.shape[0] == math.prod(batch):
        return flat[chunk, ...]
    remaining = row_numbers(backend, chunk.start, chunk.stop)
    index, stride = xp.zeros_like(remaining), 1
    for length, own_length in zip(reversed(batch), reversed(own), strict=False):
        if own_length > 1:
            index = index + remaining % length * stride
        remaining, stride = remaining // length, stride * own_length
    return xp.take(flat, index, axis=0)


def take_rows(backend: Backend, value: V, rows: Array) -> V:
    """Return the rows of a flat value that `rows`, on the host or the device, lists."""
    index = backend.indices(rows)

    def take(array: Array, axes: int) -> Array:
        return array if array.shape[0] == 1 else backend.xp.take(array, index, axis=0)

    return map_parameters(value, take)


def chunk_rows(*values: Value) -> int:
    """Return the number of distinct rows of the flat values that a task was given."""
    return math.prod(common_batch(*values))
