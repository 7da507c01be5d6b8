"""Sweeps as real processes: signals, and Dask clusters of our own on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pandas as pd
import psutil
import pytest

from support.command import refusal_of, run
from support.market import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

PARTS = 40
JOB = (ROOT / "examples" / "itraxx-japan.toml").read_text() + (
    "[sweep]\npart_size = 1000\ngrid.speed = { start = 0.05, stop = 0.2, count = 250 }\n"
    "grid.beta = { start = 1, stop = 2, count = 160 }\n"
)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    path = tmp_path_factory.mktemp("job") / "job.toml"
    path.write_text(JOB)
    assert run("sweep", path, "--out", path.with_name("whole")).status == 0
    return path


def assert_whole(job, out):
    whole = pd.read_parquet(job.with_name("whole"))
    pd.testing.assert_frame_equal(pd.read_parquet(out), whole, check_exact=True)


@contextmanager
def started(*arguments, **keywords):
    command = [sys.executable, "-m", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes | keywords) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


def parts(out):
    return len(list(out.glob("part-*")))


@contextmanager
def midway(job, out, *options):
    """Start a sweep, and pause it once it has stored some parts."""
    before = parts(out)
    with started("gpuloss", "sweep", job, "--out", out, "--json", *options) as driver:
        wait_for(lambda: parts(out) >= before + 3 or driver.poll() is not None)
        driver.send_signal(signal.SIGSTOP)
        assert before < parts(out) < PARTS, driver.stderr.read()
        yield driver


def finish(driver):
    driver.send_signal(signal.SIGCONT)
    return driver.communicate(timeout=120)


def test_each_signal_loses_nothing(job, tmp_path):
    for number, status in (signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9):
        with midway(job, tmp_path) as driver:
            assert "another run is writing" in refusal_of("sweep", job, "--out", tmp_path)
            driver.send_signal(number)
            _, err = finish(driver)
        assert driver.returncode == status
        assert "Traceback" not in err
        assert ("the same command resumes" in err) == (status > 0)
    stored = parts(tmp_path)
    outcome = run("sweep", job, "--out", tmp_path, "--json", "--threads", 1)
    assert json.loads(outcome.out)["computed"] == 1000 * (PARTS - stored)
    assert f"{1000 * stored:,} of 40,000 points" in outcome.err
    assert_whole(job, tmp_path)


@contextmanager
def cluster(folder, workers, **environment):
    """Run ``dask scheduler`` and ``dask worker`` processes on loopback."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": folder}
    local = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
    file = folder / "scheduler.json"
    with ExitStack() as stack:
        command = "dask", "scheduler", *local, "--port", 0, "--scheduler-file", file
        processes = [stack.enter_context(started(*command, **quiet))]
        command = "dask", "worker", *local, "--scheduler-file", file, "--no-nanny", "--nthreads", 1
        for _ in range(workers):
            worker = started(*command, **quiet, env=os.environ | environment)
            processes.append(stack.enter_context(worker))
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        yield json.loads(file.read_text())["address"], processes


def test_a_cluster_survives_a_lost_driver_and_a_lost_worker(job, tmp_path):
    from distributed import Client

    out = tmp_path / "out"
    with cluster(tmp_path, 2) as (address, (scheduler, first, _)):
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            with midway(job, out, "--scheduler", address) as driver:
                held = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
                assert held <= 12  # two a thread, the plan, and a few being released
                driver.kill()
        with midway(job, out, "--scheduler", address) as driver:
            first.kill()
            summary, err = finish(driver)
        assert (driver.returncode, json.loads(summary)["complete"]) == (0, True), err
        assert_whole(job, out)
        with midway(job, tmp_path / "lost", "--scheduler", address) as driver:
            scheduler.kill()
            _, err = finish(driver)
        assert (driver.returncode, "Traceback" in err) == (2, False), err
        assert "the scheduler was lost" in err


def test_a_worker_of_another_version_is_named(job, tmp_path):
    (tmp_path / "old" / "gpuloss").mkdir(parents=True)
    (tmp_path / "old" / "gpuloss" / "__init__.py").write_text('__version__ = "0.0.1"')
    with cluster(tmp_path, 1, PYTHONPATH=str(tmp_path / "old")) as (address, _):
        status, _, err = run("sweep", job, "--out", tmp_path / "out", "--scheduler", address)
    assert status == 2
    assert "a worker has gpuloss 0.0.1" in err


@pytest.mark.parametrize("is_listening", [False, True])
def test_an_unreachable_or_silent_scheduler_is_one_line(job, tmp_path, monkeypatch, is_listening):
    monkeypatch.setattr("gpuloss.jobs.sweep.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        if is_listening:
            closed.listen()
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        err = refusal_of("sweep", job, "--out", tmp_path / "out", "--scheduler", address)
    assert f"cannot reach the scheduler at {address}" in err
    assert not (tmp_path / "out").exists()


def test_local_workers_listen_on_loopback_return_and_end_with_the_driver(job, tmp_path):
    with midway(job, tmp_path, "--workers", 2) as driver:
        workers = psutil.Process(driver.pid).children()
        sockets = [c for p in (psutil.Process(driver.pid), *workers) for c in p.net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        assert len(workers) == 2
    wait_for(
        lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers)
    )
    with midway(job, tmp_path, "--workers", 1) as driver:
        psutil.Process(driver.pid).children()[0].kill()
        _, err = finish(driver)
    assert driver.returncode == 0, err
    assert "warning" not in err.lower()
    assert_whole(job, tmp_path)
