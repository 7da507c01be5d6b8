"""Timing of a workload beside its baseline."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloss_backends.selector import current_backend

Call = Callable[[np.random.Generator], Callable[[], Any]]
"""Draws fresh parameters, outside the timing, and returns the call to time."""


@dataclass(frozen=True)
class Workload:
    """A row of the speed table.

    Attributes
    ----------
    name : str
    ours, baseline : callable
        See `Call`.
    items, baseline_items : int
        How many sets, fits or paths one call of each side computes.
    difference : callable
        Returns the distance between the two sides' answers, which must be at most `allowed`.
    required, goal : float
        Ratios of the baseline's time per item to ours.
    most_rounds : int
        For a row whose calls take seconds.
    """

    name: str
    ours: Call
    items: int
    baseline: Call
    difference: Callable[[np.random.Generator], float]
    allowed: float
    required: float
    goal: float
    baseline_items: int = 1
    most_rounds: int = 1000


def measure(workload: Workload, rounds: int) -> dict[str, float]:
    """Time the two sides in turn, and keep each one's best round: noise only ever adds."""
    random = np.random.default_rng(0)
    difference = workload.difference(random)
    for side in workload.ours, workload.baseline:
        side(random)()
    pairs = [
        (
            _seconds(workload.ours, random) / workload.items,
            _seconds(workload.baseline, random) / workload.baseline_items,
        )
        for _ in range(min(rounds, workload.most_rounds))
    ]
    ours, baseline = map(min, zip(*pairs, strict=True))
    return {"ours": ours, "baseline": baseline, "ratio": baseline / ours, "difference": difference}


def _seconds(side: Call, random: np.random.Generator) -> float:
    """Return the median time of the calls that fit in a twentieth of a second, or of one."""
    times: list[float] = []
    synchronize = current_backend().synchronize
    while sum(times) < 0.05:
        call = side(random)
        synchronize()
        start = time.perf_counter()
        call()
        synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times)
