"""Credit models, one to a file."""

from gpuloss.models.base import Model
from gpuloss.models.compound import Compound
from gpuloss.models.credit_risk_plus import CreditRiskPlus
from gpuloss.models.ehrenfest import Ehrenfest
from gpuloss.models.gaussian_copula import GaussianCopula
from gpuloss.models.joint_jump import JointJump
from gpuloss.models.levy_frailty import LevyFrailty
from gpuloss.models.markov_modulated import MarkovModulated
from gpuloss.models.recovery import RecoveryProcess
from gpuloss.models.semi_markov import SemiMarkovShocks
from gpuloss.values import Value

__all__ = ["KINDS", "MODELS", "Model"]

MODELS: dict[str, type[Model]] = {
    "ehrenfest": Ehrenfest,
    "gaussian-copula": GaussianCopula,
    "joint-jump": JointJump,
    "levy-frailty": LevyFrailty,
    "markov-modulated": MarkovModulated,
    "semi-markov-shocks": SemiMarkovShocks,
}
"""Every model that has tranches, by its ``kind`` in job files and saved models."""

KINDS: dict[str, type[Value]] = {
    **MODELS,
    "compound": Compound,
    "credit-risk-plus": CreditRiskPlus,
    "recovery": RecoveryProcess,
}
"""Those, and the models that only give distributions."""
