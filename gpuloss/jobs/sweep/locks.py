"""Locks that keep two runs from writing the same parts. The system frees them when a run dies."""

import errno
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from gpuloss_backends.errors import InputError, warn

_RUN_LOCK = re.compile(r"\.lock-(\d+)-of-(\d+)")
_GATE_SECONDS = 120.0


class Shard(NamedTuple):
    """The parts whose number leaves the remainder `index` on division by `count`."""

    index: int  # type: ignore[assignment]
    count: int  # type: ignore[assignment]


@contextmanager
def gate(folder: Path) -> Iterator[None]:
    """Let one run at a time look at the folder and claim its shard."""
    deadline = time.monotonic() + _GATE_SECONDS
    while True:
        with _attempt(folder / ".lock") as is_ours:
            if is_ours:
                yield
                return
        if time.monotonic() > deadline:
            raise InputError(f"another run is opening {folder}, and has not let go of it")
        time.sleep(0.02)


def claim(folder: Path, shard: Shard, until: ExitStack) -> bool:
    """Lock a shard, inside the `gate`; return whether no other run is at work in the folder."""
    is_alone = True
    for path in folder.iterdir():
        if match := _RUN_LOCK.fullmatch(path.name):
            with _attempt(path) as is_free:
                other = Shard(int(match[1]), int(match[2]))
                if not is_free and (other == shard or other.count != shard.count):
                    which = f" (shard {other.index}/{other.count})" if other.count > 1 else ""
                    raise InputError(f"another run{which} is writing {folder}; wait for it to end")
                is_alone &= is_free
    until.enter_context(_attempt(folder / f".lock-{shard.index}-of-{shard.count}"))
    return is_alone


@contextmanager
def _attempt(path: Path) -> Iterator[bool]:
    """Hold the lock on `path` if it is free, and tell whether it was."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        yield _lock(descriptor, path)
    finally:
        os.close(descriptor)


def _lock(descriptor: int, path: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        warn(f"{path.parent} has no file locks, so see to it that no runs overlap", UserWarning)
    return True
