"""Small batched calls of every kind. Each takes a `scale` for each row, and returns one result."""

import functools

import numpy as np

import gpuloss as gl
from gpuloss.jobs.quantities import checked_quantity, distribution_of
from gpuloss.models import KINDS, MODELS
from gpuloss.models.specimens import SPECIMENS
from support.market import FREE, MARKET, START, TERMS, TRANCHES, quoted_values, quotes_of

LEVY, SHOCKS = SPECIMENS["levy-frailty"], SPECIMENS["semi-markov-shocks"]
FITTED = {
    "ehrenfest": "alpha",
    "gaussian-copula": "correlation",
    "joint-jump": "base",
    "levy-frailty": "beta",
    "markov-modulated": "intensities[0]",
    "semi-markov-shocks": "intensities[1]",
}


def priced(make, maturity=5):
    return lambda scale: gl.price(make(scale), TRANCHES, maturity=maturity).protection_leg


def queried(kind, scale):
    model = SPECIMENS[kind](scale)
    law = distribution_of(model, checked_quantity("quantity", model, None), 2.0)
    law.cdf([0.01, 0.1]), law.stop_loss(0.1), law.std(), law.quantile(0.9)
    return law.expected_shortfall(0.99)


@functools.cache
def quote_of(kind):
    with gl.use_backend("numpy"):
        return quotes_of(
            quoted_values(SPECIMENS[kind](1.01), TRANCHES[:1], maturity=1), TRANCHES[:1]
        )


def fitted(kind, scale):
    terms = TERMS | {"maturity": 1}
    return gl.calibrate(
        SPECIMENS[kind](scale), quote_of(kind), free=FITTED[kind], **terms
    ).residuals


def market_fits(scale):
    return gl.calibrate(START, quotes_of([scale * m for m in MARKET]), free=FREE, **TERMS).cost


def two_groups(scale):
    intensities = scale[:, None, None] * np.array([[0.01, 0.05], [0.02, 0.06]])
    chain = {"generator": [[-0.1, 0.1], [1, -1]], "initial": [1, 0]}
    model = gl.MarkovModulated(names=(20, 20), intensities=intensities, **chain)
    return model.defaults_by_group([1, 5]).joint


def compound(method, scale):
    laws = gl.Poisson(mean=10 * scale), gl.Lognormal(mu=0, sigma=scale)
    return gl.compound(*laws, step=0.25, points=256, method=method).probabilities


def thinned(intensity):
    payment = gl.Exponential(mean=2)
    process = gl.RecoveryProcess(debt=10, rate=0.05, intensity=intensity, payment=payment)
    return process.simulate(1.0, paths=500, seed=0).mean


def inverted(transform, scale):
    """The rows are the points here."""
    return gl.invert_laplace(transform, np.linspace(0.5, 10, scale.size))


def three_classes(scale):
    return LEVY().replace(names=(9, 12, 7), hazards=(0.04 * scale, 0.06, 0.01), loadings=1)


SPEED_TABLE = {
    "ehrenfest-batch": priced(SPECIMENS["ehrenfest"]),
    "ehrenfest-single": priced(lambda scale: START),
    "ehrenfest-calibration": market_fits,
    "compound-fft": lambda scale: compound("fft", 1.0),
    "compound-batch": functools.partial(compound, "fft"),
    "compound-panjer": functools.partial(compound, "panjer"),
    "thinning-constant": lambda scale: thinned(5 * scale),
    "thinning-decay": lambda scale: thinned(gl.ExponentialDecay(level=5 * scale, decay=1)),
    "laplace-smooth": functools.partial(inverted, lambda s: 1 / ((s + 0.4) ** 2 + 1)),
    "laplace-singular": functools.partial(inverted, lambda s: (1 + s) ** -1.5 / s),
    "semi-markov": priced(SHOCKS),
    "levy-frailty": lambda scale: LEVY(scale).defaults([1, 5]).probabilities,
    "two-groups": two_groups,
    "copula": priced(SPECIMENS["gaussian-copula"]),
}
"""By the names of their rows in the benchmarks."""

WORKLOADS = {
    **SPEED_TABLE,
    **{
        f"price {kind}": priced(SPECIMENS[kind])
        for kind in MODELS
        if kind not in ("ehrenfest", "gaussian-copula", "semi-markov-shocks")
    },
    **{f"queries {kind}": functools.partial(queried, kind) for kind in KINDS},
    **{f"calibrate {kind}": functools.partial(fitted, kind) for kind in MODELS},
    "stiff chain": priced(lambda scale: START.replace(beta=5 * scale), maturity=1),
    "stiff joint jumps": priced(
        lambda s: gl.JointJump(names=8, up=1e6 * s, down=1e6, base=0.01, jump=0.06, rho=0.5),
        maturity=1,
    ),
    "sensitivities": lambda s: (
        gl.sensitivities(START.replace(speed=s), TRANCHES, maturity=1).upfront
    ),
    "name risk": lambda s: (
        gl.name_risk(SPECIMENS["gaussian-copula"](s), TRANCHES, maturity=0.5).jump_to_default
    ),
    "three classes": priced(three_classes, maturity=1),
    "large portfolio": priced(lambda s: LEVY(s).replace(method="large-portfolio"), maturity=0.5),
    "systemic risk": lambda scale: LEVY(scale).systemic_risk(5).joint_distress,
    "default times": lambda scale: LEVY(scale).default_times(20, paths=10),
    "refined shocks": lambda s: (
        SHOCKS().replace(severity=gl.Gamma(shape=1.5, scale=s)).loss(1).sf(1)
    ),
    "simulated shocks": lambda scale: SHOCKS(scale).simulate(2, paths=100).mean,
    "contributions": lambda s: SPECIMENS["credit-risk-plus"](s).contributions(0.99).std,
    "survival counts": lambda s: gl.counts_from_survival(np.exp(-np.outer(s, range(7))), 6).joint,
}
