"""The iTraxx Japan quotes of Takada, Sumita and Takahashi (2008), Table 6.3."""

from pathlib import Path

import gpuloss as gl

ROOT = Path(__file__).resolve().parents[2]
TRANCHES = [
    gl.Tranche(0, 0.03, running=0.03),
    gl.Tranche(0.03, 0.06),
    gl.Tranche(0.06, 0.09),
    gl.Tranche(0.09, 0.12),
]
MARKET = [0.0945, 17.75e-4, 5e-4, 2.625e-4]
TERMS = {"maturity": 5, "rate": 0.01, "convention": "period-end"}
FREE = ["speed", "alpha", "beta", "gamma", "delta"]
START = gl.Ehrenfest(names=80, levels=3, speed=0.1, alpha=2e-4, beta=2, gamma=1.5e-3, delta=0.08)


def quotes_of(values, tranches=TRANCHES):
    """Quote tranches that have a running premium by upfront, and the rest by spread."""
    return [
        gl.Quote(tranche, **{"upfront" if tranche.running else "spread": value})
        for tranche, value in zip(tranches, values, strict=True)
    ]


def quoted_values(model, tranches=TRANCHES, **terms):
    prices = gl.price(model, tranches, **TERMS | terms)
    spread, upfront = gl.to_numpy(prices.spread), gl.to_numpy(prices.upfront)
    return [(upfront if t.running else spread)[..., i] for i, t in enumerate(tranches)]


QUOTES = quotes_of(MARKET)
