"""Looking values up in a table that has its own row for each row of a batch."""

from gpuloss_backends.backend import Array, Backend


def look_up(backend: Backend, table: Array, columns: Array) -> Array:
    """Return ``table[row, columns[row, i]]``; either may have a single row that all share."""
    xp = backend.xp
    index = xp.astype(columns, xp.int64)
    if table.shape[0] == 1:
        return xp.reshape(xp.take(table[0, :], xp.reshape(index, (-1,)), axis=0), index.shape)
    index = xp.broadcast_to(index, (table.shape[0], index.shape[1]))
    return xp.take_along_axis(table, index, axis=1)


def count_up_to(backend: Backend, table: Array, x: Array) -> Array:
    """Return how many entries of each increasing row of `table` are at most `x`, as int64."""
    xp, size = backend.xp, table.shape[1]
    if table.shape[0] == 1:
        return xp.searchsorted(table[0, :], x, side="right")
    count = backend.full((table.shape[0], x.shape[1]), 0.0)
    for bit in reversed(range(size.bit_length())):
        trial = xp.minimum(count + 2.0**bit, float(size))
        count = xp.where(look_up(backend, table, trial - 1.0) <= x, trial, count)
    return xp.astype(count, xp.int64)


def sums_before(backend: Backend, values: Array) -> Array:
    """Return the sums of the columns before each, with a last column that sums all."""
    return backend.xp.cumulative_sum(values, axis=1, include_initial=True)


def sums_from(backend: Backend, values: Array) -> Array:
    """Return the sums of each column and all after it, with a last column of zeros."""
    return backend.xp.flip(sums_before(backend, backend.xp.flip(values, axis=1)), axis=1)
