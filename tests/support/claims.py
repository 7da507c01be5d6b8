"""Strategies for claim counts and severities, and the closed form of their simplest sum."""

import numpy as np
from hypothesis import strategies as st
from scipy import stats

import gpuloss as gl
from support.strategies import log_uniform


def fixed(amount):
    return gl.SeverityTable([amount], [1])


ONE = fixed(1)

_scales = log_uniform(1e-20, 1e20) | log_uniform(0.1, 10)
_plain = st.one_of(
    st.builds(gl.Exponential, mean=_scales),
    st.builds(gl.Gamma, shape=log_uniform(1e-2, 1e5), scale=_scales),
    st.builds(gl.Lognormal, mu=st.floats(-40, 40), sigma=log_uniform(1e-3, 10)),
    st.builds(gl.Weibull, shape=log_uniform(0.05, 100), scale=_scales),
    st.builds(gl.Lomax, shape=log_uniform(0.3, 1e6) | st.floats(0.3, 3), scale=_scales),
    st.builds(gl.Empirical, st.lists(st.integers(0, 50) | st.floats(1e-3, 50), min_size=1)),
)
severities = st.one_of(
    _plain,
    st.builds(gl.Layer, _plain, deductible=log_uniform(1e-2, 2), limit=st.none() | _scales),
    st.builds(lambda a, b, w: gl.Mixture([a, b], [w, 1 - w]), _plain, _plain, st.floats(0, 1)),
)


def counts(most):
    means = log_uniform(1e-3, most)
    plain = st.one_of(
        st.builds(gl.Poisson, mean=means),
        st.builds(gl.Binomial, trials=st.integers(1, int(most)), probability=st.floats(1e-3, 1)),
        st.builds(gl.NegativeBinomial, mean=means, size=log_uniform(1e-2, 1e9)),
        st.builds(gl.Geometric, mean=means),
    )
    return plain | st.builds(gl.ZeroModified, plain, zero=st.floats(0, 1))


def poisson_gamma_sf(x, mean, scale, shape=1.0):
    """Return P(sum > x) for a Poisson number of gamma claims."""
    n = np.arange(1, mean + 12 * np.sqrt(mean) + 30)
    return stats.gamma.sf(np.asarray(x)[..., None], n * shape, scale=scale) @ stats.poisson.pmf(
        n, mean
    )
