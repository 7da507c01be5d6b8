"""Dask workers on this machine, as child processes that listen on loopback alone."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from gpuloss_backends import gpu
from gpuloss_backends.errors import BackendError, warn
from gpuloss_backends.selector import current_backend, usable_cores

LOOPBACK = "127.0.0.1"

_RESTARTS_FOR_EACH = 3
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class LocalWorkers:
    """Workers for the scheduler at `address`: one for each GPU, or a share of the cores for each.

    They end with the scheduler, and don't import the user's script as `multiprocessing` would.
    """

    def __init__(self, address: str, count: int) -> None:
        backends, threads = _layout(count)
        self._scratch = tempfile.TemporaryDirectory(prefix="gpuloss-", ignore_cleanup_errors=True)
        self._log = Path(self._scratch.name) / "workers.log"
        self._command = [
            *(sys.executable, "-m", "distributed.cli.dask_worker", address),
            *("--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"),
            *("--no-nanny", "--nthreads", str(threads), "--memory-limit", "0"),
            *("--death-timeout", "60", "--local-directory", self._scratch.name),
        ]
        self._restarts = _RESTARTS_FOR_EACH * len(backends)
        self._running = [(name, self._start(name)) for name in backends]

    def revive(self) -> None:
        """Start again any worker that has died."""
        for position, (name, process) in enumerate(self._running):
            if process.poll() is None:
                continue
            if not self._restarts:
                last = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise BackendError(f"the local workers keep dying; their last words were: {last}")
            self._restarts -= 1
            self._running[position] = name, self._start(name)

    def close(self) -> None:
        """End the workers, which hold nothing worth waiting for."""
        for _, process in self._running:
            process.kill()
            process.wait()
        self._scratch.cleanup()

    def _start(self, backend: str) -> "subprocess.Popen[bytes]":
        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        environment = os.environ | _ONE_THREAD | {"GPULOSS_BACKEND": backend, "PYTHONPATH": paths}
        if backend == "numpy":
            environment["GPULOSS_MEMORY"] = str(current_backend().memory)
        with self._log.open("ab") as log:
            # In its own session, Ctrl-C reaches the driver alone.
            return subprocess.Popen(
                self._command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )


def _layout(count: int) -> tuple[list[str], int]:
    """Return each worker's backend, and the threads of each."""
    backend = current_backend()
    if backend.form != "cuda":
        return ["numpy"] * count, max(1, min(backend.threads, usable_cores() // count))
    first, devices = int(backend.name.partition(":")[2]), gpu.device_count()
    names = [f"cupy:{index}" for index in range(first, min(first + count, devices))]
    if len(names) < count:
        warn(f"{len(names)} workers are started, and not {count}: one for each GPU", UserWarning)
    return names, 1
