"""Hypothesis strategies over the declared domains."""

import math

import numpy as np
from hypothesis import strategies as st

import gpuloss as gl


def log_uniform(low, high):
    return st.floats(math.log(low), math.log(high)).map(lambda x: min(high, math.exp(x)))


def numbers_in(domain):
    low, high = domain.bounds()
    if not domain.logarithmic:
        return st.floats(low, high) | st.floats(low, min(high, low + 30 * domain.typical))
    return st.just(low) | log_uniform(max(low, 1e-9), high) | log_uniform(1e-4, 1.0)


@st.composite
def markov_models(draw, names=8, regimes=4, fastest=1e6):
    size = draw(st.integers(1, regimes))
    rate = st.just(0.0) | log_uniform(1e-4, fastest) | log_uniform(1e-2, 1.0)
    rates = np.array(draw(st.lists(rate, min_size=size * (size + 1), max_size=size * (size + 1))))
    weights = np.array(draw(st.lists(st.integers(0, 5), min_size=size, max_size=size).filter(any)))
    return gl.MarkovModulated(
        names=draw(st.integers(1, names)),
        generator=as_generator(rates[size:].reshape(size, size)),
        intensities=rates[:size],
        initial=weights / weights.sum(),
        recovery=draw(st.floats(0, 1)),
    )


def as_generator(rates):
    rates = rates * (1 - np.eye(rates.shape[-1]))
    return rates - np.eye(rates.shape[-1]) * rates.sum(axis=-1, keepdims=True)


times = st.just(0.0) | log_uniform(1e-6, 30) | st.floats(0.25, 30)
