"""Parts computed by the workers of a Dask cluster, which return them to be stored here."""

import asyncio
import gc
import logging
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from gpuloss._version import __version__
from gpuloss.jobs.sweep.plan import Plan
from gpuloss.jobs.sweep.workers import LOOPBACK, LocalWorkers
from gpuloss_backends.errors import BackendError, InputError

_CONNECT_SECONDS = 5.0
_POLL_SECONDS = 0.25
_PARTS_A_THREAD = 2
_ATTEMPTS = 3
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "2GB"}


class Cluster:
    """A connection to a scheduler, and the workers that we started for it, if any."""

    def __init__(self, client: Any, local: LocalWorkers | None, log: Callable[[str], None]) -> None:
        self._client, self._local, self._log = client, local, log
        self._is_idle = False

    def compute(self, plan: Plan, parts: Sequence[int]) -> Iterator[tuple[int, bytes]]:
        """Yield the number and content of each part, as it is finished."""
        import cloudpickle

        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        fetched: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
        # Fetching a result waits for as long as its worker is gone, so it gets its own thread.
        threading.Thread(target=_fetch, args=(done, fetched), daemon=True).start()
        client, work, name = self._client, _remote_work(), f"gpuloss-{uuid.uuid4().hex}"
        # A task, unlike scattered data, is made again if the worker that holds it is lost.
        shared = client.submit(bytes, cloudpickle.dumps(plan), key=f"{name}-plan")
        waiting = [(part, 1) for part in reversed(parts)]
        running: dict[Any, tuple[int, int]] = {}
        threads, asked = self._threads(), time.monotonic()
        try:
            while waiting or running:
                if time.monotonic() - asked >= _POLL_SECONDS:
                    threads, asked = self._threads(), time.monotonic()
                room = _PARTS_A_THREAD * max(threads, 1) - len(running)
                for part, attempt in [waiting.pop() for _ in range(min(room, len(waiting)))]:
                    key = f"{name}-{part}-{attempt}"
                    future = client.submit(work, shared, part, key=key, priority=-part)
                    running[future] = part, attempt
                    future.add_done_callback(done.put)
                try:
                    future, outcome = fetched.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                part, attempt = running.pop(future)
                future.release()
                if isinstance(outcome, bytes):
                    yield part, outcome
                else:
                    self._threads()  # a lost scheduler is the better reason
                    _check_lost(outcome, part, attempt)
                    waiting.append((part, attempt + 1))
        finally:
            done.put(None)
            for future in shared, *running:
                future.release()

    def _threads(self) -> int:
        """Return how many parts the cluster can compute at once, as of now."""
        if self._local is not None:
            self._local.revive()
        try:
            threads = self._client.nthreads() if self._client.status == "running" else None
        except OSError:
            threads = None
        if threads is None:
            raise BackendError("the scheduler was lost; the same command resumes once it is back")
        if not threads and not self._is_idle and self._local is None:
            self._log("waiting for a worker to join the scheduler")
        self._is_idle = not threads
        return sum(threads.values())


def _fetch(done: "queue.SimpleQueue[Any]", fetched: "queue.SimpleQueue[tuple[Any, Any]]") -> None:
    while (future := done.get()) is not None:
        try:
            fetched.put((future, future.result()))
        except BaseException as error:  # it is raised where the results are read
            fetched.put((future, error))


def _check_lost(outcome: Any, part: int, attempt: int) -> None:
    """Raise what a worker sent instead of a part, unless the part is worth another attempt."""
    from distributed import KilledWorker

    if isinstance(outcome, str):
        raise BackendError(outcome)
    if not isinstance(outcome, KilledWorker | CancelledError | OSError):
        raise outcome
    if attempt >= _ATTEMPTS:
        raise BackendError(f"part {part} was lost {attempt} times: {outcome}")


def _remote_work() -> Callable[..., Any]:
    """Return the workers' function, which travels by value: their gpuloss may not have it."""
    ours = __version__

    def work(plan: bytes | None = None, part: int = 0) -> bytes | str | None:
        import pickle

        try:
            from gpuloss import __version__ as theirs
        except ImportError as error:
            return f"a worker cannot import gpuloss ({error}); install gpuloss {ours} there"
        if theirs != ours:
            return f"a worker has gpuloss {theirs}, and this is {ours}; install the same on all"
        try:
            loaded = plan and pickle.loads(plan)
        except (ImportError, AttributeError) as error:
            return f"a worker cannot load the job ({error}); install the model's code there"
        return loaded.compute(part) if loaded else None

    return work


@contextmanager
def connected(scheduler: Any, workers: int | None, log: Callable[[str], None]) -> Iterator[Cluster]:
    """Reach the scheduler at an address, use a given client, or start a cluster of `workers`."""
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "workers and scheduler need Dask: install gpuloss's cluster extra"
        ) from None
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS))
        local = None
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        else:
            stack.enter_context(_quiet())
            if workers is not None:
                scheduler = stack.enter_context(_local_scheduler()).scheduler_address
                local = LocalWorkers(scheduler, workers)
                stack.callback(local.close)
            client = stack.enter_context(_client(scheduler, local is not None))
        if local is None:
            for problem in client.run(_remote_work(), on_error="ignore").values():
                if problem:
                    raise BackendError(problem)
        yield Cluster(client, local, log)


def _local_scheduler() -> Any:
    from distributed import LocalCluster, Security

    try:
        # With no dashboard it still serves HTTP, by default on every interface.
        return LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            protocol="tls://" if Security().require_encryption else "tcp://",
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
    except (OSError, ValueError, RuntimeError) as error:
        raise BackendError(f"cannot start a local scheduler: {_cause(error)}") from None


def _cause(error: BaseException) -> str:
    """Return the innermost message, in one line."""
    return (error.__cause__ and _cause(error.__cause__)) or " ".join(str(error).split())


def _client(address: str, is_local: bool) -> Any:
    from distributed import Client

    try:
        if isinstance(address, str):
            with ThreadPoolExecutor(1) as aside:  # a notebook's own thread has a running loop
                aside.submit(asyncio.run, _greet(address)).result()
        # Other machines' workers may be out of our reach, so their results go by the scheduler.
        keywords = {"set_as_default": False, "direct_to_workers": is_local}
        return Client(address, timeout=_CONNECT_SECONDS, **keywords)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise BackendError(f"cannot reach the scheduler at {address}: {_cause(error)}") from None


async def _greet(address: str) -> None:
    """A client would wait for ever at a port that accepts it and says nothing, as a tunnel may."""
    from distributed import Security
    from distributed.comm import connect

    keywords = Security().get_connection_args("client")
    greeting = asyncio.ensure_future(connect(address, timeout=_CONNECT_SECONDS, **keywords))
    await asyncio.wait([greeting], timeout=1.2 * _CONNECT_SECONDS)
    if not greeting.done():
        raise OSError("the port is open, but no scheduler answers")
    await greeting.result().close()


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs each lost connection at length; we say what matters in a line."""
    names = "distributed", "distributed.client", "asyncio", "tornado"
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        gc.collect()  # an abandoned fetch logs when it is collected
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
