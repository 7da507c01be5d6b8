import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import gpuloss as gl
from support.backends import assert_close, host
from support.market import FREE, MARKET, QUOTES, START, TERMS, TRANCHES, quoted_values, quotes_of

THREE = gl.MarkovModulated._example().replace(names=30)
TERM_STRUCTURE = [
    gl.Tranche(attach, detach, maturity=maturity)
    for maturity in (1, 3, 7)
    for attach, detach in ((0, 0.04), (0.04, 0.1), (0.1, 0.3))
]


def test_the_market_quotes_are_matched(backend):
    fit = gl.calibrate(START, QUOTES, free=FREE, **TERMS)
    np.testing.assert_allclose(quoted_values(fit.model), MARKET, rtol=1e-8)
    assert_close(fit.residuals, np.zeros(4), atol=1e-10)
    assert host(fit.converged)
    assert host(fit.matched)
    assert not host(fit.identified)
    assert "determine 4 of 5 directions" in fit.message
    assert fit.parameters["alpha"] == fit.model.alpha != START.alpha


@pytest.mark.parametrize("errors", ["relative", "absolute"])
def test_starts_ten_times_off_in_every_combination(errors):
    speed, alpha, gamma = np.transpose(list(itertools.product([0.1, 1, 10], repeat=3)))
    starts = START.replace(speed=0.1 * speed, alpha=2e-4 * alpha, gamma=1.5e-3 * gamma)
    fit = gl.calibrate(starts, QUOTES, free=FREE, errors=errors, **TERMS)
    np.testing.assert_allclose(np.transpose(quoted_values(fit.model)), [MARKET] * 27, rtol=1e-8)


@pytest.mark.parametrize("errors", ["relative", "absolute"])
def test_weighted_minimum_is_scipys(errors):
    weights = np.array([0.5, 4.0, 1.0, 0.0])
    quotes = [quote.replace(weight=w) for quote, w in zip(QUOTES, weights, strict=True)]
    fit = gl.calibrate(START, quotes, free=["alpha", "gamma"], errors=errors, **TERMS)

    def misses(x):
        model = START.replace(alpha=1e-4 * x[0], gamma=1e-3 * x[1])
        return np.subtract(quoted_values(model), MARKET)

    factor = np.sqrt(weights) / (MARKET if errors == "relative" else 1)
    best = optimize.least_squares(lambda x: factor * misses(x), [2, 1.5], gtol=None, ftol=1e-14)
    np.testing.assert_allclose([1e4 * fit.model.alpha, 1e3 * fit.model.gamma], best.x, rtol=1e-6)
    assert_close(fit.cost, 2 * best.cost, rtol=1e-7)
    assert_close(fit.residuals, misses(best.x), atol=1e-8)
    assert fit.converged
    assert fit.identified
    assert not fit.matched


@given(st.lists(st.floats(0.4, 2.5), min_size=3, max_size=3))
def test_known_parameters_are_recovered(factors):
    truth = np.multiply(factors, [0.1, 2e-4, 1.5e-3])
    market = quoted_values(START.replace(speed=truth[0], alpha=truth[1], gamma=truth[2]))
    fit = gl.calibrate(
        START, quotes_of(market), free=["speed", "alpha", "gamma"], starts=32, **TERMS
    )
    np.testing.assert_allclose(list(fit.parameters.values()), truth, rtol=1e-6)
    assert fit.identified


@pytest.mark.parametrize(
    ("changes", "free"),
    [
        ({"intensities": [0.004, 0.01, 0.2]}, "intensities"),
        ({"initial": [0.1, 0.3, 0.6]}, ["initial"]),
        ({"initial": [0.96, 0.04, 0]}, ["initial[0]"]),
        ({"recovery": 0.3, "intensities": [0.002, 0.012, 0.05]}, ["recovery", "intensities[2]"]),
        ({"generator": [[-0.6, 0.2, 0.4], [0.6, -0.9, 0.3], [0.1, 1.4, -1.5]]}, "generator[0, 2]"),
    ],
)
def test_vectors_and_entries_from_quotes_at_several_maturities(changes, free):
    truth = THREE.replace(**changes)
    quotes = quotes_of(quoted_values(truth, TERM_STRUCTURE), TERM_STRUCTURE)
    fit = gl.calibrate(THREE, quotes, free=free, starts=8, **TERMS)
    for name, value in changes.items():
        np.testing.assert_allclose(getattr(fit.model, name), value, atol=1e-6)
    assert fit.matched
    assert fit.identified


def test_a_whole_generator_keeps_its_zeros(backend):
    start = THREE.replace(names=6, generator=[[-0.2, 0.2, 0], [0, -1, 1], [0, 0, 0]])
    truth = start.replace(generator=[[-0.3, 0.3, 0], [0, -0.5, 0.5], [0, 0, 0]])
    book = [gl.Index(maturity=1), gl.Index(maturity=3)]
    fit = gl.calibrate(
        start, quotes_of(quoted_values(truth, book), book), free="generator", **TERMS
    )
    np.testing.assert_allclose(fit.model.generator, truth.generator, rtol=1e-6)


def test_transitions_with_no_dwell_law_keep_their_zeros():
    stay, layer = gl.Exponential(mean=1), gl.Tranche(0, 3)
    model = gl.SemiMarkovShocks._example().replace(dwell=[[None, stay, None], stay, stay])
    wanted = [[0, 1, 0], [0.3, 0, 0.7], [0, 1, 0]]
    spread = gl.price(model.replace(transitions=wanted), layer, maturity=2).spread[0]
    fit = gl.calibrate(model, gl.Quote(layer, spread=spread), free="transitions", maturity=2)
    assert_close(fit.model.transitions, wanted, rtol=1e-6)


def test_quote_sets_rates_and_starts_broadcast_and_equal_their_rows():
    scales, rates = np.array([[0.8], [1.0], [1.3]]), [0.0, 0.03]
    keywords = {"free": ["alpha", "gamma"], "maturity": 5, "starts": 2}
    fit = gl.calibrate(START, quotes_of([m * scales for m in MARKET]), rate=rates, **keywords)
    assert fit.model.batch_shape == fit.converged.shape == (3, 2)
    assert fit.residuals.shape == (3, 2, 4)
    alone = gl.calibrate(START, quotes_of(np.multiply(MARKET, 1.3)), rate=0.0, **keywords)
    assert fit.model.alpha[2, 0] == pytest.approx(alone.model.alpha, rel=1e-6)
    empty = gl.calibrate(START.replace(alpha=np.ones(0)), QUOTES, **keywords)
    assert empty.residuals.shape == (0, 4)


def test_fits_whose_jacobians_are_priced_in_several_chunks_are_the_same():
    quotes = quotes_of([np.linspace(0.95, 1, 7) * value for value in MARKET])
    whole = gl.calibrate(START, quotes, free=FREE, **TERMS)
    with gl.use_backend(threads=1, memory=2**18):
        cut = gl.calibrate(START, quotes, free=FREE, **TERMS)
    assert cut.matched.all()
    assert_close(cut.parameters["alpha"], whole.parameters["alpha"], rtol=1e-5)


def test_more_starts_escape_a_local_minimum():
    quotes = quotes_of(quoted_values(START.replace(alpha=5e-4)))
    keywords = {"free": ["speed", "alpha", "gamma"], **TERMS}
    assert "more starts may find a lower one" in gl.calibrate(START, quotes, **keywords).message
    fit = gl.calibrate(START, quotes, starts=16, seed=1, **keywords)
    assert fit.matched
    assert fit.model == gl.calibrate(START, quotes, starts=16, seed=1, **keywords).model


def test_a_parameter_stops_at_its_bound_and_leaves_zero():
    wide = [gl.Quote(gl.Index(), spread=0.05)]
    assert gl.calibrate(START, wide, free="recovery", maturity=5).model.recovery == 0
    assert gl.calibrate(START.replace(gamma=0), wide, free="gamma", maturity=5).matched


def test_a_rate_can_end_at_zero_and_rise_again_from_next_to_nothing(backend):
    keywords = {"free": ["alpha", "gamma"], **TERMS}
    small = START.replace(names=20)
    beyond = np.multiply(quoted_values(small.replace(gamma=0)), [1.2, 1, 1, 1])
    pinned = gl.calibrate(small.replace(gamma=1e-4), quotes_of(beyond), **keywords)
    assert pinned.model.gamma == 0
    assert host(pinned.identified)
    risen = gl.calibrate(small.replace(gamma=5e-14), quotes_of(quoted_values(small)), **keywords)
    assert risen.model.gamma == pytest.approx(small.gamma, rel=1e-6)


def test_no_fit_ends_where_raising_a_rate_would_help():
    book = [*TERM_STRUCTURE[3:6], gl.Index()]
    market = np.multiply(quoted_values(THREE, book), [1.3, 0.8, 1.1, 0.9])
    starts = THREE.intensities * 10 ** np.random.default_rng(0).uniform(-1, 1, (40, 3))
    model, quotes = THREE.replace(intensities=starts), quotes_of(market, book)
    fit = gl.calibrate(model, quotes, free="intensities", errors="absolute", **TERMS)
    raised = THREE.replace(intensities=fit.model.intensities + 1e-5 * np.eye(3)[:, None, :])
    costs = ((np.stack(quoted_values(raised, book), axis=-1) - market) ** 2).sum(axis=-1)
    assert np.all(costs > fit.cost)


def test_parameters_that_act_only_as_a_sum_are_not_identified():
    start = START.replace(beta=1.0, delta=1.0)
    fit = gl.calibrate(start, QUOTES, free=["alpha", "gamma"], **TERMS)
    assert "1 of 2 directions" in fit.message


def test_a_fit_that_does_not_converge_says_so():
    with pytest.warns(gl.AccuracyWarning, match="within max_iterations"):
        fit = gl.calibrate(START.replace(alpha=0.01), QUOTES, free=FREE, max_iterations=2, **TERMS)
    assert not fit.converged
    with pytest.warns(gl.AccuracyWarning, match="do not respond"):
        assert not gl.calibrate(START.replace(alpha=0), QUOTES, free="beta", **TERMS).converged


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"free": ["alpah"]}, "did you mean 'alpha'"),
        ({"free": ["names"]}, "unknown continuous parameter 'names'"),
        ({"free": ["alpha", "alpha"]}, "named twice"),
        ({"free": []}, "number of free = 0"),
        ({"free": ["initial"]}, "no value to start from"),
        ({"free": ["alpha[1]"]}, "cannot be moved"),
        ({"model": THREE, "free": ["generator[1,1]"]}, "follows from the others"),
        ({"errors": "squared"}, "unknown errors"),
        ({"starts": 0}, "starts = 0"),
        ({"quotes": TRANCHES}, "a Quote"),
        ({"quotes": [QUOTES[0].replace(upfront=0)]}, 'use errors = "absolute"'),
        ({"quotes": [QUOTES[0].replace(weight=0)]}, "nothing to fit"),
    ],
)
def test_bad_requests_are_named(keywords, message):
    with pytest.raises(gl.InputError, match=message):
        gl.calibrate(**{"model": START, "quotes": QUOTES, "free": FREE} | TERMS | keywords)


@pytest.mark.parametrize("market", [{}, {"spread": 0.01, "upfront": 0.1}, {"spread": 17.75}])
def test_a_quote_is_one_plausible_number(market):
    with pytest.raises(gl.InputError, match="spread"):
        gl.Quote(TRANCHES[1], **market)
