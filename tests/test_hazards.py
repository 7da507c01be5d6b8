import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

import gpuloss as gl
from gpuloss.laws.intensity import INTENSITY
from gpuloss.values import map_parameters
from support.backends import assert_close, host
from support.strategies import log_uniform

TENORS = [1, 3, 5, 7, 10]
CONVENTIONS = ["mid-period", "period-end", "average"]
CURVES = {
    "flat": (0.03, lambda t: 0.03),
    "decay": (gl.ExponentialDecay(level=0.2, decay=0.3), lambda t: 0.2 * np.exp(-0.3 * t)),
    "no decay": (gl.ExponentialDecay(level=0.2, decay=0), lambda t: 0.2),
    "steps": (
        gl.PiecewiseConstant(times=[1, 3, 5], rates=[0.02, 0, 1.5]),
        lambda t: 0.02 if t < 1 else 0 if t < 3 else 1.5,
    ),
    "paper": (
        gl.PiecewiseLinear(times=[3, 5], rates=[0.006, 0.016]),
        lambda t: 0.002 * min(t, 3) + 0.005 * max(min(t, 5) - 3, 0),
    ),
    "falling": (
        gl.PiecewiseLinear(times=[0, 1, 3], rates=[0.5, 0, 0.1]),
        lambda t: np.interp(t, [0, 1, 3], [0.5, 0, 0.1]),
    ),
    "function": (lambda t: 0.1 + np.sin(t) ** 2, lambda t: 0.1 + np.sin(t) ** 2),
}


def cumulative(rate, time):
    return integrate.quad(rate, 0, time, points=[p for p in (1, 3, 5) if p < time] or None)[0]


@pytest.mark.parametrize(("given_as", "rate"), CURVES.values(), ids=CURVES)
def test_curves_against_quadrature(backend, given_as, rate):
    curve, times = INTENSITY.check("hazard", given_as), [0.0, 0.4, 3.5, 5.0, 8.0]
    integrals = np.array([cumulative(rate, t) for t in times])
    assert_close(curve.at(times), np.array([rate(t) for t in times], dtype=float), atol=1e-15)
    assert_close(curve.integral(times), integrals, atol=1e-13)
    assert_close(curve.survival(times), np.exp(-integrals), atol=1e-13)
    flat = map_parameters(curve, lambda array, _: backend.asarray(np.asarray(array)[None]))
    assert_close(flat._time_of(backend, backend.asarray(integrals[None]), 10), [times], atol=1e-11)
    assert host(flat._bound(backend, 4.0)) >= max(map(rate, np.linspace(0, 4, 50))) - 1e-15


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_prices_against_a_sum_over_periods(backend, convention):
    curve, rate = CURVES["paper"]
    dates = np.array([0, 0.1, *np.arange(0.6, 4.2, 0.5)])
    alive = np.exp([-cumulative(rate, t) for t in dates])
    lost, accrual, at_end = -np.diff(alive), np.diff(dates), np.exp(-0.04 * dates[1:])
    at_loss = at_end * np.exp(0.02 * accrual * (convention == "mid-period"))
    protection = 0.75 * at_loss @ lost
    annuity = accrual @ (at_end * alive[1:] + (convention != "period-end") * at_loss * lost / 2)
    terms = {"recovery": 0.25, "rate": 0.04, "frequency": 2, "convention": convention}
    found = gl.price_cds(curve, 4.1, running=[0.01, 0.05], **terms)
    assert_close(found.spread, [protection / annuity] * 2, rtol=1e-12)
    assert_close(found.upfront, protection - np.array([0.01, 0.05]) * annuity, rtol=1e-12)


def test_a_dated_swap_is_the_index_of_one_name(backend):
    terms = {"rate": 0.05, "valuation": "2007-03-01"}
    name = gl.MarkovModulated(names=1, generator=[[0]], intensities=[0.03], initial=[1])
    index = gl.price(name, [gl.Index(maturity=3), gl.Index(maturity="2011-12-20")], **terms)
    assert_close(
        gl.price_cds(0.03, [3, "2011-12-20"], **terms).spread, host(index.spread), rtol=1e-9
    )


def test_a_dated_curve_has_its_knots_at_the_maturities():
    tenors, spreads, terms = [1, "2011-12-20"], [0.01, 0.02], {"valuation": "2007-03-01"}
    curve = gl.bootstrap_hazards(tenors, spreads, **terms)
    np.testing.assert_allclose(curve.times * 365, [385, 1755])
    assert_close(gl.price_cds(curve, tenors, **terms).spread, spreads, rtol=1e-12)
    with pytest.raises(gl.InputError, match="the 2011-12-20 spread, 1 bp, implies a negative"):
        gl.bootstrap_hazards(tenors, [0.01, 1e-4], **terms)


def test_a_name_sure_to_default_has_no_spread():
    with pytest.warns(gl.AccuracyWarning, match="use its upfront"):
        assert gl.price_cds(500, 5, convention="period-end").upfront == pytest.approx(0.6)


@pytest.mark.parametrize("kind", [gl.PiecewiseConstant, gl.PiecewiseLinear])
def test_bootstrap_recovers_a_batch_of_curves(backend, kind):
    rates = np.random.default_rng(0).uniform(0.2, 1, (2, 3, 5)) * [[1e-4], [0.02], [1.6]]
    rates[0, 1, 2] = 0
    terms = {"recovery": [0.4, 0.2, 0.1], "rate": gl.DiscountCurve(times=[1, 9], rates=[0, 0.04])}
    spreads = gl.price_cds(kind(times=TENORS, rates=rates), TENORS, **terms).spread
    shape = "piecewise-constant" if kind is gl.PiecewiseConstant else "piecewise-linear"
    curve = gl.bootstrap_hazards(TENORS, spreads, shape=shape, **terms)
    assert type(curve) is kind
    np.testing.assert_allclose(curve.rates, rates, rtol=1e-8, atol=1e-12)


@given(
    rates=st.lists(st.just(0.0) | log_uniform(1e-7, 8), min_size=4, max_size=4),
    gaps=st.lists(st.sampled_from([0.25, 1, 2, 10]) | st.floats(0.1, 8), min_size=4, max_size=4),
    recovery=st.floats(0, 0.99),
    rate=st.floats(-0.02, 0.15),
    convention=st.sampled_from(CONVENTIONS),
)
def test_any_spreads_of_a_curve_are_repriced(rates, gaps, recovery, rate, convention):
    tenors, terms = np.cumsum(gaps), {"recovery": recovery, "rate": rate, "convention": convention}
    spreads = gl.price_cds(gl.PiecewiseConstant(times=tenors, rates=rates), tenors, **terms).spread
    if spreads.max() <= 10:
        found = gl.price_cds(gl.bootstrap_hazards(tenors, spreads, **terms), tenors, **terms)
        assert_close(found.spread, spreads, rtol=1e-10, atol=1e-16)


def test_a_distressed_name_with_flat_spreads_has_a_flat_curve():
    curve = gl.bootstrap_hazards([1, 5, 10, 30], [2.5] * 4, convention="period-end")
    np.testing.assert_allclose(curve.rates, 4 * np.log1p(2.5 / 4 / 0.6), rtol=1e-8)
    assert float(gl.bootstrap_hazards(5, 0.0, shape="flat")) == 0


@pytest.mark.parametrize("shape", ["flat", "piecewise-constant", "piecewise-linear"])
def test_the_fit_to_a_class_is_scipys(backend, shape):
    spreads = np.random.default_rng(0).uniform(0.5, 1.5, (25, 2)) * [0.006, 0.009]
    curve = gl.fit_hazard([3, 5], spreads, rate=0.03, shape=shape)
    key = "level" if shape == "flat" else "rates"

    def misses(x):
        with gl.use_backend("numpy"):
            trial = curve.replace(**{key: x / 100})
            return 1e4 * (gl.price_cds(trial, [3, 5], rate=0.03).spread - spreads).ravel()

    best = optimize.least_squares(misses, np.ones(np.size(getattr(curve, key))), gtol=None)
    np.testing.assert_allclose(getattr(curve, key), best.x / 100, rtol=1e-6)


def test_a_class_whose_spreads_fall_too_fast_gets_a_rate_of_zero_and_a_warning():
    with pytest.warns(gl.AccuracyWarning, match="5Y mean spread, 150 bp, implies a negative"):
        curve = gl.fit_hazard([3, 5], [[0.03, 0.01], [0.04, 0.02]])
    assert curve.rates[1] == 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"spreads": [[0.01, 0.02], [0.05, 0.005]]}, "5Y spread of Beta, 50 bp, implies a negat"),
        ({"spreads": [[0.01, 0.02], [0.05, 0.005]], "names": None}, r"5Y spread of name\[1\]"),
        ({"spreads": [[0.01, 0.9], [0.01, 0.9]]}, "5Y spread of Acme.*too high.*1 more"),
        ({"spreads": [[0.01, 0.02], [np.nan, 0.01]]}, "1Y spread of Beta = nan"),
        ({"spreads": [[120, 130], [0.01, 0.01]]}, "120 bp is 0.012"),
        ({"spreads": [[0.01] * 3] * 2}, "one for each tenor"),
        ({"tenors": [5, 1]}, r"tenors\[1\]"),
        ({"names": ["Acme"]}, "2 labels"),
        ({"recovery": 1}, "recovery = 1"),
        ({"recovery": [0.4] * 3}, "do not broadcast"),
        ({"shape": "flat"}, "use fit_hazard"),
        ({"shape": "cubic"}, "unknown shape"),
    ],
)
def test_bad_quotes_are_named(keywords, message):
    usual = {"tenors": [1, 5], "spreads": [[0.01, 0.02]] * 2, "names": ["Acme", "Beta"]}
    with pytest.raises(gl.InputError, match=message):
        gl.bootstrap_hazards(**usual | keywords)
