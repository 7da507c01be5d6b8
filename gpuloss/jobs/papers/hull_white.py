"""The n-th to default spreads of Hull and White (2004), under the Gaussian copula."""

from typing import Any

import gpuloss as gl
from gpuloss.jobs.papers.comparison import Comparison, entries, paper_report
from gpuloss.jobs.report import Report

_SOURCE = "Hull and White (2004), as QuantLib's tests give their figures"
_POOL: dict[str, Any] = {"names": 10, "hazards": 0.01, "recovery": 0.4}
# In basis points, by correlation, for the first to the tenth default.
_SPREADS = {
    0.0: "603 98 12 1 0 0 0 0 0 0",
    0.3: "440 139 53 21 8 3 1 0 0 0",
    0.6: "293 137 79 49 31 19 12 7 3 1",
}
_ALLOWED = 1.1  # basis points, which is the last printed digit


def report() -> Report:
    """Price every n-th to default on ten names."""
    model = gl.GaussianCopula(correlation=list(_SPREADS), **_POOL)
    ranks = range(1, 11)
    spreads = gl.price(model, map(gl.Basket, ranks), maturity=5, rate=0.05).spread
    labels = [f"correlation {rho}, n = {n}, bp" for rho in _SPREADS for n in ranks]
    table = Comparison(
        "n-th to default",
        f"To {_ALLOWED} bp, not to the printed digit, with exact quarters and mid-period defaults.",
        entries(labels, " ".join(_SPREADS.values()), 1e4 * spreads, units=_ALLOWED),
    )
    return paper_report(_SOURCE, [table])
