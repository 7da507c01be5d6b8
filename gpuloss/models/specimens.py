"""A realistic model of each kind, for the doctor and the conformance tests."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuloss.laws.continuous import Exponential, Gamma
from gpuloss.laws.counts import Poisson
from gpuloss.models import MODELS
from gpuloss.models.compound import Compound
from gpuloss.models.credit_risk_plus import CreditRiskPlus
from gpuloss.models.recovery import RecoveryProcess
from gpuloss.values import Value


def _compound(scale: Any = 1.0) -> Value:
    count = Poisson(mean=np.multiply(scale, 3.0))
    return Compound(count=count, severity=Gamma(shape=2, scale=0.01), step=2.0**-10, points=2048)


def _recovery(scale: Any = 1.0) -> Value:
    return RecoveryProcess(debt=10, intensity=np.multiply(scale, 2.0), payment=Exponential(mean=2))


def _loan_book(scale: Any = 1.0) -> Value:
    chances = np.multiply.outer(scale, np.linspace(0.05, 0.01, 20))
    exposures = np.arange(1, 21) / 128
    return CreditRiskPlus(exposures=exposures, default_probabilities=chances, variances=0.5)


SPECIMENS: dict[str, Callable[..., Value]] = {
    **{kind: model._example for kind, model in MODELS.items()},
    "compound": _compound,
    "recovery": _recovery,
    "credit-risk-plus": _loan_book,
}
"""By kind, a function of a `scale` on the default rates, whose shape is that of the batch."""
