"""A sweep's progress on standard error: a bar on a terminal, and log lines elsewhere."""

import datetime
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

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
def shown(done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function to call with the number of points in each part that is finished."""
    meter = _Meter(done, total)
    with (_bar if sys.stderr.isatty() else _lines)(meter) as refresh:

        def advance(points: int) -> None:
            meter.done += points
            refresh()

        yield advance


@contextmanager
def _bar(meter: _Meter) -> Iterator[Callable[[], None]]:
    from rich import console, progress

    columns = progress.BarColumn(), progress.TextColumn("{task.description}")
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(str(meter), completed=meter.done, total=meter.total)
        yield lambda: bar.update(task, completed=meter.done, description=str(meter))


@contextmanager
def _lines(meter: _Meter) -> Iterator[Callable[[], None]]:
    due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def refresh() -> None:
        nonlocal due
        if meter.done == meter.total or time.monotonic() >= due:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            log(str(meter))

    log(str(meter))
    yield refresh
