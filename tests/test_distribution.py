import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpuloss as gl
from gpuloss.distribution import lattice
from gpuloss_backends.backend import Backend
from support.backends import assert_close

POOL = gl.MarkovModulated(names=80, generator=[[0]], intensities=[0.03], initial=[1])
BINOMIAL = stats.binom(80, -np.expm1(-0.03 * np.array([[1.0], [5.0]])))


def test_queries_match_the_binomial_law(backend):
    law = POOL.defaults([1, 5])
    x, p = np.array([-np.inf, -1, 0, 2.5, 3, 80, 1e9, np.inf]), [0.001, 0.3, 0.5, 0.9, 0.9999]
    assert_close(law.support, np.arange(81.0))
    assert_close(law.cdf(x), BINOMIAL.cdf(x), atol=1e-10)
    assert_close(law.sf(x), BINOMIAL.sf(x), atol=1e-10)
    assert_close(law.quantile(p), BINOMIAL.ppf(p))
    assert_close(law.mean(), BINOMIAL.mean()[:, 0], rtol=1e-10)
    assert_close(law.std(), BINOMIAL.std()[:, 0], rtol=1e-9)


def test_a_tranche_point_that_is_a_whole_number_of_losses_counts_as_on_it():
    assert POOL.loss(5).cdf(0.03) == POOL.defaults(5).cdf(4)
    assert POOL.loss(5).cdf(0.03 - 1e-9) == POOL.defaults(5).cdf(3)


def test_a_thin_tail_keeps_its_digits():
    probabilities = np.array([1.0, 1e-30, 1e-60])
    law = lattice(Backend(), probabilities, np.array(1.0), np.array(0.0))
    assert_close(law.sf([0, 1, 2]), [1e-30, 1e-60, 0], rtol=1e-15)


def test_shapes_are_batch_then_times_then_query(backend):
    law = POOL.replace(recovery=[0.2, 1.0]).loss(np.ones((3, 1)))
    assert law.shape == law.mean().shape == (2, 3, 1)
    assert law.support.shape == law.probabilities.shape == (2, 3, 1, 81)
    assert law.expected_shortfall(np.full((4, 5), 0.9)).shape == (2, 3, 1, 4, 5)
    assert law.cdf([]).shape == (2, 3, 1, 0)
    assert_close(law.cdf(0)[1, :, 0], np.ones(3), atol=1e-10)


@given(
    st.lists(st.integers(0, 9), min_size=1, max_size=12).filter(any),
    st.sampled_from([0.0, 0.25, 1.0, 3e6]),
    st.floats(0.001, 0.999),
    st.floats(-2, 14),
)
def test_risk_figures_match_a_sorted_sample(counts, step, p, position):
    sample = np.repeat(step * np.arange(len(counts)), counts)
    law = lattice(Backend(), np.array(counts) / sum(counts), np.array(step), np.array(0.0))
    x, close = position * step, {"atol": 1e-11 * (1 + step)}
    assert_close(law.stop_loss(x), np.maximum(sample - x, 0).mean(), **close)
    worst = np.clip(np.arange(1, sample.size + 1) / sample.size - p, 0, 1 / sample.size)
    assert_close(law.expected_shortfall(p), worst @ sample / (1 - p), **close)
    lowest, highest = np.quantile(sample, [p - 1e-12, p + 1e-12], method="inverted_cdf")
    assert lowest <= law.quantile(p) <= highest
    assert_close(law.quantile([0, 1]), sample[[0, -1]])


def test_a_quantile_finer_than_the_error_is_a_warning():
    with pytest.warns(gl.AccuracyWarning, match="too thin"):
        POOL.loss(5).quantile(1 - 1e-12)


@pytest.mark.parametrize(
    ("query", "argument"), [("quantile", 99), ("expected_shortfall", 1), ("cdf", np.nan)]
)
def test_bad_queries_are_refused(query, argument):
    with pytest.raises(gl.InputError, match="is not allowed"):
        getattr(POOL.loss(1), query)(argument)


def test_a_distribution_survives_pickling_and_its_block(backend):
    law = POOL.loss(1)
    with gl.use_backend("numpy"):
        mean, copy = law.mean(), pickle.loads(pickle.dumps(POOL.loss(1)))
    assert_close(mean, copy.mean(), atol=1e-14)
