"""How time and memory grow at ten times the usual names, dates, grid and batch."""

import functools
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import gpuloss as gl
from gpuloss.models import MODELS
from harness import Workload

TRANCHES = [gl.Tranche(0, 0.03), gl.Tranche(0.03, 0.06), gl.Tranche(0.06, 0.12)]


def _priced(kind: str, rows: int, pool: Callable[[Any, int], Any] | None = None) -> Any:
    def run(names: int = 1, dates: int = 1, batch: int = 1) -> Any:
        model = MODELS[kind]._example(np.random.default_rng().uniform(0.9, 1.1, rows * batch))
        model = pool(model, names) if pool else model
        return gl.price(model, TRANCHES, maturity=5, frequency=4 * dates)

    return run, ("names", "dates", "batch") if pool else ("dates", "batch")


def _more_names(model: Any, times: int) -> Any:
    return model.replace(names=(times * np.array(model.names)).tolist())


def _copula_names(model: Any, times: int) -> Any:
    return model.replace(hazards=np.repeat(model.hazards.rates, 5 * times, axis=-1))


def _compound(method: str, rows: int) -> Any:
    def run(grid: int = 1, batch: int = 1) -> Any:
        count = gl.Poisson(mean=np.random.default_rng().uniform(90, 110, rows * batch))
        lattice = {"step": 2.0 / grid, "points": 4096 * grid, "method": method}
        return gl.compound(count, gl.Lognormal(mu=0, sigma=2), **lattice)

    return run, ("grid", "batch")


CASES = {
    "ehrenfest": _priced("ehrenfest", 1024, _more_names),
    "joint-jump": _priced("joint-jump", 8, _more_names),
    "levy-frailty": _priced("levy-frailty", 4, _more_names),
    "gaussian-copula": _priced("gaussian-copula", 8, _copula_names),
    "semi-markov": _priced("semi-markov-shocks", 64),
    "fft": _compound("fft", 64),
    "panjer": _compound("panjer", 8),
}


def _cost(run: Callable[[], Any]) -> tuple[float, float]:
    """Return the best of three times, and the peak of the arrays that a fourth call makes."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak / 1e6


def growth(name: str) -> str:
    """Describe one case."""
    run, sizes = CASES[name]
    seconds, megabytes = _cost(run)
    parts = [f"{1e3 * seconds:.1f} ms, {megabytes:.1f} MB"]
    for size in sizes:
        more, peak = _cost(functools.partial(run, **{size: 10}))
        parts.append(f"{size} {more / seconds:.1f}×, {peak:.0f} MB")
    return "; ".join(parts)


WORKLOADS: list[Workload] = []
SCALE_RUNS = {f"growth-{name}": functools.partial(growth, name) for name in CASES}
