"""Laplace inversion against de Hoog's method, and semi-Markov shocks against a phase chain."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import expm_multiply

import gpuloss as gl
from harness import Workload

TIMES = np.linspace(1e-3, 10, 10_000)
BASELINE_TIMES = TIMES[::10]

SETS, RATE, COUNTS = 256, 0.03, 36
TRANSITIONS, INITIAL = np.array([[0, 1, 0], [0.6, 0, 0.4], [0, 1, 0]]), np.array([0.0, 1.0, 0.0])
STAGES, INTENSITIES = np.array([[1, 2], [1.2, 1.8], [1.4, 1.6]]), np.array([1.2, 1.0, 0.8])
POINTS, DATES = np.array([0.0, 3.0, 6.0, 10.0, 20.0]), np.arange(1, 21) / 4
TRANCHES = list(map(gl.Tranche, POINTS, POINTS[1:]))


def damped_sine(random: np.random.Generator) -> tuple[Callable[..., Any], np.ndarray]:
    """Return a transform whose plain series converges, and its inverse at `TIMES`."""
    a, b = random.uniform(0.2, 0.6), random.uniform(0.8, 1.2)
    return lambda s: b / ((s + a) ** 2 + b * b), np.exp(-a * TIMES) * np.sin(b * TIMES)


def gamma_law(random: np.random.Generator) -> tuple[Callable[..., Any], np.ndarray]:
    """Return the same for a function with a power of t at 0, which needs tapered series."""
    shape, scale = random.uniform(1.3, 1.7), random.uniform(0.8, 1.2)
    return lambda s: (1 + scale * s) ** -shape / s, special.gammainc(shape, TIMES / scale)


def by_de_hoog(transform: Callable[..., Any]) -> np.ndarray:
    """Return nilt-python's inverse; its cost for each point does not depend on their number."""
    import nilt

    return nilt.invert(transform, BASELINE_TIMES, method="DeHoog")


def _inversion(name: str, draw: Callable[..., Any]) -> Workload:
    def difference(random: np.random.Generator) -> float:
        transform, exact = draw(random)
        return float(np.abs(gl.to_numpy(gl.invert_laplace(transform, TIMES)) - exact).max())

    def ours(transform: Callable[..., Any]) -> np.ndarray:
        return gl.to_numpy(gl.invert_laplace(transform, TIMES))

    return Workload(
        name,
        lambda random: functools.partial(ours, draw(random)[0]),
        TIMES.size,
        lambda random: functools.partial(by_de_hoog, draw(random)[0]),
        difference,  # from the exact inverse
        allowed=1e-10,
        required=10,
        goal=100,
        baseline_items=BASELINE_TIMES.size,
    )


def draw(random: np.random.Generator, batch: tuple[int, ...] = ()) -> tuple[Any, Any, Any]:
    """Return stage rates, intensities and a mean loss, each within 20% of the paper's."""
    return tuple(
        value * random.uniform(0.8, 1.2, batch + np.shape(value))
        for value in (STAGES, INTENSITIES, 1.0)
    )


def model(stages: Any, intensities: Any, mean: Any) -> gl.SemiMarkovShocks:
    """Return the paper's model with these parameters."""
    return gl.SemiMarkovShocks(
        transitions=TRANSITIONS,
        dwell=[gl.Hypoexponential(rates=stages[..., i, :]) for i in range(3)],
        intensities=intensities,
        severity=gl.Exponential(mean=mean),
        initial=INITIAL,
    )


def ours(*parameters: Any) -> np.ndarray:
    """Return the spreads by gpuloss."""
    terms = {"maturity": 5, "rate": RATE, "convention": "period-end"}
    return gl.to_numpy(gl.price(model(*parameters), TRANCHES, **terms).spread)


def by_phase_chain(stages: np.ndarray, intensities: np.ndarray, mean: float) -> np.ndarray:
    """Return the spreads from the chain on dwell phases and counts, and a gamma mixture."""
    rates = np.repeat(intensities, 2)
    phases = -np.diag(stages.ravel() + rates)
    phases[[0, 2, 4], [1, 3, 5]] = stages[:, 0]
    phases[1::2, ::2] += stages[:, 1:] * TRANSITIONS
    chain = np.kron(np.eye(COUNTS), phases) + np.kron(np.eye(COUNTS, k=1), np.diag(rates))
    start = np.zeros(6 * COUNTS)
    start[:6:2] = INITIAL
    laws = expm_multiply(sparse.csr_array(chain.T), start, start=0, stop=5, num=DATES.size + 1)
    counts = laws.reshape(-1, COUNTS, 6).sum(axis=2)
    n, x = np.arange(1, COUNTS)[:, None], POINTS / mean
    excess = mean * (n * special.gammaincc(n + 1, x) - x * special.gammaincc(n, x))
    lost = -np.diff(counts[:, 1:] @ excess) / np.diff(POINTS)
    discount = np.exp(-RATE * DATES)
    return discount @ np.diff(lost, axis=0) / (discount @ (1 - lost[1:]) / 4)


def _difference(random: np.random.Generator) -> float:
    parameters = draw(random, (SETS,))
    theirs = [by_phase_chain(*row) for row in zip(*parameters, strict=True)]
    return float(np.abs(ours(*parameters) - theirs).max())


def largest_grid() -> gl.laguerre.BivariateSeries:
    """Return 2,048 × 2,048 coefficients of the paper's model."""
    return model(STAGES, INTENSITIES, 1.0).survival_series(30, 5, order=2048)


WORKLOADS = [
    _inversion("laplace-smooth", damped_sine),
    _inversion("laplace-singular", gamma_law),
    Workload(
        "semi-markov",
        lambda random: functools.partial(ours, *draw(random, (SETS,))),
        SETS,
        lambda random: functools.partial(by_phase_chain, *draw(random)),
        _difference,
        allowed=1e-9,
        required=10,
        goal=50,
    ),
]
SCALE_RUNS: dict[str, Callable[[], Any]] = {"laguerre-grid": largest_grid}
