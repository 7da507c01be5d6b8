"""The choice of backend at run time."""

import functools
import math
import numbers
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuloss_backends import gpu
from gpuloss_backends.backend import Backend
from gpuloss_backends.errors import InputError, unknown_name

_MAX_THREADS = 1024
_CGROUP_QUOTA = Path("/sys/fs/cgroup/cpu.max")

_chosen: ContextVar[Backend | None] = ContextVar("gpuloss_backend", default=None)


@contextmanager
def use_backend(
    name: str | Backend | None = None, *, threads: int | None = None, memory: int | None = None
) -> Iterator[Backend]:
    """Choose where the code inside a ``with`` block computes.

    The choice holds for the current thread or asyncio task alone, and blocks may be nested.

    Parameters
    ----------
    name : {"auto", "numpy", "cupy", "cupy:N"}, optional
        ``"auto"`` takes the first GPU if it is usable, and NumPy otherwise. By default the
        enclosing choice stays; outside any block that is ``GPULOSS_BACKEND``, or ``"auto"``.
    threads : int, optional
        CPU threads. By default ``GPULOSS_THREADS``, or every core that the process may use.
        A GPU is always driven by one thread.
    memory : int, optional
        Bytes of working memory beyond the results. By default ``GPULOSS_MEMORY``, or 256 MiB
        on the CPU and a quarter of the free memory on a GPU.

    Yields
    ------
    Backend
        Its ``name``, ``threads`` and ``memory`` tell what was chosen.

    Raises
    ------
    BackendError
        If a GPU is asked for and none is usable. The message says what is missing.
    """
    if isinstance(name, Backend):
        backend = name
    elif name is None:
        backend = current_backend()
    else:
        backend = backend_named(name)
    backend = _limited(backend, _positive("threads", threads), _positive("memory", memory))
    token = _chosen.set(backend)
    try:
        with backend.activate():
            yield backend
    finally:
        _chosen.reset(token)


def current_backend() -> Backend:
    """Return the backend of the innermost `use_backend` block, or the environment's."""
    return _chosen.get() or backend_named(os.environ.get("GPULOSS_BACKEND") or "auto")


def _limit_in(variable: str) -> int | None:
    text = os.environ.get(variable, "").strip()
    return _positive(variable, int(text) if text.isdecimal() else text) if text else None


def _positive(name: str, value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} = {value!r} is not allowed: it must be a whole number from 1")
    return int(value)


def backend_named(name: str) -> Backend:
    """Return a backend by name, with the thread and memory limits of the environment."""
    spelled = str(name).strip().lower()
    if spelled in ("auto", "numpy"):
        found = gpu.probe(0) if spelled == "auto" else None
        backend = found if isinstance(found, Backend) else _numpy_backend()
    elif match := re.fullmatch(r"cupy(?::(\d+))?", spelled):
        backend = gpu.cupy_backend(int(match[1] or 0))
    else:
        raise unknown_name("backend", name, ["auto", "numpy", "cupy", "cupy:N"])
    return _limited(backend, _limit_in("GPULOSS_THREADS"), _limit_in("GPULOSS_MEMORY"))


def _limited(backend: Backend, threads: int | None, memory: int | None) -> Backend:
    if threads and backend.form != "cuda":
        backend = replace(backend, threads=min(threads, _MAX_THREADS))
    return replace(backend, memory=memory) if memory else backend


@functools.cache
def _numpy_backend() -> Backend:
    # Once a block this large has been freed, glibc keeps freed memory for reuse. Otherwise every
    # chunk would get its temporaries fresh from the system, at a page fault for each 4 KiB.
    np.empty(30 * 2**20, np.uint8)
    return Backend(threads=usable_cores())


def usable_cores() -> int:
    """Return the number of cores that CPU affinity and a container's quota leave to us."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    try:
        quota, period = _CGROUP_QUOTA.read_text().split()
        return max(1, min(cores, math.ceil(int(quota) / int(period))))
    except (OSError, ValueError):  # no cgroup, or the quota is "max"
        return cores
