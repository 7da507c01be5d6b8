"""Five-year iTraxx Europe tranche quotes from Markit, in Cecchetti and Nappo (2012), Table 1."""

from typing import NamedTuple

import numpy as np

import gpuloss as gl

POINTS = [0, 0.03, 0.06, 0.09, 0.12, 0.22]

# Section 5.3: a tranche with a running premium is quoted by its upfront, and the rest by spread.
UNTIL_JANUARY_2009 = [0.05, 0, 0, 0, 0]
UNTIL_JANUARY_2010 = [0.05, 0.05, 0.05, 0, 0]
FROM_MAY_2010 = [0.05, 0.05, 0.05, 0.01, 0.01]


class Day(NamedTuple):
    running: list
    market: list
    printed_rmse: float  # in basis points, over the four tranches above the equity


DAYS = {
    "2007-06-26": Day(UNTIL_JANUARY_2009, [0.1187, 63.70e-4, 37.74e-4, 7.35e-4, 3.18e-4], 27.7),
    "2008-05-30": Day(UNTIL_JANUARY_2009, [0.3403, 300.92e-4, 188.92e-4, 126.96e-4, 61.63e-4], 32),
    "2008-11-25": Day(UNTIL_JANUARY_2009, [0.6403, 1175.83e-4, 600.56e-4, 325e-4, 127.33e-4], 210),
    "2009-11-30": Day(UNTIL_JANUARY_2010, [0.3627, -0.0073, -0.0780, 134.81e-4, 54.31e-4], 84),
    "2010-01-29": Day(UNTIL_JANUARY_2010, [0.2881, -0.0400, -0.1048, 104.83e-4, 41.33e-4], 94),
    "2010-05-27": Day(FROM_MAY_2010, [0.4139, 0.0743, 0.0345, 189.75e-4, 77.30e-4], 239),
    "2010-11-30": Day(FROM_MAY_2010, [0.2980, 0.0008, -0.0229, 106.50e-4, 49.67e-4], 257),
}

# The paper publishes neither its CDS spreads nor its rates, so one hazard is fitted, at a flat 3%.
START = gl.LevyFrailty(names=125, hazards=0.01, eta=1.0, beta=0.8, recovery=0.4)
FREE = ["hazards", "eta", "beta"]
OPTIONS = {"maturity": 5, "rate": 0.03, "convention": "average", "errors": "absolute"}


def quotes_on(date):
    day, quotes = DAYS[date], []
    for attach, detach, running, value in zip(POINTS, POINTS[1:], *day[:2], strict=False):
        quoted = {"upfront" if running else "spread": value}
        tranche = gl.Tranche(attach, detach, running=running)
        quotes.append(gl.Quote(tranche, exact=attach == 0, **quoted))
    return quotes


def rmse(fit):
    """Equation (23), in basis points."""
    return 1e4 * np.sqrt(np.mean(gl.to_numpy(fit.residuals)[1:] ** 2))
