"""The share of one core's arithmetic peak that each compiled kernel reaches in its workload.

A second process compiles the kernels with a counter beside every vector instruction, which gives
the exact number of floating-point operations. The peak is that of a loop of multiply-adds.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import numpy as np

import gpuloss as gl
from gpuloss_backends.kernels.kernel import Kernel
from gpuloss_backends.selector import backend_named
from harness import Workload

ROWS = "ehrenfest-batch ehrenfest-single compound-fft compound-panjer thinning-decay levy-frailty"
ROWS += " two-groups copula"


def _by_kernel(meter: Callable[[], float], repeats: int) -> dict[str, float]:
    """Return the least that `meter` rises by inside each kernel, in one call of each row."""
    import run

    call, spent, least = Kernel.__call__, Counter(), {}

    def metered(kernel: Kernel, *arguments: Any) -> Any:
        start, before = meter(), spent.total()
        result = call(kernel, *arguments)
        # What it spent in other kernels is theirs.
        spent[kernel.name] += meter() - start - (spent.total() - before)
        return result

    with mock.patch.object(Kernel, "__call__", metered), gl.use_backend("numpy", threads=1):
        for row in filter(run.WORKLOADS.__contains__, ROWS.split()):
            for _ in range(repeats):
                work = run.WORKLOADS[row].ours(np.random.default_rng(0))
                spent.clear()
                work()
                for name, amount in spent.items():
                    key = f"{name} in {row}"
                    least[key] = min(amount, least.get(key, amount))
    return least


def _operations() -> dict[str, float]:
    from llvmlite import ir

    total, whole = np.zeros(1, np.int64), ir.IntType(64)

    def counting(name: str) -> Callable[..., Any]:
        emit = getattr(ir.IRBuilder, name)

        def method(builder: Any, first: Any, *rest: Any, **keywords: Any) -> Any:
            value = emit(builder, first, *rest, **keywords)
            each = 2 * ("fmuladd" in getattr(first, "name", "")) if name == "call" else 1
            if each and isinstance(value.type, ir.VectorType):
                place = whole(total.ctypes.data).inttoptr(whole.as_pointer())
                builder.store(
                    builder.add(builder.load(place), whole(each * value.type.count)), place
                )
            return value

        return method

    names = "fadd", "fsub", "fmul", "fdiv", "call"
    with mock.patch.multiple(ir.IRBuilder, **{name: counting(name) for name in names}):
        return _by_kernel(lambda: int(total[0]), repeats=1)


def _peaks(threads: int) -> tuple[float, float]:
    """Return the operations a second of one thread alone, and of all together."""
    import numba

    from gpuloss_backends.kernels.lanes import WIDTH, fma, helper, load, scratch, store

    @helper
    def loop(memory: Any, steps: int) -> None:
        x, y = load(memory, 0), load(memory, 1)
        a, b, c, d, e, f = x, y, load(memory, 2), load(memory, 3), load(memory, 4), load(memory, 5)
        for _ in range(steps):
            a, b, c = fma(a, x, y), fma(b, x, y), fma(c, x, y)
            d, e, f = fma(d, x, y), fma(e, x, y), fma(f, x, y)
        store(memory, 0, a + b + c + d + e + f)

    run, steps = numba.njit(lambda steps: loop(scratch(6), steps), nogil=True), 10**7
    with ThreadPoolExecutor(threads) as pool:

        def rate(count: int) -> float:
            start = time.perf_counter()
            list(pool.map(run, [steps] * count))
            return 12 * WIDTH * steps * count / (time.perf_counter() - start)

        return max(map(rate, [1] * 20)), max(map(rate, [threads] * 20))


def shares() -> str:
    """Describe every kernel."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        output = subprocess.check_output([sys.executable, __file__], env=environment, text=True)
    operations, threads = json.loads(output.splitlines()[-1]), backend_named("numpy").threads
    peak, together = _peaks(threads)
    lines = [f"the peak is {peak / 1e9:.0f} Gflop/s on one core, {together / 1e9:.0f} on {threads}"]
    for name, seconds in _by_kernel(time.perf_counter, repeats=10).items():
        if not (rate := operations[name] / seconds):  # a scalar kernel has no counters
            continue
        lines.append(
            f"  {name:44}{1e3 * seconds:9.3f} ms{rate / 1e9:6.1f} Gflop/s{rate / peak:5.0%}"
        )
    return "\n".join(lines)


WORKLOADS: list[Workload] = []
SCALE_RUNS = {"kernel-peaks": shares}

if __name__ == "__main__":
    print(json.dumps(_operations()))
