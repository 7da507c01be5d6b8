"""Batches cut into chunks that fit the memory budget, run on every core or on the device."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import replace
from typing import TypeAlias

from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.errors import InputError

MAX_RESULT_BYTES = 64 * 2**30
# A CPU chunk above this size leaves the cache; one below the next does not repay a thread.
_CPU_CHUNK_BYTES = 16 * 2**20
_THREAD_WORTHY_BYTES = 2**19

Task: TypeAlias = Callable[[Backend, slice], Sequence[Array]]
Progress: TypeAlias = Callable[[int, int], None]

_progress: ContextVar[Progress | None] = ContextVar("gpuloss_progress", default=None)


@contextmanager
def report_progress(callback: Progress | None) -> Iterator[None]:
    """Have the outermost batch inside the block call ``callback(rows_done, rows)``."""
    token = _progress.set(callback)
    try:
        yield
    finally:
        _progress.reset(token)


def check_result_size(rows: int, shapes: Sequence[Shape]) -> None:
    """Refuse float64 results of `rows` rows that pass the documented size limit."""
    size = 8 * rows * sum(map(math.prod, shapes))
    if size > MAX_RESULT_BYTES:
        raise InputError(
            f"the result for {rows:,} parameter sets would take {size / 2**30:,.0f} GiB, and the "
            f"limit is {MAX_RESULT_BYTES // 2**30} GiB; ask for fewer sets or points in one call"
        )


def map_chunks(
    backend: Backend, task: Task, rows: int, shapes: Sequence[Shape], row_bytes: int
) -> Sequence[Array]:
    """Compute `rows` independent rows, a chunk at a time.

    Parameters
    ----------
    backend : Backend
        Gives the threads and the memory budget.
    task : callable
        ``task(backend, chunk)`` returns a float64 array of shape ``(rows in chunk,) + shape``
        for each of `shapes`, or a single row if all are alike. Its backend holds that chunk's
        share of threads and memory, so calls may be nested.
    rows : int
        The size of the batch.
    shapes : sequence of tuple
        The shape of one row of each result.
    row_bytes : int
        The working memory that one row needs.

    Returns
    -------
    sequence of array
        The results, each of shape ``(rows,) + shape``.
    """
    check_result_size(rows, shapes)
    threads = min(backend.threads, rows, rows * row_bytes // _THREAD_WORTHY_BYTES)
    threads = max(1, min(threads, backend.memory // row_bytes))
    budget = backend.memory // threads
    chunk_bytes = min(budget, _CPU_CHUNK_BYTES) if backend.form == "compiled" else budget
    size = max(1, chunk_bytes // row_bytes)
    with backend.activate():
        if threads == 1 and 0 < rows <= size:
            try:
                parts = task(backend, slice(0, rows))
                return [spread_rows(backend, part, rows) for part in parts]
            except MemoryError:
                if rows == 1:
                    raise
                size = rows // 2
            backend.release_memory()
        results = [backend.empty((rows, *shape)) for shape in shapes]
        if rows:
            rounds = math.ceil(rows / (size * threads))
            share = replace(backend, threads=1, memory=budget) if threads > 1 else backend
            _Run(share, task, results, math.ceil(rows / (rounds * threads))).finish(threads)
        return results


def spread_rows(backend: Backend, array: Array, rows: int) -> Array:
    """Return `array` with `rows` rows; a single row is copied to each."""
    if array.shape[0] == rows:
        return array
    spread = backend.empty((rows, *array.shape[1:]))
    spread[...] = array
    return spread


class _Run:
    """The rows of one batch that are still to do, shared by the threads that work on them."""

    def __init__(self, backend: Backend, task: Task, results: list[Array], size: int) -> None:
        self._backend, self._task, self._results, self._size = backend, task, results, size
        self._rows: int = results[0].shape[0]
        self._waiting = [slice(0, self._rows)]
        self._done = 0
        self._failed = False
        self._lock = threading.Lock()
        self._progress = _progress.get()

    def finish(self, threads: int) -> None:
        """Work through the batch on the calling thread and ``threads - 1`` others."""
        pool = _pool(threads - 1, os.getpid()) if threads > 1 else None
        with report_progress(None):
            contexts = [copy_context() for _ in range(threads)]
        helpers = [pool.submit(context.run, self._work) for context in contexts[1:] if pool]
        try:
            contexts[0].run(self._work)
        finally:
            # A helper that is still queued behind another caller's batch has nothing left to do.
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

    def _work(self) -> None:
        try:
            while chunk := self._next_chunk():
                if not self._compute(chunk):
                    self._backend.release_memory()
        except BaseException:
            self._failed = True
            raise

    def _next_chunk(self) -> slice | None:
        with self._lock:
            if self._failed or not self._waiting:
                return None
            span = self._waiting.pop()
            stop = min(span.stop, span.start + self._size)
            if stop < span.stop:
                self._waiting.append(slice(stop, span.stop))
            return slice(span.start, stop)

    def _compute(self, chunk: slice) -> bool:
        """Fill in a chunk; if memory runs out, halve the chunk size and put the rows back."""
        count = chunk.stop - chunk.start
        try:
            parts = self._task(self._backend, chunk)
        except MemoryError:
            if count == 1:
                raise
            with self._lock:
                self._size = min(self._size, count // 2)
                self._waiting.append(chunk)
            return False
        for result, part in zip(self._results, parts, strict=True):
            result[chunk, ...] = part
        if self._progress:
            with self._lock:
                self._done += count
                self._progress(self._done, self._rows)
        return True


@functools.lru_cache(maxsize=4)
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process: a forked child inherits the pool but none of its threads.
    return ThreadPoolExecutor(workers, thread_name_prefix="gpuloss")
