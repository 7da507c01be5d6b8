"""For the specimen of each kind of model, P(X > x) at a time, by a route of its own."""

import numpy as np
from scipy import integrate, stats

from support import claims, frailty, group_chains, oracles, phase_type


def of_counts(law, model, x):
    losses = (1 - np.ravel(model.recovery)[0]) * np.arange(law.size) / (law.size - 1)
    return (losses > np.asarray(x)[:, None]) @ law


def regimes(model, time, x):
    return of_counts(oracles.joint_law(model, [time])[0].sum(axis=0), model, x)


def joint_jump(model, time, x):
    return of_counts(group_chains.total(group_chains.joint_jump(model, [time])[0]), model, x)


def levy_frailty(model, time, x):
    return of_counts(frailty.closed_formula(model, time), model, x)


def copula(model, time, x):
    thresholds = stats.norm.ppf(-np.expm1(-model.hazards.rates * time))

    def given(z):
        law, rho = np.ones(1), model.correlation
        for p in stats.norm.cdf((thresholds - np.sqrt(rho) * z) / np.sqrt(1 - rho)):
            law = np.convolve(law, [1 - p, p])
        return law * stats.norm.pdf(z)

    return of_counts(integrate.quad_vec(given, -9, 9, epsabs=1e-12)[0], model, x)


def shocks(model, time, x):
    chain = model.transitions, model.dwell, model.intensities, model.initial
    return phase_type.gamma_mixture(phase_type.count_law(*chain, [time]), x)[0][0]


def convolved(counts, claim, step, x):
    law, power = np.zeros(claim.size), np.eye(1, claim.size)[0]
    for chance in counts:
        law, power = law + chance * power, np.convolve(power, claim)[: claim.size]
    return 1 - (step * np.arange(claim.size) <= np.asarray(x)[:, None]) @ law


def compound(model, time, x):
    edges = model.step * (np.arange(513) - 0.5)
    claim = np.diff(stats.gamma.cdf(edges, model.severity.shape, scale=model.severity.scale))
    return convolved(stats.poisson.pmf(np.arange(40), model.count.mean), claim, model.step, x)


def recovery(model, time, x):
    paid = model.debt * np.asarray(x)
    return claims.poisson_gamma_sf(paid, float(model.intensity) * time, model.payment.mean)


def loan_book(model, time, x):
    mean, shape = model.default_probabilities.sum(), 1 / np.ravel(model.variances)[0]
    claim = np.bincount(np.rint(128 * model.exposures).astype(int), model.default_probabilities, 64)
    counts = stats.nbinom.pmf(np.arange(64), shape, shape / (shape + mean))
    return convolved(counts, claim / mean, 1 / 128, x)


ROUTES = {
    "ehrenfest": regimes,
    "markov-modulated": regimes,
    "joint-jump": joint_jump,
    "levy-frailty": levy_frailty,
    "gaussian-copula": copula,
    "semi-markov-shocks": shocks,
    "compound": compound,
    "recovery": recovery,
    "credit-risk-plus": loan_book,
}
