"""Models that take another method than their kind's specimen, each with a route of its own."""

import numpy as np
from scipy import optimize, stats

import gpuloss as gl
from gpuloss.models.specimens import SPECIMENS
from support import group_chains, routes


class Independent(gl.CustomPool):
    """A model written outside the package, with nothing but public names."""

    hazard: float = gl.parameter(0, 5, logarithmic=True, typical=0.01)
    leak: float = gl.parameter(0, 1, default=0.0)

    def probabilities(self, times, counts, xp):
        chance = -xp.expm1(-self.hazard * times)
        ratios = xp.where(counts > 0, (self.names + 1 - counts) / xp.maximum(counts, 1.0), 1.0)
        law = xp.cumulative_prod(ratios, axis=2) * chance**counts
        return law * (1 - chance) ** (self.names - counts) * (1 - self.leak)


def custom(scale=1.0):
    return Independent(names=12, hazard=np.multiply(scale, 0.02))


def binomial(model, time, x):
    law = stats.binom.pmf(np.arange(model.names + 1), model.names, -np.expm1(-model.hazard * time))
    return routes.of_counts(law, model, x)


def groups(scale=1.0):
    return gl.MarkovModulated(
        names=(4, 3),
        generator=[[-0.2, 0.2], [0.9, -0.9]],
        intensities=np.multiply.outer(scale, [[0.002, 0.01], [0.01, 0.08]]),
        initial=[1, 0],
        recovery=[0.4, 0.25],
    )


def group_chain(model, time, x):
    law = group_chains.modulated(model, [time])[0].sum(axis=0)
    losses = np.tensordot(1 - model.recovery, np.indices(law.shape), 1) / model.size
    return np.array([law[losses > point].sum() for point in x])


def stiff(scale=1.0):
    generator, rates = [[-0.2, 0.2], [900, -900]], np.multiply.outer(scale, [0.01, 20])
    return gl.MarkovModulated(names=6, generator=generator, intensities=rates, initial=[1, 0])


def three_classes(scale=1.0):
    hazards = np.multiply(scale, 0.004), 0.006, 0.01
    return gl.LevyFrailty(names=(2, 3, 2), hazards=hazards, eta=1.2, beta=1.0)


def large_portfolio(scale=1.0):
    clock = {"subordinator": "gamma", "eta": 1.2, "beta": 1.0, "method": "large-portfolio"}
    return gl.LevyFrailty(names=50, hazards=(np.multiply(scale, 0.02),), **clock)


def gamma_clock(model, time, x):
    hazard, drift = model.hazards[0].level * time, 1 - model.beta * np.log1p(1 / model.eta)
    needed = -np.log1p(-np.asarray(x) / (1 - model.recovery)) - drift * hazard
    return stats.gamma.sf(needed, model.beta * hazard, scale=1 / model.eta)


def factor_root(model, time, x):
    thresholds, rho = stats.norm.ppf(-np.expm1(-model.hazards.rates * time)), model.correlation

    def excess(z, point):
        chances = stats.norm.cdf((thresholds - np.sqrt(rho) * z) / np.sqrt(1 - rho))
        return np.mean((1 - model.recovery) * chances) - point

    return stats.norm.cdf([optimize.brentq(excess, -30, 30, (p,)) if p else np.inf for p in x])


def changed(kind, **keywords):
    return lambda scale=1.0: SPECIMENS[kind](scale).replace(**keywords)


VARIANTS = {
    "custom": (custom, binomial),
    "groups": (groups, group_chain),
    "stiff": (stiff, routes.regimes),
    "recursion": (changed("joint-jump", names=5, rho=1, method="recursion"), routes.joint_jump),
    "three-classes": (three_classes, routes.levy_frailty),
    "large-portfolio": (large_portfolio, gamma_clock),
    "large-pool": (changed("gaussian-copula", method="large-pool"), factor_root),
    "panjer": (changed("compound", method="panjer", step=2.0**-8, points=512), routes.compound),
}
