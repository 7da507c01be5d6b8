"""Tranche pricing and calibration under the Ehrenfest model, against SciPy on the full chain."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import gpuloss as gl
from harness import Workload

POINTS = np.array([0, 0.03, 0.06, 0.09, 0.12])
TRANCHES = [gl.Tranche(0, 0.03, running=0.03), *map(gl.Tranche, POINTS[1:], POINTS[2:])]
TERMS = {"maturity": 5, "rate": 0.01, "convention": "period-end"}
START = {"speed": 0.1, "alpha": 2e-4, "beta": 2.0, "gamma": 1.5e-3, "delta": 0.08}
SPREAD_OF_DRAWS = {"speed": 0.2, "alpha": 0.2, "beta": 0.05, "gamma": 0.2, "delta": 0.2}
MARKET = np.array([0.0945, 17.75e-4, 5e-4, 2.625e-4])
FITS = 1000


def draw(random: np.random.Generator, size: int | None = None) -> dict[str, Any]:
    """Return parameters around the paper's."""
    return {k: v * (1 + SPREAD_OF_DRAWS[k] * random.uniform(-1, 1, size)) for k, v in START.items()}


def scipy_quotes(speed: float, alpha: float, beta: float, gamma: float, delta: float) -> np.ndarray:
    """Return the equity upfront and three spreads by one `expm_multiply` over all dates."""
    j, alive = np.arange(7.0), np.arange(80.0, -1, -1)
    intensities = alpha * np.exp(-beta * (j - 3)) + gamma * np.exp(-delta * (j - 3))
    outflow = np.outer(alive, intensities).ravel()
    down, up = np.tile(speed * j / 2, 81), np.tile(speed * (3 - j / 2), 81)
    diagonals = [outflow[:-7], up[:-1], -outflow - up - down, down[1:]]
    transposed = sparse.diags_array(diagonals, offsets=[-7, -1, 0, 1], format="csr")
    laws = expm_multiply(transposed, np.eye(1, 81 * 7, 3)[0], start=0, stop=5, num=21)
    payoff = np.clip((0.6 * np.arange(81)[:, None] / 80 - POINTS[:-1]) / np.diff(POINTS), 0, 1)
    lost = laws.reshape(21, 81, 7).sum(axis=2) @ payoff
    discount = np.exp(-0.01 * np.arange(1, 21) / 4)
    protection, annuity = discount @ np.diff(lost, axis=0), discount @ (1 - lost[1:]) / 4
    return np.concatenate([protection[:1] - 0.03 * annuity[:1], protection[1:] / annuity[1:]])


def price(parameters: dict[str, Any]) -> gl.Prices:
    """Build the model and price it."""
    return gl.price(gl.Ehrenfest(names=80, levels=3, **parameters), TRANCHES, **TERMS)


def calibrate(market: np.ndarray) -> gl.Fit:
    """Fit five parameters to each row of quotes, from the paper's starting values."""
    quotes = [gl.Quote(TRANCHES[0], upfront=market[:, 0])]
    quotes += [gl.Quote(TRANCHES[i], spread=market[:, i]) for i in (1, 2, 3)]
    return gl.calibrate(gl.Ehrenfest(names=80, levels=3, **START), quotes, free=START, **TERMS)


def _markets(random: np.random.Generator) -> np.ndarray:
    return MARKET * random.uniform(0.9, 1.1, (FITS, 4))


def _baseline(random: np.random.Generator) -> Callable[[], Any]:
    return functools.partial(scipy_quotes, **draw(random))


def _pricing(size: int | None, random: np.random.Generator) -> Callable[[], Any]:
    parameters = draw(random, size)
    return lambda: gl.to_numpy(price(parameters).spread)


def _pricing_difference(size: int | None, random: np.random.Generator) -> float:
    parameters = draw(random, size)
    prices = price(parameters)
    upfront, spread = (gl.to_numpy(a).reshape(-1, 4) for a in (prices.upfront, prices.spread))
    ours = np.column_stack([upfront[:, 0], spread[:, 1:]])[::256]
    rows = np.column_stack(list(parameters.values()))[::256]
    return float(np.abs(ours - [scipy_quotes(*row) for row in rows]).max())


def _calibration_difference(random: np.random.Generator) -> float:
    """Return the largest relative miss of any fit, and of some fits as SciPy prices them."""
    market = _markets(random)
    fit = calibrate(market)
    rows = np.column_stack(list(fit.parameters.values()))[::50]
    repriced = np.array([scipy_quotes(*row) for row in rows])
    own = np.abs(gl.to_numpy(fit.residuals) / market).max()
    return float(max(own, np.abs(repriced / market[::50] - 1).max()))


def _pricing_row(name: str, size: int | None, required: float, goal: float) -> Workload:
    ours, difference = (functools.partial(f, size) for f in (_pricing, _pricing_difference))
    return Workload(name, ours, size or 1, _baseline, difference, 1e-10, required, goal)


def million_sets() -> gl.Prices:
    """Price a million parameter sets in one call."""
    return price(draw(np.random.default_rng(0), 10**6))


WORKLOADS = [
    _pricing_row("ehrenfest-batch", 4096, required=1500, goal=5000),
    _pricing_row("ehrenfest-single", None, required=30, goal=150),
    Workload(
        "ehrenfest-calibration",
        lambda random: functools.partial(calibrate, _markets(random)),
        FITS,
        _baseline,
        _calibration_difference,
        allowed=1e-6,
        required=4,
        goal=20,
    ),
]
SCALE_RUNS = {"ehrenfest-million": million_sets}
