"""The exact Lévy-frailty distribution, against its closed formula in mpmath."""

import functools
import math
from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np

import gpuloss as gl
from harness import Workload

NAMES = 25, 100
DATES = np.arange(1, 21) / 4
# The alternating sum loses up to 3**125, or 60 digits.
DIGITS = 80


def _draw(random: np.random.Generator) -> dict[str, Any]:
    factors = random.uniform(0.9, 1.1, 5).tolist()
    low, high, loading, eta, beta = np.multiply(factors, [0.004, 0.006, 0.8, 1.2, 1.0]).tolist()
    return {"hazards": (low, high), "loadings": (1.0, loading), "eta": eta, "beta": beta}


def ours(parameters: dict[str, Any]) -> np.ndarray:
    """Return the law of the number of defaults at every date."""
    return gl.to_numpy(gl.LevyFrailty(names=NAMES, **parameters).defaults(DATES).probabilities)


def by_mpmath(parameters: dict[str, Any], time: float = 5.0) -> np.ndarray:
    """Return it at one date by Proposition 4.5, summed over one class after the other."""
    with mpmath.workdps(DIGITS):
        eta, beta = mpmath.mpf(parameters["eta"]), mpmath.mpf(parameters["beta"])
        early, late = (mpmath.mpf(hazard) * time for hazard in parameters["hazards"])
        first, second = map(mpmath.mpf, parameters["loadings"])

        @functools.cache
        def rate(i: int, j: int) -> Any:
            return beta * (mpmath.sqrt(2 * (i * first + j * second) + eta * eta) - eta)

        def survival(i: int, j: int) -> Any:
            own = i * (1 - rate(1, 0)) * early + j * (1 - rate(0, 1)) * late
            return mpmath.exp(-early * rate(i, j) - (late - early) * rate(0, j) - own)

        rows = [
            _exactly([survival(i, j) for j in range(NAMES[1] + 1)]) for i in range(NAMES[0] + 1)
        ]
        law = np.zeros(sum(NAMES) + 1)
        for j, column in enumerate(zip(*rows, strict=True)):
            law[j : j + NAMES[0] + 1] += [float(p) for p in _exactly(column)]
    return law[::-1]


def _exactly(survivals: Any) -> list[Any]:
    """Turn P(k given names survive) into P(exactly k survive)."""
    size = len(survivals) - 1
    return [
        math.comb(size, k)
        * mpmath.fdot(
            [(-1) ** v * math.comb(size - k, v) for v in range(size - k + 1)], survivals[k:]
        )
        for k in range(size + 1)
    ]


def _difference(random: np.random.Generator) -> float:
    parameters = _draw(random)
    return float(np.abs(ours(parameters)[-1] - by_mpmath(parameters)).max())


def _call(side: Callable[..., Any]) -> Callable[..., Callable[[], Any]]:
    return lambda random: functools.partial(side, _draw(random))


def four_classes() -> Any:
    """Return the law of 1,000 names in four classes at every date."""
    model = gl.LevyFrailty(
        names=(100, 200, 300, 400),
        hazards=(0.004, 0.02, 0.006, 0.01),
        loadings=(1, 0.8, 0.6, 1.1),
        eta=1.2,
        beta=1.0,
    )
    return model.defaults(DATES)


WORKLOADS = [
    Workload(
        "levy-frailty", _call(ours), DATES.size, _call(by_mpmath), _difference, 1e-10, 2000, 10000
    )
]
SCALE_RUNS: dict[str, Callable[[], Any]] = {"levy-frailty-1000-names": four_classes}
