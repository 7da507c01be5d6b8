"""The tables of Cecchetti and Nappo (2012), on the Lévy-frailty model."""

import itertools
from typing import Any

import numpy as np

import gpuloss as gl
from gpuloss.jobs.papers.comparison import Comparison, entries, paper_report
from gpuloss.jobs.report import Report

_SOURCE = "Cecchetti and Nappo (2012), A Dynamic Default Dependence Model"
_START: dict[str, Any] = {"names": 125, "hazards": 0.01, "eta": 1.0, "beta": 0.8, "recovery": 0.4}
_POINTS = (0, 0.03, 0.06, 0.09, 0.12, 0.22)
# Table 1 and section 5.3, in basis points: for each date the tranches' running premiums, and
# Markit's iTraxx Europe quotes, which are upfronts where there is a running premium.
_MARKET = {
    "2007-06-26": ((500, 0, 0, 0, 0), (1187, 63.70, 37.74, 7.35, 3.18)),
    "2008-05-30": ((500, 0, 0, 0, 0), (3403, 300.92, 188.92, 126.96, 61.63)),
    "2008-11-25": ((500, 0, 0, 0, 0), (6403, 1175.83, 600.56, 325.00, 127.33)),
    "2009-11-30": ((500, 500, 500, 0, 0), (3627, -73, -780, 134.81, 54.31)),
    "2010-01-29": ((500, 500, 500, 0, 0), (2881, -400, -1048, 104.83, 41.33)),
    "2010-05-27": ((500, 500, 500, 100, 100), (4139, 743, 345, 189.75, 77.30)),
    "2010-11-30": ((500, 500, 500, 100, 100), (2980, 8, -229, 106.50, 49.67)),
}
_PRINTED_ERRORS = "27.7 32.0 210.0 84.0 94.0 239.0 257.0"


def report() -> Report:
    """Fit the quotes of Table 1, and set our errors beside the printed ones."""
    errors = np.array([_fitting_error(*day) for day in _MARKET.values()])
    labels = [f"{date}, RMSE in bp" for date in _MARKET]
    return paper_report(
        _SOURCE,
        [
            Comparison(
                "Table 1",
                "Its CDS spreads, rates and fitted parameters are not published. Ours is another "
                "fit, not like for like: one class, a free flat hazard and a rate of 3%.",
                entries(labels, _PRINTED_ERRORS, errors, units=None),
            ),
            Comparison("Table in section 6", "Its risk measures need those unpublished inputs."),
        ],
    )


def _fitting_error(premiums: tuple[float, ...], levels: tuple[float, ...]) -> float:
    """Return (23), the root-mean-square miss above the equity tranche, in basis points."""
    quotes = []
    for points, premium, level in zip(itertools.pairwise(_POINTS), premiums, levels, strict=True):
        tranche = gl.Tranche(*points, running=premium / 1e4)
        if premium:
            quotes.append(gl.Quote(tranche, upfront=level / 1e4, exact=points[0] == 0))
        else:
            quotes.append(gl.Quote(tranche, spread=level / 1e4))
    fit = gl.calibrate(
        gl.LevyFrailty(**_START),
        quotes,
        free=["hazards", "eta", "beta"],
        errors="absolute",
        maturity=5,
        rate=0.03,
        convention="average",
    )
    return 1e4 * float(np.sqrt(np.mean(gl.to_numpy(fit.residuals)[1:] ** 2)))
