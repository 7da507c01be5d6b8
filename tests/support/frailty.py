"""The Lévy-frailty model straight from its definition, and random models."""

import functools

import mpmath
import numpy as np
from hypothesis import strategies as st

import gpuloss as gl
from support.strategies import log_uniform

EXPONENTS = {
    "inverse-gaussian": lambda theta, eta: mpmath.sqrt(2 * theta + eta * eta) - eta,
    "gamma": lambda theta, eta: mpmath.log(1 + theta / eta),
    "compound-poisson": lambda theta, eta: theta / (theta + eta),
}
PAPER = {"names": (25, 100), "hazards": (0.004, 0.006), "loadings": (1, 0.8), "eta": 1.2, "beta": 1}


def survival(model, classes, times):
    """Return f(*counts): that `counts[i]` names of `classes[i]` outlive `times[i]`, by (2)."""
    with gl.use_backend("numpy"):
        clocks = [float(model.hazards[j].integral(t)) for j, t in zip(classes, times, strict=True)]
    loadings = [mpmath.mpf(float(model.loadings[j])) for j in classes]

    @functools.cache
    def rate(theta, digits):
        return model.beta * EXPONENTS[model.subordinator](theta, mpmath.mpf(model.eta))

    def function(*counts):
        total, theta, digits = mpmath.mpf(0), mpmath.mpf(0), mpmath.mp.dps
        for i in np.argsort(clocks)[::-1]:
            before, theta = theta, theta + counts[i] * loadings[i]
            own = counts[i] * (1 - rate(loadings[i], digits))
            total += clocks[i] * (rate(theta, digits) - rate(before, digits) + own)
        return mpmath.exp(-total)

    return function


def closed_formula(model, time):
    classes = range(len(model.names))
    with gl.use_backend("numpy"):
        function = survival(model, classes, [time] * len(classes))
        return gl.counts_from_survival(function, model.names, tolerance=1e-14).probabilities


def constrained(share, **keywords):
    """Return the model whose beta is a share of the highest."""
    model = gl.LevyFrailty(beta=0, **keywords)
    return model.replace(beta=share * min(model.highest_beta, 1e6))


@st.composite
def models(draw, subordinator, classes=4, states=300):
    count = draw(st.integers(1, classes))

    def each(strategy):
        return tuple(draw(strategy) for _ in range(count))

    rate = st.sampled_from([0.0, 0.02]) | log_uniform(1e-5, 3) | st.floats(0.001, 0.1)
    curve = st.builds(gl.PiecewiseConstant, times=st.just([2, 5]), rates=st.tuples(rate, rate))
    return constrained(
        draw(st.sampled_from([0.0, 1.0]) | st.floats(0.01, 1)),
        names=each(st.integers(1, min(60, int(states ** (1 / count))))),
        hazards=each(rate | curve),
        loadings=each(st.floats(0.3, 1.5) | st.sampled_from([0, 1]) | log_uniform(0.01, 10)),
        subordinator=subordinator,
        eta=draw(st.floats(0.2, 20) | log_uniform(1e-6, 1e6)),
    )
