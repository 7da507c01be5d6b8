"""Sweeps to disk beside the same work in memory, and on one worker beside two."""

import functools
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import ehrenfest
import gpuloss as gl
from harness import Workload

BASE = gl.Ehrenfest(names=80, levels=3, **ehrenfest.START)
_MILLION = 317


def _grid(random: np.random.Generator, side: int) -> dict[str, np.ndarray]:
    """Return fresh axes for ``10 * side**2`` points."""
    scale = random.uniform(0.95, 1.05)
    return {
        "speed": np.linspace(0.05, 0.2, side) * scale,
        "alpha": np.linspace(1e-4, 4e-4, side) * scale,
        "beta": np.linspace(1.5, 2.0, 10),
    }


def _sweep_into(folder: str, grid: dict[str, Any], **keywords: Any) -> gl.Sweep:
    keywords = {"tranches": ehrenfest.TRANCHES, **ehrenfest.TERMS, **keywords}
    sweep = gl.sweep(BASE, out=folder, grid=grid, progress=False, **keywords)
    if sweep.failed:
        raise RuntimeError(str(sweep))
    return sweep


def _swept(grid: dict[str, Any], keep: bool = False, **keywords: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        sweep = _sweep_into(folder, grid, **keywords)
        return sweep.read(["spread"])["spread"].to_numpy() if keep else sweep


def _million(random: np.random.Generator) -> Callable[[], gl.Sweep]:
    # The folder is deleted with the call, outside the timing.
    folder, grid = tempfile.TemporaryDirectory(), _grid(random, _MILLION)
    return lambda: _sweep_into(folder.name, grid)


def _in_memory(grid: dict[str, Any]) -> gl.Prices:
    axes = np.meshgrid(*grid.values(), indexing="ij", sparse=True)
    return ehrenfest.price(ehrenfest.START | dict(zip(grid, axes, strict=True)))


def _difference(random: np.random.Generator) -> float:
    grid = _grid(random, 20)
    return np.abs(_swept(grid, keep=True) - gl.to_numpy(_in_memory(grid).spread).ravel()).max()


def calibrations(hundreds: int = 100, **keywords: Any) -> gl.Sweep:
    """Fit five parameters to each of some hundreds of sets of four quotes."""
    quotes = [gl.Quote(ehrenfest.TRANCHES[0], upfront=0.0945)]
    spreads = zip(ehrenfest.TRANCHES[1:], (17.75e-4, 5e-4, 2.625e-4), strict=True)
    quotes += [gl.Quote(tranche, spread=spread) for tranche, spread in spreads]
    grid = {
        "tranches[0].upfront": np.linspace(0.08, 0.11, hundreds),
        "tranches[1].spread": np.linspace(16e-4, 20e-4, 100),
    }
    free = ["speed", "alpha", "beta", "gamma", "delta"]
    return _swept(grid, tranches=quotes, task="calibrate", free=free, **keywords)


def on_workers(sweep: Callable[..., Any]) -> str:
    """Time a sweep on one one-thread worker and on two, with their start-up: the best of three."""

    def seconds(workers: int) -> float:
        start = time.perf_counter()
        with gl.use_backend(threads=1):
            sweep(workers=workers)
        return time.perf_counter() - start

    one, two = np.min([(seconds(1), seconds(2)) for _ in range(3)], axis=0)
    return f"{one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f} times (required 1.6)"


WORKLOADS = [
    Workload(
        "sweep-million",
        _million,
        10 * _MILLION**2,
        lambda random: functools.partial(_in_memory, _grid(random, _MILLION)),
        _difference,
        allowed=1e-10,
        required=0.7,
        goal=1,
        baseline_items=10 * _MILLION**2,
        most_rounds=5,
    )
]
SCALE_RUNS = {
    "sweep-memory-1e5": lambda: _swept(_grid(np.random.default_rng(0), 100)),
    "sweep-memory-1e6": lambda: _swept(_grid(np.random.default_rng(0), _MILLION)),
    "sweep-calibrations": calibrations,
    "sweep-workers-fits": lambda: on_workers(functools.partial(calibrations, 1000)),
    "sweep-workers-prices": lambda: on_workers(
        functools.partial(_swept, _grid(np.random.default_rng(0), 2 * _MILLION))
    ),
}
