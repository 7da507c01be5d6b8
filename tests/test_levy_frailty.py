import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import gpuloss as gl
from support import frailty
from support.backends import assert_close, host
from support.frailty import EXPONENTS, PAPER, closed_formula, constrained

each_subordinator = pytest.mark.parametrize("subordinator", EXPONENTS)

COUNTS = [0, 1, 2, 5, 20, 60, 125]
# Inclusion-exclusion in 165-digit arithmetic, at five years.
REFERENCE = {
    "inverse-gaussian": [
        0.146045364284,
        0.257421046739,
        0.232740988351,
        0.0378826591546,
        0.00141462026857,
        0.00018181502598,
        1.01594758506e-05,
    ],
    "gamma": [
        0.165918062006,
        0.283092599987,
        0.242013817535,
        0.025808638136,
        0.00135930299756,
        0.000271540270349,
        3.70408960316e-06,
    ],
    "compound-poisson": [
        0.122168565829,
        0.255441838453,
        0.264898440037,
        0.0377410920064,
        0.000342169801816,
        0.000268654074403,
        2.51193865808e-05,
    ],
}
CROSSING = gl.PiecewiseConstant(times=[2, 5], rates=[0.01, 0.2])


@each_subordinator
def test_reference_values(backend, subordinator):
    law = gl.LevyFrailty(**PAPER, subordinator=subordinator).defaults(5)
    np.testing.assert_allclose(host(law.probabilities)[COUNTS], REFERENCE[subordinator], 0, 2e-12)


@each_subordinator
@given(data=st.data(), time=st.floats(0.25, 30))
def test_any_model_agrees_with_the_closed_formula(subordinator, data, time):
    model = data.draw(frailty.models(subordinator))
    law = model.defaults(time)
    misses = law.probabilities - closed_formula(model, time)
    assert max(np.abs(misses).max(), np.abs(misses.cumsum()).max()) <= law.error <= 1e-10


@each_subordinator
@pytest.mark.parametrize("eta", [0.7, 3e3])
def test_curves_that_cross_and_coincide_in_a_batch(backend, subordinator, eta):
    keywords = {"names": (7, 2, 9), "subordinator": subordinator, "eta": eta}
    rows = [
        constrained(0.9, hazards=(0.05, CROSSING, rate), loadings=loadings, **keywords)
        for rate, loadings in [(0.05, (1, 0.5, 0.8)), (0.01, (0.1, 0, 2))]
    ]
    batch = rows[0].replace(
        hazards=(0.05, CROSSING, [0.05, 0.01]),
        loadings=[row.loadings for row in rows],
        beta=[row.beta for row in rows],
    )
    expected = [[closed_formula(row, time) for time in (0, 1, 10)] for row in rows]
    assert_close(batch.defaults([0, 1, 10]).probabilities, expected, atol=1e-11)


def on_the_grid(model):
    """Add two names that cannot default: three classes or more take the other method."""
    return model.replace(
        names=(*model.names, 1, 1), hazards=(*model.hazards, 0, 0), loadings=(*model.loadings, 0, 0)
    )


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-12])
def test_the_tolerance_is_met(tolerance):
    model = gl.LevyFrailty(**PAPER | {"names": (6, 30), "hazards": (0.1, 0.2)}, tolerance=tolerance)
    expected = closed_formula(model, 5)
    for law in model.defaults(5), on_the_grid(model).defaults(5):
        assert np.abs(law.probabilities[:37] - expected).max() <= law.error <= tolerance


@each_subordinator
@pytest.mark.parametrize("names", [(300,), (1, 124)])
def test_the_two_methods_agree_from_broad_to_sharp_laws(subordinator, names):
    keywords = {"hazards": (0.1, 0.07)[: len(names)], "subordinator": subordinator}
    times = np.geomspace(0.25, 30, 6)
    for eta in np.geomspace(0.01, 1e5, 8):
        model = constrained(1, names=names, eta=eta, **keywords)
        coarse, fine = (
            on_the_grid(model).replace(tolerance=1e-7).defaults(times),
            model.defaults(times),
        )
        misses = (coarse.probabilities[:, :-2] - fine.probabilities).cumsum(axis=1)
        assert np.all(np.abs(misses).max(axis=1) <= coarse.error)


@pytest.mark.parametrize("names", [(2100,), (3, 2100), (700, 500)])
def test_wide_classes_have_the_right_moments(names):
    hazards = np.array([0.05, 0.02])[: len(names)]
    model = gl.LevyFrailty(names=names, hazards=tuple(hazards), eta=1.2, beta=1)
    assert_moments(model, hazards)


def test_a_tranche_needs_only_the_counts_below_its_top(backend):
    model = gl.LevyFrailty(**PAPER | {"names": (5, 60), "hazards": (CROSSING, 0.03)})
    whole = host(model.loss([1, 2, 3, 4]).stop_loss([0.05, 0.12]))
    found = gl.price(model, gl.Tranche(0.05, 0.12), maturity=4, frequency=1).expected_loss
    assert_close(found, [whole @ [1, -1] / 0.07], atol=1e-12)


@pytest.mark.parametrize("defaults", [(5, 7), (5, 2), (1, 7)])
def test_a_class_may_have_no_survivor(backend, defaults):
    model = constrained(0.8, names=(5, 7), hazards=0.05, loadings=(1, 0.5), eta=1.5)
    law = model.defaults_given(4, seen_at=1, defaults=defaults)
    assert_close(law.mean(), 12 - (12 - sum(defaults)) * np.exp(-0.15), rtol=1e-13)


def test_a_loading_that_is_all_but_zero():
    model = gl.LevyFrailty(**PAPER | {"names": (5, 6), "loadings": (1, 1e-12)})
    assert_close(model.defaults(20).probabilities, closed_formula(model, 20), atol=1e-11)


def test_no_shocks_leave_independent_names(backend):
    law = gl.LevyFrailty(names=300, hazards=0.1, eta=1, beta=0).defaults(5)
    assert_close(law.probabilities, stats.binom.pmf(range(301), 300, -np.expm1(-0.5)), atol=1e-13)


def assert_moments(model, hazards):
    sizes, law, p = np.array(model.names), model.defaults(5), -np.expm1(-5 * hazards)
    root, correlation = np.sqrt(p * (1 - p)), model.default_correlation(5)
    variance = (sizes * root) @ correlation @ (sizes * root)
    variance += sizes @ (root**2 * (1 - np.diag(correlation)))
    assert_close(law.mean(), sizes @ p, rtol=1e-10)
    assert_close(law.std(), np.sqrt(variance), rtol=1e-9)
    assert_close(law.probabilities[0], model.joint_survival([5] * sizes.size), atol=1e-12)


def test_four_classes_and_a_thousand_names_have_the_right_moments():
    sizes, hazards = np.array([100, 200, 300, 400]), np.array([0.004, 0.03, 0.01, 0.02])
    model = gl.LevyFrailty(names=sizes, hazards=hazards, loadings=(1, 0.8, 0.6, 1), eta=1.2, beta=1)
    assert_moments(model, hazards)


def test_names_that_all_differ():
    curves = gl.bootstrap_hazards([1, 5], np.outer(np.linspace(1, 9, 8), [0.004, 0.005]))
    model = constrained(0.8, names=(1,) * 8, hazards=curves, loadings=np.linspace(1, 0.3, 8), eta=2)
    assert model.batch_shape == ()
    assert_close(model.defaults(7).probabilities, closed_formula(model, 7), atol=1e-11)
    times = np.random.default_rng(0).uniform(0, 10, 8)
    expected = float(frailty.survival(model, range(8), times)(*[1] * 8))
    assert_close(model.joint_survival(times), expected, rtol=1e-13)
    assert_close(model.survival_copula(np.diag(curves.survival(times))), expected, rtol=1e-13)


@each_subordinator
def test_joint_survival_by_name_and_by_class(backend, subordinator):
    keywords = {"names": (2, 3), "loadings": (1, 0.4), "subordinator": subordinator, "eta": 1}
    model = constrained(0.9, hazards=(CROSSING, 0.05), **keywords)
    times = np.array([[1, 9, 0, 4, 20], [3, 3, 7, 7, 7], [0, 0, 6, 0, 0]])
    expected = [float(frailty.survival(model, [0, 0, 1, 1, 1], t)(*[1] * 5)) for t in times]
    twice = model.replace(hazards=(CROSSING, [0.05, 0.05]))
    assert_close(twice.joint_survival(times), [expected] * 2, rtol=1e-13)
    assert_close(model.joint_survival([3, 7]), expected[1], rtol=1e-13)
    edges = [[1, 1, 0.3, 1, 1], [0.5, 0, 1, 1, 1], [1] * 5]
    assert_close(model.survival_copula(edges), [0.3, 0, 1], atol=1e-15)


def test_the_index_and_baskets_follow_the_marginals(backend):
    model = gl.LevyFrailty(**PAPER | {"hazards": 0.02})
    rate = -np.log(host(model.joint_survival([1, 1])))
    found = gl.price(model, [gl.Index(), gl.Basket(1)], maturity=5, rate=0.03)
    assert_close(found.spread, host(gl.price_cds([0.02, rate], 5, rate=0.03).spread), rtol=1e-9)


def test_given_defaults_the_laws_mix_to_the_unconditional_one(backend):
    model = gl.LevyFrailty(names=6, hazards=CROSSING, eta=1.2, beta=1, recovery=[0.4, 0.1])
    given = [model.defaults_given([3, 8], seen_at=3, defaults=k) for k in range(7)]
    laws = np.array([host(law.probabilities)[0] for law in given])
    np.testing.assert_allclose(laws[:, 0], np.eye(7), atol=1e-14)
    before, after = host(model.defaults([3, 8]).probabilities)[0]
    np.testing.assert_allclose(before @ laws[:, 1], after, atol=1e-11)
    loss = model.loss_given([3, 8], seen_at=3, defaults=2)
    assert_close(loss.mean(), host(given[2].mean()) * [[0.1], [0.15]], rtol=1e-13)


@each_subordinator
def test_the_large_portfolio_of_one_class_is_a_transform_of_the_subordinator(backend, subordinator):
    model = constrained(0.7, names=50, hazards=0.1, subordinator=subordinator, eta=2)
    law, activity = model.replace(method="large-portfolio").loss(5), model.beta / 2

    def tail(loss):
        x = -np.log1p(-loss / 0.6) - 0.3 * 0.5
        if subordinator == "compound-poisson":
            jumps = np.arange(1, 60)
            return (
                1.0 if x < 0 else stats.poisson.pmf(jumps, activity) @ stats.gamma.sf(2 * x, jumps)
            )
        if subordinator == "gamma":
            return stats.gamma.sf(2 * x, activity)
        return stats.invgauss.sf(x, 1 / (2 * activity), scale=activity**2)

    assert_close(law.sf([0.05, 0.1, 0.4]), [tail(x) for x in (0.05, 0.1, 0.4)], atol=1e-13)
    assert_close(law.stop_loss(0.2), integrate.quad(tail, 0.2, 0.6, epsabs=1e-13)[0], atol=1e-11)
    assert tail(host(law.quantile(0.95))) == pytest.approx(0.05, abs=1e-11)
    assert_close(law.cdf([-np.inf, np.inf]), [0.0, 1.0])


@each_subordinator
@pytest.mark.parametrize("hazards", [(0.03, 0.01), (0.02, 0.02), (0.02, 0.0, 0.05)])
def test_the_large_portfolio_has_its_moments_and_keeps_its_bound(subordinator, hazards):
    keywords = {"names": (25, 60, 40)[: len(hazards)], "loadings": (1, 0.6, 0.8)[: len(hazards)]}
    exact = constrained(0.8, hazards=hazards, subordinator=subordinator, eta=2, **keywords)
    model = exact.replace(method="large-portfolio", tolerance=1e-10 if len(hazards) < 3 else 1e-4)
    law, bound = model.loss(5), model.large_portfolio_bound(5)
    assert_close(law.mean(), exact.loss(5).mean(), rtol=1e-9)
    assert_close(np.hypot(law.std(), bound), exact.loss(5).std(), rtol=1e-8)
    # Both moments once more, from the tail itself.
    least = law.quantile(0)
    x = least + (0.6 - least) * np.linspace(0, 1, 61) ** 3
    square = least * (2 * law.mean() - least) + 2 * integrate.simpson(law.stop_loss(x), x=x)
    assert_close(square, law.std() ** 2 + law.mean() ** 2, rtol=1e-4)
    slopes = (law.stop_loss(x[20::10] - 1e-5) - law.stop_loss(x[20::10] + 1e-5)) / 2e-5
    assert_close(law.sf(x[20::10]), slopes, atol=1e-6 + model.tolerance)
    gaps = exact.loss(5).stop_loss(x) - law.stop_loss(x)
    assert -model.tolerance <= gaps.min() <= gaps.max() <= bound


def test_exact_prices_tend_to_the_large_portfolios(backend):
    tranches, terms = [gl.Tranche(0, 0.03), gl.Tranche(0.03, 0.1)], {"maturity": 2, "frequency": 1}
    model = gl.LevyFrailty(**PAPER | {"eta": [1.2, 2]}, tolerance=1e-7)
    limit = host(gl.price(model.replace(method="large-portfolio"), tranches, **terms).spread)
    near, nearer = (
        host(gl.price(model.replace(names=(k, 4 * k)), tranches, **terms).spread) - limit
        for k in (25, 100)
    )
    assert np.all(np.abs(nearer) < np.abs(near) / 3)


def test_the_ways_to_give_classes_agree():
    rates, usual = np.array([[0.004, 0.006], [0.01, 0.02], [0.03, 0.01]]), gl.LevyFrailty(**PAPER)
    assert usual.replace(hazards=rates) == usual.replace(hazards=tuple(rates.T))
    assert usual.replace(hazards=[0.004, 0.006], loadings=(1, np.array(0.8))) == usual
    assert usual.replace(hazards=CROSSING, loadings=0.5).hazards == (CROSSING, CROSSING)
    alone = gl.LevyFrailty(names=100, hazards=0.006, loadings=0.8, eta=1.2, beta=1)
    assert usual.subpool(1) == alone == alone.replace(names=100)
    assert alone.replace(names=9, hazards=rates, loadings=[1, 0.5]).batch_shape == (3, 2)
    assert alone.replace(names=9, hazards=rates[:, :1], eta=[1, 2]).batch_shape == (3, 2)
    assert alone.replace(loadings=[1, 0.5]).replace(names=9).batch_shape == (2,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta": 1.6}, r"beta = 1.6 is not allowed: it must be in \[0, 1.527"),
        ({"loadings": [[1, 0.8], [1, 2]]}, r"beta\[1\] = 1.0.*a loading of 2"),
        ({"eta": 0}, "eta = 0"),
        ({"names": (25, 0)}, r"names\[1\] = 0"),
        ({"names": (6000, 6000)}, "the sum of names"),
        ({"names": "125"}, "names = '125'"),
        ({"hazards": (0.01,)}, "the length of hazards = 1"),
        ({"hazards": [0.01] * 3}, "the length of hazards = 3"),
        ({"hazards": (0.01, -1)}, r"hazards\[1\] = -1"),
        ({"loadings": (1, 1, 1)}, "the length of loadings = 3"),
        ({"loadings": (1, -1)}, r"loadings\[1\] = -1"),
        ({"subordinator": "gama"}, "did you mean 'gamma'"),
        (
            {"names": (1,) * 5, "hazards": 1, "loadings": 1, "method": "large-portfolio"},
            "at most 4",
        ),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(gl.InputError, match=message):
        gl.LevyFrailty(**PAPER | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.joint_survival([1, 2, 3]), "125, one for each name, or 2"),
        (lambda m: m.survival_copula([0.5, 2]), r"u\[1\] = 2"),
        (lambda m: m.default_correlation(0), "times = 0"),
        (lambda m: m.systemic_risk([1, 3], 2), r"later\[1\] = 2.*at least time"),
        (lambda m: m.systemic_risk([1, 2], [3, 4, 5]), "a shape that fits"),
        (lambda m: m.default_times(5, paths=0), "paths = 0"),
        (lambda m: m.default_times(5, paths=10**9), "GiB"),
        (lambda m: m.subpool(2), r"classes\[0\] = 2"),
        (lambda m: m.loss_given(5, seen_at=1, defaults=(1, 2)), "differ at seen_at = 1"),
        (lambda m: m.loss_given(5, seen_at=1, defaults=3), "one for each class"),
        (lambda m: m.loss_given(5, seen_at=0, defaults=(26, 0)), r"defaults\[0\] = 26"),
        (lambda m: m.subpool(0).loss_given(1, seen_at=2, defaults=0), "at least seen_at"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(gl.InputError, match=message):
        call(gl.LevyFrailty(**PAPER))
