"""Parts computed by the workers of a Dask cluster, which return them to be stored here."""

import functools
import logging
import queue
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from gpuloss._version import __version__
from gpuloss.jobs.sweep.plan import Plan
from gpuloss.jobs.sweep.workers import LOOPBACK, LocalWorkers
from gpuloss_backends.errors import BackendError, InputError

_CONNECT_SECONDS = 5.0
_PARTS_A_THREAD = 2
_ATTEMPTS = 3
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "2GB"}


class Cluster:
    """A connection to a scheduler, and the workers that we started for it, if any."""

    def __init__(self, client: Any, local: LocalWorkers | None, log: Callable[[str], None]) -> None:
        self._client, self._local, self._log = client, local, log

    def compute(self, plan: Plan, parts: Sequence[int]) -> Iterator[tuple[int, bytes]]:
        """Yield the number and content of each part, as it is finished."""
        import cloudpickle

        try:
            yield from self._compute(cloudpickle.dumps(plan), list(reversed(parts)))
        except OSError as error:
            raise BackendError(f"the scheduler was lost ({error})") from None

    def _compute(self, plan: bytes, waiting: list[int]) -> Iterator[tuple[int, bytes]]:
        client, work, name = self._client, _remote_work(), f"gpuloss-{uuid.uuid4().hex}"
        # A task, unlike scattered data, is made again if the worker that holds it is lost.
        shared = client.submit(bytes, plan, key=f"{name}-plan")
        running: dict[Any, int] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        attempts: dict[int, int] = {}
        has_said = False
        while waiting or running:
            threads = self._threads()
            if not threads and not has_said and self._local is None:
                self._log("waiting for a worker to join the scheduler")
            has_said = not threads
            while waiting and len(running) < _PARTS_A_THREAD * max(threads, 1):
                part = waiting.pop()
                attempts[part] = attempts.get(part, 0) + 1
                key = f"{name}-{part}-{attempts[part]}"
                future = client.submit(work, shared, part, key=key, priority=-part)
                future.add_done_callback(finished.put)
                running[future] = part
            try:
                future = finished.get(timeout=1.0)
            except queue.Empty:
                continue
            part = running.pop(future)
            if (content := _result(future, part, attempts.pop(part), attempts)) is None:
                waiting.append(part)
            else:
                yield part, content

    def _threads(self) -> int:
        """Return how many parts the cluster can compute at once, as of now."""
        if self._local is not None:
            self._local.revive()
        if self._client.status != "running":
            raise BackendError("the scheduler was lost")
        return sum(self._client.nthreads().values())


def _result(future: Any, part: int, attempt: int, attempts: dict[int, int]) -> bytes | None:
    """Return a finished part, or None if it is worth another attempt."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        found = future.result()
    except (KilledWorker, CancelledError) as error:
        if attempt >= _ATTEMPTS:
            raise BackendError(f"part {part} was lost {attempt} times: {error}") from None
        attempts[part] = attempt
        return None
    finally:
        future.release()
    if isinstance(found, str):
        raise BackendError(found)
    return found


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
            client = stack.enter_context(_client(scheduler))
        if local is None:
            for problem in client.run(_remote_work(), on_error="ignore").values():
                if problem:
                    raise BackendError(problem)
        yield Cluster(client, local, log)


def _local_scheduler() -> Any:
    from distributed import LocalCluster

    # With no dashboard it still serves HTTP, by default on every interface.
    return LocalCluster(
        n_workers=0,
        host=LOOPBACK,
        protocol="tcp://",
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )


def _client(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise BackendError(f"cannot reach the scheduler at {address}: {cause}") from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs each lost connection at length; we say what matters in a line."""
    logger = logging.getLogger("distributed")
    restore = functools.partial(logger.setLevel, logger.level)
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        restore()
