"""Sets of rows whose numbers stay on the device, so that the host learns only how many they are."""

from collections.abc import Sequence

from gpuloss_backends.backend import Array, Backend


def row_numbers(backend: Backend, start: int, stop: int) -> Array:
    """Return the whole numbers from `start` up to `stop` as int64, with no upload."""
    return backend.xp.arange(start, stop, dtype=backend.xp.int64, device=backend.device)


def repeated_rows(backend: Backend, rows: int, times: int) -> Array:
    """Return each of the first `rows` numbers `times` times in a row."""
    return row_numbers(backend, 0, rows * times) // times


def split_rows(backend: Backend, marks: Array) -> tuple[Array, Array]:
    """Return the rising positions at which `marks` is true, and the others; this waits once."""
    xp, size = backend.xp, marks.shape[0]
    unmarked = xp.astype(~marks, xp.int8)
    count = size - int(xp.sum(unmarked))
    order = xp.argsort(unmarked, stable=True) if 0 < count < size else row_numbers(backend, 0, size)
    return order[:count], order[count:] if count < size else order[:0]


def pick_rows(backend: Backend, arrays: Sequence[Array], positions: Array) -> list[Array]:
    """Return the rows at `positions` of each array."""
    return [backend.xp.take(array, positions, axis=0) for array in arrays]


def join_rows(backend: Backend, parts: Sequence[Sequence[Array]]) -> list[Array]:
    """Put back in order parts that share out some rows: each has their numbers, then its arrays."""
    if len(parts) == 1:
        return list(parts[0][1:])
    numbers, *arrays = (backend.xp.concat(list(field)) for field in zip(*parts, strict=True))
    return pick_rows(backend, arrays, backend.xp.argsort(numbers))
