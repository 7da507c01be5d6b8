"""The tables of Itoh (2008), on the recovery of a defaulted debt."""

import math
from typing import Any

import numpy as np

import gpuloss as gl
from gpuloss.jobs.papers.comparison import Comparison, Entry, entries, paper_report
from gpuloss.jobs.report import Report

_SOURCE = "Itoh (2008), Recovery Process Model"
_PARAMETERS: dict[str, Any] = {"debt": 10, "rate": 0.05, "intensity": 5}
_CELLS = 100
_TABLE_1 = "2.702981 3.139094 0.742884 0.298600"  # the same for both methods
# Table 3: the mean and the deviation of the recovery rate, by pieces and by paths a trial.
_PIECEWISE = {100: "0.541484 0.338744", 400: "0.539878 0.338791", 1000: "0.539557 0.338800"}
_SIMULATED = {
    100_000: "0.539367 0.338809",
    300_000: "0.539238 0.338801",
    500_000: "0.539371 0.338807",
}
_TRIALS = 100
_STANDARD_ERRORS = 4
_TIMINGS = "It holds run times of the author's program and computer."


def report() -> Report:
    """Recompute Tables 1 and 3."""
    steady = gl.RecoveryProcess(payment=gl.Exponential(mean=2), **_PARAMETERS)
    slowing = steady.replace(intensity=gl.ExponentialDecay(level=5, decay=1))
    return paper_report(
        _SOURCE,
        [
            Comparison(
                "Table 1",
                f"Payments are rounded to {_CELLS} cells of the debt.",
                [*_table_1(steady, "panjer"), *_table_1(steady, "fft")],
            ),
            Comparison("Table 2", _TIMINGS),
            Comparison(
                "Table 3, piecewise",
                f"The recovery rate, with {_CELLS} cells and each piece's first intensity.",
                _piecewise(slowing),
            ),
            Comparison(
                "Table 3, simulation",
                f"Ours is the converged law. A row of {_TRIALS} trials may miss it by "
                f"{_STANDARD_ERRORS} standard errors of its mean.",
                _simulated(slowing),
            ),
            Comparison("Table 4", _TIMINGS),
        ],
    )


def _moments(law: gl.Distribution) -> np.ndarray:
    return np.array([gl.to_numpy(law.mean()), gl.to_numpy(law.std())])


def _labels(subject: str) -> list[str]:
    return [f"{subject}, mean", f"{subject}, deviation"]


def _table_1(process: gl.RecoveryProcess, method: str) -> list[Entry]:
    rounded = process.replace(cells=_CELLS, method=method)
    ours = np.array([_moments(rounded.remaining_debt(1)), _moments(rounded.recovery_rate(1))])
    labels = _labels(f"{method}, remaining debt") + _labels(f"{method}, recovery rate")
    return entries(labels, _TABLE_1, ours)


def _piecewise(process: gl.RecoveryProcess) -> list[Entry]:
    found = []
    for pieces, printed in _PIECEWISE.items():
        law = process.replace(cells=_CELLS, pieces=pieces).recovery_rate(1)
        found += entries(_labels(f"{pieces:,} pieces"), printed, _moments(law))
    return found


def _simulated(process: gl.RecoveryProcess) -> list[Entry]:
    ours, found = _moments(process.recovery_rate(1)), []
    for paths, printed in _SIMULATED.items():
        allowed = _STANDARD_ERRORS * float(ours[1]) / math.sqrt(_TRIALS * paths)
        row = entries(_labels(f"{paths:,} paths"), printed, ours)
        found += [entry._replace(allowed=allowed) for entry in row]
    return found
