"""What each workload asks of a GPU. Nothing but the parameters' bytes may grow with the batch."""

import numpy as np
import pytest

import gpuloss as gl
from gpuloss.models import MODELS
from support.market import FREE, MARKET, START, TERMS, TRANCHES, quotes_of
from support.traffic import traffic


def priced(make):
    return lambda scale: gl.price(make(scale), TRANCHES, maturity=5)


def two_groups(scale):
    intensities = scale[:, None, None] * np.array([[0.01, 0.05], [0.02, 0.06]])
    chain = {"generator": [[-0.1, 0.1], [1, -1]], "initial": [1, 0]}
    return gl.MarkovModulated(names=(20, 20), intensities=intensities, **chain)


def compound(method):
    grid = {"step": 0.25, "points": 256, "method": method}
    return lambda s: gl.compound(gl.Poisson(mean=10 * s), gl.Lognormal(mu=0, sigma=s), **grid)


def recovery(scale):
    return gl.RecoveryProcess(
        debt=10, rate=0.05, intensity=5 * scale, payment=gl.Exponential(mean=2)
    )


def loan_book(scale):
    chances = scale[:, None] * np.full(20, 0.02)
    book = gl.CreditRiskPlus(
        exposures=np.arange(1, 21), default_probabilities=chances, variances=0.5
    )
    return book.loss()


WORKLOADS = {kind: priced(model._example) for kind, model in MODELS.items()} | {
    "stiff": priced(lambda scale: START.replace(beta=5 * scale)),
    "two-groups": priced(two_groups),
    "calibration": lambda s: gl.calibrate(
        START, quotes_of([s * m for m in MARKET]), free=FREE, **TERMS
    ),
    "fft": compound("fft"),
    "panjer": compound("panjer"),
    "recovery": lambda scale: recovery(scale).recovery_rate(1.0).mean(),
    "thinning": lambda scale: recovery(scale).simulate(1.0, paths=500, seed=0),
    "credit-risk-plus": loan_book,
}

# For one chunk: operations, waits, and the bytes up and down for each row.
COUNTS = {
    "ehrenfest": (60, 4, 8, 8),
    "gaussian-copula": (85, 4, 200, 0),
    "joint-jump": (85, 5, 72, 56),
    "levy-frailty": (365, 5, 8, 0),
    "markov-modulated": (49, 4, 24, 8),
    "semi-markov-shocks": (142, 5, 40, 16),
    "stiff": (64, 5, 8, 16),
    "two-groups": (60, 5, 40, 8),
    "calibration": (1704, 39, 1328, 408),
    "fft": (157, 4, 34, 8),
    "panjer": (45, 3, 16, 0),
    "recovery": (1420, 22, 288, 88),
    "thinning": (32, 1, 16, 0),
    "credit-risk-plus": (406, 12, 352, 208),
}


def measured(name):
    with traffic() as few:
        WORKLOADS[name](np.linspace(0.95, 1, 4))
    with traffic() as many:
        WORKLOADS[name](np.linspace(0.95, 1, 20))
    for count in "operations", "uploads", "waits":
        assert many[count] == few[count], count
    each = [(many[way] - few[way]) // 16 for way in ("bytes up", "bytes down")]
    return many["operations"], many["waits"], *each


@pytest.mark.parametrize("name", WORKLOADS)
def test_traffic_does_not_grow_with_the_batch_and_stays_near_its_count(name):
    found = measured(name)
    assert found[0] > 0
    assert np.all(np.less_equal(found, 1.1 * np.array(COUNTS[name]))), found
