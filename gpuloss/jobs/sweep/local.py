"""Parts computed in this process, one on each thread."""

import itertools
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import copy_context

from gpuloss.jobs.sweep.plan import Plan
from gpuloss_backends.chunking import report_progress
from gpuloss_backends.selector import current_backend


def compute_here(plan: Plan, parts: Sequence[int]) -> Generator[tuple[int, bytes], None, None]:
    """Yield the number and content of each part, as it is finished."""
    backend, waiting, stopped = current_backend(), iter(parts), threading.Event()
    threads = max(1, min(backend.threads, backend.memory // plan.task.point_bytes))

    def between_chunks(done: int, rows: int) -> None:
        if stopped.is_set():
            raise CancelledError

    def compute(part: int) -> tuple[int, bytes]:
        with report_progress(between_chunks):
            return part, plan.compute(part)

    pool = ThreadPoolExecutor(threads, thread_name_prefix="gpuloss-sweep")
    try:
        running: set[Future[tuple[int, bytes]]] = set()
        while True:
            # One part more than threads, so that none of them waits for the disk.
            for part in itertools.islice(waiting, threads + 1 - len(running)):
                running.add(pool.submit(copy_context().run, compute, part))
            if not running:
                return
            finished, running = wait(running, timeout=1.0, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in finished)
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
