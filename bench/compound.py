"""Compound Poisson-lognormal laws, against prospicio and against a tilted SciPy FFT."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, special

import gpuloss as gl
from harness import Workload

POINTS, STEP, SETS, TILT = 4096, 2.0, 1024, 20.0
LOG_EDGES = np.log((np.arange(POINTS) + 0.5) * STEP)
DAMPING = np.exp(-TILT / POINTS * np.arange(POINTS))


def draw(random: np.random.Generator, size: int | None = None) -> tuple[Any, Any, Any]:
    """Return a claim rate, mu and sigma around Poisson(100) × lognormal(0, 2)."""
    return (
        random.uniform(80, 120, size),
        random.uniform(-0.1, 0.1, size),
        random.uniform(1.9, 2.1, size),
    )


def ours(method: str, mean: Any, mu: Any, sigma: Any) -> np.ndarray:
    """Return the probabilities by gpuloss."""
    laws = gl.Poisson(mean=mean), gl.Lognormal(mu=mu, sigma=sigma)
    return gl.to_numpy(gl.compound(*laws, step=STEP, points=POINTS, method=method).probabilities)


def by_prospicio(method: str, mean: float, mu: float, sigma: float) -> Any:
    """Return prospicio's law. Its last point takes all the mass beyond."""
    from prospicio import aggregate, distributions

    claim, _ = distributions.Grid.rounding(distributions.Lognormal(mu, sigma), STEP, POINTS)
    return getattr(aggregate, method)(distributions.Poisson(mean), claim, POINTS)[0]


def by_scipy(mean: float, mu: float, sigma: float) -> np.ndarray:
    """Return the probabilities by one tilted FFT, with all that sets share computed beforehand."""
    masses = np.diff(special.ndtr((LOG_EDGES - mu) / sigma), prepend=0.0)
    return fft.irfft(np.exp(mean * (fft.rfft(masses * DAMPING) - 1))) / DAMPING


def _call(function: Callable[..., Any], size: int | None) -> Callable[..., Callable[[], Any]]:
    return lambda random: functools.partial(function, *draw(random, size))


def _against_prospicio(method: str, required: float, goal: float) -> Workload:
    def difference(random: np.random.Generator) -> float:
        parameters = draw(random)
        theirs = np.array(by_prospicio(method, *parameters).probs)
        return float(np.abs(ours(method, *parameters) - theirs)[:-1].max())

    sides = [_call(functools.partial(side, method), None) for side in (ours, by_prospicio)]
    return Workload(f"compound-{method}", sides[0], 1, sides[1], difference, 1e-10, required, goal)


def _batch_difference(random: np.random.Generator) -> float:
    parameters = draw(random, SETS)
    theirs = [by_scipy(*row) for row in np.transpose(parameters)]
    return float(np.abs(ours("fft", *parameters) - theirs).max())


WORKLOADS = [
    _against_prospicio("fft", required=3, goal=8),
    Workload(
        "compound-batch",
        _call(functools.partial(ours, "fft"), SETS),
        SETS,
        _call(by_scipy, None),
        _batch_difference,
        allowed=1e-8,  # the baseline's own rounding, magnified by its tilt
        required=1.5,
        goal=4,
    ),
    _against_prospicio("panjer", required=5, goal=20),
]
SCALE_RUNS: dict[str, Callable[[], Any]] = {}
