"""Progress on standard error: a bar on a terminal, and for a sweep log lines elsewhere."""

import datetime
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from gpuloss_backends.chunking import report_progress

_SECONDS_BETWEEN_LINES = 10.0


def log(line: str) -> None:
    """Write a line with the time of day; a log that cannot be written stops no sweep."""
    with suppress(OSError):
        print(f"{datetime.datetime.now():%H:%M:%S} {line}", file=sys.stderr, flush=True)


class _Meter:
    def __init__(self, done: int, total: int) -> None:
        self.done, self.total = done, total
        self._resumed, self._start = done, time.monotonic()

    def __str__(self) -> str:
        count = f"{self.done:,} of {self.total:,} points"
        if self.done == self._resumed:
            return count
        rate = (self.done - self._resumed) / max(time.monotonic() - self._start, 1e-9)
        left = datetime.timedelta(seconds=round((self.total - self.done) / rate))
        return f"{count}, {rate:,.{0 if rate >= 100 else 2}f} a second, {left} left"


@contextmanager
def of_batches() -> Iterator[None]:
    """Follow the block's batches. The bar pulses until one reports its size, as while compiling."""
    with _bar() if sys.stderr.isatty() else nullcontext() as show, report_progress(show):
        yield


@contextmanager
def of_points(done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function to call with the number of points in each part that is finished."""
    meter, due = _Meter(done, total), time.monotonic()
    with _bar() if sys.stderr.isatty() else nullcontext() as show:

        def advance(points: int) -> None:
            nonlocal due
            meter.done += points
            if show:
                show(meter.done, total, str(meter))
            elif meter.done == total or time.monotonic() >= due:
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
                log(str(meter))

        advance(0)
        yield advance


@contextmanager
def _bar() -> Iterator[Callable[..., None]]:
    """Give a function of what is done, the total, and perhaps a text."""
    from rich import console, progress

    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    terminal = console.Console(stderr=True)
    with progress.Progress("{task.description}", *columns, console=terminal, transient=True) as bar:
        task = bar.add_task("working", total=None)
        yield lambda done, total, text=None: bar.update(
            task, completed=done, total=total, description=text
        )
