"""Six tranches of CDX.NA.IG series 7 under the Gaussian copula, against FinancePy's recursion.

FinancePy is under the GPL and pins older libraries, so it runs in a process of its own. The row
exists when FINANCEPY_PYTHON names an interpreter that has it, and CDX_SPREADS names FinancePy's
file CDX_NA_IG_S7_SPREADS.csv. Both sides bootstrap their hazard curves outside the timing.
"""

import atexit
import functools
import itertools
import json
import os
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import gpuloss as gl
from harness import Workload

PYTHON, SPREADS = os.environ.get("FINANCEPY_PYTHON", ""), os.environ.get("CDX_SPREADS", "")
TODAY, MATURITY, RATE = "2007-03-20", "2012-03-20", 0.05
TENORS = [f"{2007 + years}-03-20" for years in (3, 5, 7, 10)]
POINTS = list(itertools.pairwise([0.0, 0.03, 0.06, 0.09, 0.12, 0.22, 1.0]))
TRANCHES = [gl.Tranche(*points) for points in POINTS]


@functools.cache
def names() -> np.ndarray:
    """Return each name's four spreads, as fractions, and its recovery."""
    table = np.loadtxt(
        SPREADS, delimiter=",", skiprows=1, usecols=range(1, 6), encoding="utf-8-sig"
    )
    return table / [1e4, 1e4, 1e4, 1e4, 1]


@functools.cache
def hazards() -> Any:
    """Return the names' hazard curves."""
    spreads, recovery = names()[:, :4], names()[:, 4]
    return gl.bootstrap_hazards(TENORS, spreads, recovery=recovery, rate=RATE, valuation=TODAY)


def ours(correlation: float) -> np.ndarray:
    """Return the spreads by gpuloss."""
    model = gl.GaussianCopula(hazards=hazards(), correlation=correlation, recovery=names()[:, 4])
    return gl.to_numpy(
        gl.price(model, TRANCHES, maturity=MATURITY, rate=RATE, valuation=TODAY).spread
    )


@functools.cache
def _financepy() -> Any:
    command = [PYTHON, "-I", str(Path(__file__).with_name("financepy_side.py"))]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(process.communicate)
    market = {"today": TODAY, "maturity": MATURITY, "tenors": TENORS, "rate": RATE}
    print(json.dumps(market | {"names": names().tolist(), "tranches": POINTS}), file=process.stdin)
    return process


def by_financepy(correlation: float) -> np.ndarray:
    """Return the spreads by ``CDSTranche.value_bc``; the pipe adds some microseconds."""
    print(correlation, file=_financepy().stdin, flush=True)
    if not (answer := _financepy().stdout.readline()):
        raise RuntimeError(f"FinancePy gave no answer under {PYTHON}; see its message above")
    return np.array(json.loads(answer))


def _call(side: Callable[[float], Any]) -> Callable[..., Callable[[], Any]]:
    return lambda random: functools.partial(side, random.uniform(0.25, 0.35))


def _relative_difference(random: np.random.Generator) -> float:
    correlation = random.uniform(0.25, 0.35)
    return float(np.abs(ours(correlation) / by_financepy(correlation) - 1).max())


# The two differ in their conventions, not in their numerics: see docs/gaussian-copula.md.
_ROW = Workload("copula", _call(ours), 1, _call(by_financepy), _relative_difference, 0.02, 50, 200)
WORKLOADS = [_ROW] if PYTHON and SPREADS else []
SCALE_RUNS: dict[str, Callable[[], Any]] = {}
