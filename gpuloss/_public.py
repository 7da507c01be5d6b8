"""The public names, which the package imports at the first use of any."""

from gpuloss._version import __version__
from gpuloss.bounded_distribution import BoundedDistribution
from gpuloss.calibration.bespoke import BaseCorrelationCurve, price_bespoke
from gpuloss.calibration.calibrate import calibrate
from gpuloss.calibration.fit import Fit
from gpuloss.calibration.hazards import bootstrap_hazards, fit_hazard
from gpuloss.calibration.implied_correlation import (
    BaseCorrelations,
    ImpliedCorrelations,
    base_correlation,
    compound_correlation,
)
from gpuloss.calibration.name_risk import NameRisk, name_risk
from gpuloss.calibration.quotes import Quote
from gpuloss.calibration.sensitivities import Sensitivities, sensitivities
from gpuloss.distribution import (
    DiscreteDistribution,
    Distribution,
    GroupCounts,
    LatticeDistribution,
)
from gpuloss.jobs.sweep.outcome import Sweep
from gpuloss.jobs.sweep.run import sweep
from gpuloss.laws.combined import Layer, Mixture
from gpuloss.laws.continuous import Exponential, Gamma, Lognormal, Lomax, Weibull
from gpuloss.laws.counts import (
    Binomial,
    CountTable,
    Geometric,
    NegativeBinomial,
    Poisson,
    ZeroModified,
)
from gpuloss.laws.discount import DiscountCurve
from gpuloss.laws.discrete import Empirical, SeverityTable
from gpuloss.laws.dwell import Erlang, Hyperexponential, Hypoexponential
from gpuloss.laws.intensity import ExponentialDecay, PiecewiseConstant, PiecewiseLinear
from gpuloss.models.base import Model
from gpuloss.models.compound import Compound, CompoundDistribution, compound
from gpuloss.models.credit_risk_plus import CreditRiskPlus
from gpuloss.models.custom import CustomPool, parameter
from gpuloss.models.ehrenfest import Ehrenfest
from gpuloss.models.gaussian_copula import GaussianCopula
from gpuloss.models.joint_jump import JointJump
from gpuloss.models.levy.risk import SystemicRisk
from gpuloss.models.levy_frailty import LevyFrailty
from gpuloss.models.loans.contributions import Contributions
from gpuloss.models.loans.law import LoanBookDistribution
from gpuloss.models.markov_modulated import MarkovModulated
from gpuloss.models.recovery import RecoveryProcess
from gpuloss.models.semi_markov import SemiMarkovShocks
from gpuloss.models.shocks.law import ShockDistribution
from gpuloss.models.simulation import MarkedPoisson
from gpuloss.models.storage import load_model, save_model
from gpuloss.models.survival_counts import counts_from_survival
from gpuloss.numerics import laguerre
from gpuloss.numerics.laguerre import invert_laplace
from gpuloss.pricing.cds import CdsPrices, price_cds
from gpuloss.pricing.instruments import Basket, Index, Tranche
from gpuloss.pricing.prices import Prices, price
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import AccuracyError, AccuracyWarning, BackendError, InputError
from gpuloss_backends.selector import use_backend

__all__ = [
    "AccuracyError",
    "AccuracyWarning",
    "BackendError",
    "BaseCorrelationCurve",
    "BaseCorrelations",
    "Basket",
    "Binomial",
    "BoundedDistribution",
    "CdsPrices",
    "Compound",
    "CompoundDistribution",
    "Contributions",
    "CountTable",
    "CreditRiskPlus",
    "CustomPool",
    "DiscountCurve",
    "DiscreteDistribution",
    "Distribution",
    "Ehrenfest",
    "Empirical",
    "Erlang",
    "Exponential",
    "ExponentialDecay",
    "Fit",
    "Gamma",
    "GaussianCopula",
    "Geometric",
    "GroupCounts",
    "Hyperexponential",
    "Hypoexponential",
    "ImpliedCorrelations",
    "Index",
    "InputError",
    "JointJump",
    "LatticeDistribution",
    "Layer",
    "LevyFrailty",
    "LoanBookDistribution",
    "Lognormal",
    "Lomax",
    "MarkedPoisson",
    "MarkovModulated",
    "Mixture",
    "Model",
    "NameRisk",
    "NegativeBinomial",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Poisson",
    "Prices",
    "Quote",
    "RecoveryProcess",
    "SemiMarkovShocks",
    "Sensitivities",
    "SeverityTable",
    "ShockDistribution",
    "Sweep",
    "SystemicRisk",
    "Tranche",
    "Weibull",
    "ZeroModified",
    "__version__",
    "base_correlation",
    "bootstrap_hazards",
    "calibrate",
    "compound",
    "compound_correlation",
    "counts_from_survival",
    "fit_hazard",
    "invert_laplace",
    "laguerre",
    "load_model",
    "name_risk",
    "parameter",
    "price",
    "price_bespoke",
    "price_cds",
    "save_model",
    "sensitivities",
    "sweep",
    "to_numpy",
    "use_backend",
]
