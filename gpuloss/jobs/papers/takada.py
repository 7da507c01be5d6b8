"""The tables of Takada, Sumita and Takahashi (2008), on Markov-modulated defaults."""

from typing import Any

import numpy as np

import gpuloss as gl
from gpuloss.jobs.papers.comparison import Comparison, entries, paper_report
from gpuloss.jobs.report import Report

_SOURCE = (
    "Takada, Sumita and Takahashi (2008), Dynamic Analysis of Loss Distributions for Pricing "
    "Collateralized Debt Obligations"
)
_ILLUSTRATIVE: dict[str, Any] = {
    "speed": 0.1,
    "alpha": 0.0002,
    "beta": 2.0,
    "gamma": 0.0015,
    "delta": 0.08,
}
_FITTED = {
    "speed": 0.09683163376248,
    "alpha": 0.00024922254304,
    "beta": 1.98146548757474,
    "gamma": 0.00157242963008,
    "delta": 0.07923944636996,
}
_TABLE_6_1 = "0.08259 0.01268 0.00310 0.00170 0.00141 0.00128 0.00118"
_TABLE_6_2 = "0.09800 0.01495 0.00351 0.00182 0.00149 0.00135 0.00124"
_MODEL_COLUMN = "9.449 17.749 4.999 2.628"
_MARKET_COLUMN = "9.450 17.750 5.000 2.625"  # iTraxx Japan mid quotes, from Bloomberg
_QUOTED = ["0-3%, upfront in %", "3-6%, bp", "6-9%, bp", "9-12%, bp"]
_SCALES = np.array([1e2, 1e4, 1e4, 1e4])


def report() -> Report:
    """Recompute Tables 6.1 to 6.3."""
    start = gl.Ehrenfest(names=80, levels=3, recovery=0.4, **_ILLUSTRATIVE)
    fitted = start.replace(**_FITTED)
    regimes = [f"regime {j}" for j in range(7)]
    misprint, *others = entries(regimes, _TABLE_6_2, fitted.intensities)
    return paper_report(
        _SOURCE,
        [
            Comparison(
                "Table 6.1",
                "Default intensities at the illustrative parameters.",
                entries(regimes, _TABLE_6_1, start.intensities),
            ),
            Comparison(
                "Table 6.2",
                "Default intensities at the fitted parameters. The first is a misprint: it does "
                "not follow from (6.2), as the other six do.",
                [misprint._replace(allowed=None), *others],
            ),
            *_table_6_3(start, fitted),
        ],
    )


def _table_6_3(start: gl.Model, fitted: gl.Model) -> list[Comparison]:
    equity = gl.Tranche(0, 0.03, running=0.03)
    others = [gl.Tranche(0.03, 0.06), gl.Tranche(0.06, 0.09), gl.Tranche(0.09, 0.12)]
    upfront, *spreads = np.array(_MARKET_COLUMN.split(), dtype=float) / _SCALES
    quotes = [gl.Quote(equity, upfront=upfront)]
    quotes += [gl.Quote(t, spread=spread) for t, spread in zip(others, spreads, strict=True)]
    terms: dict[str, Any] = {"maturity": 5, "rate": 0.01, "convention": "period-end"}

    def quoted(model: gl.Model) -> np.ndarray:
        prices = gl.price(model, [equity, *others], **terms)
        return _SCALES * [gl.to_numpy(prices.upfront)[0], *gl.to_numpy(prices.spread)[1:]]

    fit = gl.calibrate(start, quotes, free=list(_FITTED), **terms)
    return [
        Comparison(
            "Table 6.3, model",
            "The paper gives no recovery or interest rate. Ours are its fitted parameters at "
            "40% and 1%.",
            entries(_QUOTED, _MODEL_COLUMN, quoted(fitted), units=None),
        ),
        Comparison(
            "Table 6.3, market",
            "Ours is a new fit of the five parameters to these quotes, at 40% and 1%.",
            entries(_QUOTED, _MARKET_COLUMN, quoted(fit.model)),
        ),
    ]
