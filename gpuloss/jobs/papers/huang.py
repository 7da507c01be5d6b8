"""The tables of Huang and Sumita (2011), on shocks in a semi-Markov economy."""

import gpuloss as gl
from gpuloss.jobs.papers.comparison import Comparison, entries, paper_report
from gpuloss.jobs.report import Report

_SOURCE = (
    "Huang and Sumita (2011), Evaluation of Cumulative Random Shocks Generated from a Semi-Markov "
    "Modulated Poisson Process and Its Application to CDO Pricing"
)
# The nine different tranches of Table 2, with their premiums in basis points.
_TABLE_2 = {
    (10, 20): "1227",
    (20, 30): "260",
    (30, 40): "27.03",
    (40, 50): "1.30",
    (10, 30): "366",
    (10, 40): "214",
    (10, 50): "155",
    (20, 50): "54.16",
    (30, 50): "9.36",
}
_PERIODS = 4


def report() -> Report:
    """Price the tranches of Table 2 under the model of Table 1."""
    model = gl.SemiMarkovShocks(
        transitions=[[0, 1, 0], [0.6, 0, 0.4], [0, 1, 0]],
        dwell=[gl.Hypoexponential(rates=rates) for rates in [(1, 2), (1.2, 1.8), (1.4, 1.6)]],
        intensities=[1.2, 1.0, 0.8],
        severity=gl.Exponential(mean=1),
        initial=[0, 1, 0],
    )
    tranches = [gl.Tranche(*points) for points in _TABLE_2]
    prices = gl.price(
        model, tranches, maturity=5, rate=0.03, frequency=_PERIODS, convention="period-end"
    )
    labels = [f"{attach} to {detach}, bp a quarter" for attach, detach in _TABLE_2]
    premiums = 1e4 * gl.to_numpy(prices.spread) / _PERIODS
    mean = float(gl.to_numpy(model.loss(5).mean()))
    return paper_report(
        _SOURCE,
        [
            Comparison("Table 1", "It holds only inputs, which are ours for Table 2."),
            Comparison(
                "Table 2",
                f"It does not follow from Table 1, whose mean loss at maturity is only {mean:.1f}.",
                entries(labels, " ".join(_TABLE_2.values()), premiums, units=None),
            ),
        ],
    )
