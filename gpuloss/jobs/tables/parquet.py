"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gpuloss.jobs.tables.grid import TEXT, Body, Cells, Grid, as_mask, check_size, check_unpacked
from gpuloss_backends.errors import InputError

MAX_UNPACKED_BYTES = 2**30

_BATCH_ROWS = 4096
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view(), pa.bool_(), pa.null())


def parquet_grid(place: str, data: bytes) -> Grid:
    """Return the file's table. Its rows count from 1, as it has no row for the header."""
    with _reading(place):
        file = pq.ParquetFile(pa.BufferReader(data))
        meta, schema = file.metadata, file.schema_arrow
        rows, width = meta.num_rows, meta.num_columns
        check_size(place, rows=rows, columns=width, cells=rows * width)
        groups = map(meta.row_group, range(meta.num_row_groups))
        check_unpacked(place, sum(group.total_byte_size for group in groups), MAX_UNPACKED_BYTES)
    # pandas saves its row labels as a column.
    positions = [i for i, name in enumerate(schema.names) if not name.startswith("__index_level_")]

    def body(_: int) -> Body:
        batches, size = [], 0
        with _reading(place):
            for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
                size += batch.nbytes  # repeated text takes far more room than the file states
                check_unpacked(place, size, MAX_UNPACKED_BYTES)
                batches.append(batch)
            table = pa.Table.from_batches(batches, schema).select(positions)
        filled = np.zeros(table.num_rows, dtype=bool)
        for values in table.columns:
            filled |= ~as_mask(values.is_null(nan_is_null=True))
        kept = np.flatnonzero(filled)

        def column(position: int) -> Cells:
            with _reading(f"{place}, column {table.column_names[position]!r}"):
                return _cells(table.column(position).combine_chunks()).take(kept)

        return Body(kept + 1, column, np.full(kept.size, len(positions)))

    return Grid(place, [[schema.names[i].strip() for i in positions]], body, has_schema=True)


@contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{place} cannot be read as a Parquet table: {cause}") from None


def _cells(values: Any) -> Cells:
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kinds = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal
    is_number = any(is_kind(values.type) for is_kind in kinds)
    if not (is_number or pa.types.is_temporal(values.type) or values.type in _TEXT_TYPES):
        # No column of ours is of such a type, and the file's others need not be understood.
        values = pa.repeat(f"<{values.type}>", len(values))
    # The shortest digits that give a float back: a float32 of 0.4 stays 0.4.
    text = pc.if_else(values.is_null(nan_is_null=True), pa.scalar("", TEXT), values.cast(TEXT))
    return Cells(pc.utf8_trim_whitespace(text), np.full(len(text), is_number))
