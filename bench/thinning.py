"""Simulation of the recovery example, against vectorised NumPy in chunks of 10,000 paths."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import gpuloss as gl
from harness import Workload

PATHS, BASELINE_PATHS, CHUNK = 10**7, 10**6, 10**4


def ours(level: float, decay: float, seed: int) -> tuple[float, float]:
    """Return the mean recovery rate after a year, and its standard error."""
    intensity = gl.ExponentialDecay(level=level, decay=decay) if decay else level
    payment = gl.Exponential(mean=2)
    process = gl.RecoveryProcess(debt=10, rate=0.05, intensity=intensity, payment=payment)
    found = process.simulate(1.0, paths=PATHS, seed=seed)
    return float(found.mean), float(found.standard_error)


def by_numpy(level: float, decay: float, seed: int) -> tuple[float, float]:
    """Return the same from Poisson counts and uniform times, thinned only if there is decay."""
    random, total, squares = np.random.default_rng(seed), 0.0, 0.0
    for _ in range(BASELINE_PATHS // CHUNK):
        owners = np.repeat(np.arange(CHUNK), random.poisson(level, CHUNK))
        times = random.random(owners.size)
        if decay:
            kept = random.random(owners.size) < np.exp(-decay * times)
            owners, times = owners[kept], times[kept]
        values = random.exponential(0.2, owners.size) * np.exp(-0.05 * times)
        rates = np.minimum(np.bincount(owners, values, CHUNK), 1.0)
        total, squares = total + rates.sum(), squares + (rates * rates).sum()
    mean = total / BASELINE_PATHS
    return mean, np.sqrt((squares / BASELINE_PATHS - mean * mean) / BASELINE_PATHS)


def _row(name: str, decay: float) -> Workload:
    def call(side: Callable[..., Any]) -> Callable[..., Callable[[], Any]]:
        return lambda random: functools.partial(
            side, random.uniform(4.9, 5.1), decay, int(random.integers(10**9))
        )

    def standard_errors_apart(random: np.random.Generator) -> float:
        (one, one_error), (other, other_error) = ours(5, decay, 1), by_numpy(5, decay, 1)
        return float(abs(one - other) / np.hypot(one_error, other_error))

    return Workload(
        name, call(ours), PATHS, call(by_numpy), standard_errors_apart, 4, 2, 6, BASELINE_PATHS
    )


WORKLOADS = [_row("thinning-constant", 0.0), _row("thinning-decay", 1.0)]
SCALE_RUNS: dict[str, Callable[[], Any]] = {}
