"""Stopping a command without a traceback. This is imported first, so it imports nothing heavy."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")


@contextmanager
def stopped_by_signals(message: str = "") -> Iterator[None]:
    """On Ctrl-C, SIGTERM or a hang-up, unwind the block and exit, with no wait for busy threads."""
    received: list[int] = []
    report_unraisable = sys.unraisablehook

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def leave() -> None:
        with suppress(OSError, KeyboardInterrupt):
            print(message, end="\n" if message else "", file=sys.stderr, flush=True)
        os._exit(128 + received[0])

    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    # One that is ignored, as under nohup, stays so.
    previous = {n: signal.signal(n, stop) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    # In a finaliser or a callback of the compiler, the interrupt would be printed and then lost.
    sys.unraisablehook = lambda lost: leave() if received else report_unraisable(lost)
    try:
        yield
    finally:
        if received:  # whatever it has become: an interrupted import raises other errors
            leave()
        sys.unraisablehook = report_unraisable
        for number, handler in previous.items():
            signal.signal(number, handler)
