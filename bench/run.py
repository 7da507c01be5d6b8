"""Run the benchmarks: ``python bench/run.py [NAME ...] [--backend B] [--rounds N]``.

Each row runs in a process of its own, so that its peak memory is its own. The exit status is 1
if an answer differs from its baseline's.
"""

import argparse
import importlib
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import gpuloss as gl
from gpuloss_backends.selector import backend_named, current_backend
from harness import measure

MODULES = [
    importlib.import_module(path.stem)
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if "\nWORKLOADS" in path.read_text(encoding="utf-8") and path.stem != "run"
]
WORKLOADS = {workload.name: workload for module in MODULES for workload in module.WORKLOADS}
SCALE_RUNS = {name: run for module in MODULES for name, run in module.SCALE_RUNS.items()}
MAIN_JOB = "main-job"


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    """Return the peak resident memory so far."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_here(name: str, backend: str, rounds: int) -> dict[str, Any]:
    """Run one row in this process, and return its line of the report."""
    if name == MAIN_JOB:
        return {"line": _main_job(backend, rounds), "agrees": True}
    with gl.use_backend(backend):
        if name in SCALE_RUNS:
            return {"line": _scale_run(name), "agrees": True}
        workload = WORKLOADS[name]
        workload.ours(np.random.default_rng(1))()
        peak = peak_megabytes()  # before the baseline has run
        found = measure(workload, rounds)
    agrees = bool(found["difference"] <= workload.allowed)
    verdict = "goal met" if found["ratio"] >= workload.goal else "required met"
    verdict = verdict if found["ratio"] >= workload.required else "TOO SLOW"
    line = (
        f"{1e6 * found['ours']:12,.3f} {1e6 * found['baseline']:12,.3f} {found['ratio']:9,.2f} "
        f"{workload.required:9,g} {workload.goal:7,g} {found['difference']:11.1e} {peak:8.0f}  "
    )
    return {"line": line + (verdict if agrees else "ANSWERS DIFFER"), "agrees": agrees}


def _scale_run(name: str) -> str:
    start = time.perf_counter()
    result = SCALE_RUNS[name]()
    current_backend().synchronize()
    seconds = time.perf_counter() - start
    if isinstance(result, str):
        return result
    # The peak is the host's, so what a device holds is not taken from it.
    kept = sum(a.nbytes for a in vars(result).values() if isinstance(a, np.ndarray)) / 1e6
    beyond = peak_megabytes() - kept
    return f"{seconds:.1f} s; a result of {kept:,.0f} MB, and a peak of {beyond:,.0f} MB beyond it"


def _main_job(backend: str, rounds: int) -> str:
    job = Path(__file__).parents[1] / "examples" / "itraxx-japan.toml"
    command = [sys.executable, "-m", "gpuloss", "calibrate", str(job), "--backend", backend]

    def seconds(cache: str) -> float:
        start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run(command, check=True, capture_output=True, env=environment)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = [seconds(cache) for _ in range(rounds // 4 + 2)]
    peak = peak_megabytes(resource.RUSAGE_CHILDREN)
    return f"{np.median(warm):.2f} s; with a cold compile cache {cold:.1f} s and {peak:.0f} MB"


def main() -> None:
    """Run the rows that the command line names, or all."""
    known = [*WORKLOADS, *SCALE_RUNS, MAIN_JOB]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"the start of any of: {', '.join(known)}")
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(run_here(options.here, options.backend, options.rounds)))
        return
    chosen = [name for name in known if name.startswith(tuple(options.names or [""]))]
    if not chosen:
        parser.error(f"no benchmark has such a name; there are: {', '.join(known)}")
    try:
        backend = backend_named(options.backend)
    except gl.InputError as error:
        parser.error(str(error))
    where = getattr(backend, "description", f"{backend.threads} threads")
    print(f"{platform.machine()}, {backend.name}, {where}; µs for each item")
    print(f"{'':24}     gpuloss     baseline     ratio  required    goal  difference  peak MB")
    agreed = True
    for name in chosen:
        command = [sys.executable, __file__, *sys.argv[1:], "--here", name]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        row = json.loads(output.splitlines()[-1])
        print(f"{name:24}{row['line']}", flush=True)
        agreed &= row["agrees"]
    sys.exit(0 if agreed else 1)


if __name__ == "__main__":
    main()
