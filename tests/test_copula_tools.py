"""Implied correlations, bespoke tranches and name risk, each against plain repricing."""

import datetime
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import gpuloss as gl
from gpuloss.jobs.copula_report import correlation_report, name_risk_report
from gpuloss.jobs.plots import save_plot
from gpuloss_backends.errors import collect_warnings
from support.backends import assert_close, host

POOL = gl.GaussianCopula(hazards=np.linspace(0.004, 0.02, 30), correlation=0.3)
SMALL = gl.GaussianCopula(hazards=[0.02, 0.03, 0.05], correlation=0.3)
TERMS = {"maturity": 5, "rate": 0.03, "frequency": 1}
EQUITY, MEZZANINE = gl.Tranche(0, 0.03, running=0.05), gl.Tranche(0.03, 0.07)
STRUCTURE = [EQUITY, MEZZANINE, gl.Tranche(0.07, 0.15), gl.Tranche(0.15, 0.3)]


def quoted(tranches, prices):
    spreads, upfronts = (np.moveaxis(host(p), -1, 0) for p in (prices.spread, prices.upfront))
    return [
        gl.Quote(tranche, upfront=upfront) if tranche.running else gl.Quote(tranche, spread=spread)
        for tranche, spread, upfront in zip(tranches, spreads, upfronts, strict=True)
    ]


def at(correlation, tranches, pool=POOL):
    return gl.price(pool.replace(correlation=correlation), tranches, **TERMS)


@settings(max_examples=12)
@given(st.floats(0.01, 0.95) | st.sampled_from([0.0, 0.25, 0.5, 0.999]))
def test_compound_correlations_give_their_quotes(correlation):
    prices = at(correlation, STRUCTURE[:3])
    with collect_warnings():
        found = gl.compound_correlation(POOL, quoted(STRUCTURE[:3], prices), **TERMS)
    assert found.status[0] == "unique"
    both = np.stack([found.correlation, np.fmax(found.correlation, found.other)])
    assert np.abs(both - correlation).min(axis=0).max() < 1e-6
    repriced = at(both, STRUCTURE[:3]).spread.diagonal(axis1=1, axis2=2)
    assert_close(repriced, [prices.spread] * 2, atol=1e-9)


def test_two_solutions_however_close_and_none():
    senior = STRUCTURE[2]
    peak = optimize.minimize_scalar(lambda c: -at(c, senior).spread[0], bounds=(0, 1))
    spreads = -peak.fun * np.array([0.9, 1 - 1e-5, 1 + 1e-5, 0.01])
    with pytest.warns(gl.AccuracyWarning, match=r"7-15% in row\[0\]: two correlations"):
        found = gl.compound_correlation(POOL, gl.Quote(senior, spread=spreads), **TERMS)
    assert found.status[:, 0].tolist() == ["two", "two", "none", "none"]
    assert peak.x - 0.005 < found.correlation[1, 0] < peak.x < found.other[1, 0] < peak.x + 0.005
    assert np.isnan(found.correlation[2:]).all()
    best = at(peak.x, senior.replace(running=spreads[2])).upfront
    assert_close(found.residual[2], best, rtol=1e-3)
    assert ["too high" in line for line in found.message.splitlines()] == [0, 0, 1, 0]


def test_a_price_that_ignores_correlation_is_undetermined():
    whole = [gl.Tranche(0, 1), gl.Index()]
    with pytest.warns(gl.AccuracyWarning, match="a whole range"):
        found = gl.compound_correlation(POOL, quoted(whole, at(0.3, whole)), **TERMS)
    assert found.status.tolist() == ["undetermined"] * 2
    assert np.isnan(found.correlation).all()


def test_bespoke_prices_are_differences_of_base_tranches(backend):
    curve = gl.BaseCorrelationCurve(detachments=[0.1, 0.3], correlations=[[0.2, 0.3], [0.4, 0.4]])
    tranches = [gl.Tranche(0.05, 0.25, running=0.01), gl.Tranche(0, 0.5, maturity=2)]
    found = gl.price_bespoke(SMALL, tranches, curve, **TERMS)
    low, high = (
        host(at(correlations, tranches[0].replace(attach=0, detach=point), SMALL).upfront)[:, 0]
        for point, correlations in [(0.05, [0.2, 0.4]), (0.25, [0.275, 0.4])]
    )
    assert_close(found.upfront[:, 0], (0.25 * high - 0.05 * low) / 0.2, atol=1e-10)
    assert_close(found.spread[:, 1:], host(at([0.3, 0.4], tranches[1], SMALL).spread), atol=1e-10)


def test_another_pool_maps_its_points_by_expected_loss():
    curve = gl.BaseCorrelationCurve(detachments=[0.01, 0.21], correlations=[0.1, 0.5])
    point = 0.1 * POOL.loss(5).mean() / SMALL.loss(5).mean()
    found = gl.price_bespoke(SMALL, gl.Tranche(0, 0.1), curve, index=POOL, **TERMS)
    expected = at(0.1 + 2 * (point - 0.01), gl.Tranche(0, 0.1), SMALL)
    assert_close(found.spread, expected.spread, atol=1e-10)


def test_a_steep_curve_is_flagged_as_arbitrage():
    curve = gl.BaseCorrelationCurve(detachments=[0.03, 0.04], correlations=[0.1, 0.9])
    with pytest.warns(gl.AccuracyWarning, match="arbitrage: the expected loss of 3-4%"):
        assert gl.price_bespoke(POOL, gl.Tranche(0.03, 0.04), curve, **TERMS).protection_leg < 0


@pytest.mark.parametrize("method", ["recursion", "large-pool"])
def test_base_correlations_recover_the_curve_of_their_quotes(method):
    pool, skews = POOL.replace(method=method), [[0.15, 0.22, 0.3, 0.42], [0.6] * 4]
    curve = gl.BaseCorrelationCurve(detachments=[0.03, 0.07, 0.15, 0.3], correlations=skews)
    tranches = [*STRUCTURE, gl.Tranche(0.3, 1)][::-1]
    terms = {"valuation": "2007-03-20", "maturity": "2008-06-20", "rate": 0.05}
    with collect_warnings():
        quotes = quoted(tranches, gl.price_bespoke(pool, tranches, curve, **terms))
    found = gl.base_correlation(pool, quotes, **terms)
    assert found.status.tolist() == [["not needed"] + ["unique"] * 4] * 2
    assert_close(found.curve.correlations, skews, atol=1e-7)
    assert found.curve.detachments.tolist() == [0.03, 0.07, 0.15, 0.3]


def test_a_bootstrap_stops_at_a_quote_with_no_solution(backend):
    tranches = [gl.Tranche(0, 0.1), gl.Tranche(0.1, 0.3), gl.Tranche(0.3, 0.5)]
    quotes = quoted(tranches, at(0.3, tranches, SMALL))
    quotes[1] = quotes[1].replace(spread=0.5)
    with pytest.warns(gl.AccuracyWarning, match="10-30%: no correlation .* too high"):
        found = gl.base_correlation(SMALL, quotes, **TERMS)
    assert found.status.tolist() == ["unique", "none", "not reached"]
    np.testing.assert_allclose(host(found.correlation), [0.3, np.nan, np.nan], atol=1e-9)
    with pytest.raises(gl.InputError, match="no whole curve: 10-30%"):
        _ = found.curve


@pytest.mark.parametrize(
    ("instruments", "message"),
    [
        ([MEZZANINE], "3-7% does not start at 0%"),
        ([EQUITY, STRUCTURE[2]], "7-15% does not start at 3%"),
        ([EQUITY, MEZZANINE.replace(maturity=3)], "one maturity"),
        ([gl.Index()], "must be a Tranche"),
    ],
)
def test_base_correlation_refuses_a_broken_structure(instruments, message):
    with pytest.raises(gl.InputError, match=message):
        gl.base_correlation(POOL, [gl.Quote(i, spread=0.01) for i in instruments], **TERMS)


HAZARDS, RECOVERY = np.array([0.01, 0.05, 0.0, 0.2, 0.03]), np.array([0.4, 0.2, 0.5, 0.6, 0.4])
NOTIONALS = np.array([1, 2, 1, 3, 3])
POSITIONS = [
    gl.Index(running=0.01),
    gl.Tranche(0, 0.1, running=0.05, notional=-10),
    gl.Basket(2, 3, recovery=0.3, running=0.01),
    gl.Tranche(0.1, 0.4, maturity=2),
]


@pytest.mark.parametrize("correlation", [0.3, 1.0])
def test_spread_sensitivity_equals_a_new_bootstrap_and_repricing(backend, correlation):
    model = gl.GaussianCopula(
        hazards=HAZARDS, correlation=correlation, recovery=RECOVERY, notionals=NOTIONALS
    )
    terms = {"rate": 0.03, "frequency": 1}
    found = gl.name_risk(model, POSITIONS, bump=0.001, maturity=3, **terms)
    with gl.use_backend("numpy"):
        spreads = gl.price_cds(HAZARDS, [3], recovery=RECOVERY, **terms).spread
        moved = spreads + 0.001 * np.eye(5)[:, :, None]
        bumped = gl.bootstrap_hazards(3, moved, recovery=RECOVERY, **terms)
        before, after = (
            gl.price(m, POSITIONS, maturity=3, **terms)
            for m in (model, model.replace(hazards=bumped))
        )
    assert_close(found.spread_sensitivity, (after.value - before.value).T, atol=1e-10)
    assert_close(found.fair_spread_change, (after.spread - before.spread).T, atol=1e-10)


def test_name_risk_on_a_base_correlation_curve_equals_repricing_on_it(backend):
    model = gl.GaussianCopula(hazards=HAZARDS, correlation=0, recovery=RECOVERY)
    curve = gl.BaseCorrelationCurve(detachments=[0.1, 0.4], correlations=[[0.2, 0.3], [0.5, 0.5]])
    positions, terms = POSITIONS[:2] + POSITIONS[3:], {"maturity": 3, "frequency": 1}
    found = gl.name_risk(model, positions, curve=curve, bump=0.001, **terms)
    with gl.use_backend("numpy"):
        spreads = gl.price_cds(HAZARDS, [3], recovery=RECOVERY, frequency=1).spread
        moved = (spreads + 0.001 * np.eye(5)[:, :, None])[:, None]
        bumped = model.replace(
            hazards=gl.bootstrap_hazards(3, moved, recovery=RECOVERY, frequency=1)
        )
        before, after = (gl.price_bespoke(m, positions, curve, **terms) for m in (model, bumped))
        flat = gl.name_risk(model.replace(correlation=0.5), positions, bump=0.001, **terms)
    for measure, field in ("spread_sensitivity", "value"), ("fair_spread_change", "spread"):
        change = getattr(after, field) - getattr(before, field)
        assert_close(getattr(found, measure), np.moveaxis(change, 0, 2), atol=1e-10)
    assert_close(found.jump_to_default[1, ...], flat.jump_to_default, atol=1e-9)


@pytest.mark.parametrize("name", range(5))
def test_jump_to_default_is_the_payout_plus_the_seasoned_position(name):
    loadings, others = np.array([0.3, 0.99, -0.2, 0.6, 1.0]), np.arange(5) != name
    pool = {"hazards": HAZARDS, "loadings": loadings, "recovery": RECOVERY, "notionals": NOTIONALS}
    model, rest = (
        gl.GaussianCopula(**pool),
        gl.GaussianCopula(**{k: v[others] for k, v in pool.items()}),
    )
    terms = {"valuation": "2007-05-02", "maturity": "2009-06-20", "rate": [0.0, 0.05]}
    share = NOTIONALS[name] / 10
    lost = share * (1 - RECOVERY[name])
    tranche, index = gl.Tranche(0.05, 0.3, running=0.03), gl.Index(running=0.01)
    basket = gl.Basket(1, 2, recovery=0.3, running=0.02)
    left = [
        tranche.seasoned(lost=lost, defaulted=share),
        index.replace(notional=1 - share),
        basket.replace(last=1, notional=0.5),
    ]
    paid = np.array([max(lost - 0.05, 0) / 0.25, lost, 0.35])
    after = paid + gl.price(rest, left, **terms).upfront * [each.notional for each in left]
    expected = after - gl.price(model, [tranche, index, basket], **terms).upfront
    found = gl.name_risk(model, [tranche, index, basket], **terms)
    assert_close(found.jump_to_default[..., name], expected, atol=1e-10)


def test_name_risk_of_a_batch_equals_its_rows(backend):
    model = SMALL.replace(correlation=[[0.1], [0.6]], recovery=[[0.2], [0.5]])
    positions = [gl.Basket(1), gl.Tranche(0.1, 0.3)]
    found = gl.name_risk(model, positions, **TERMS)
    alone = gl.name_risk(SMALL.replace(correlation=0.1, recovery=0.5), positions, **TERMS)
    for field in "spread_sensitivity", "jump_to_default":
        assert_close(getattr(found, field)[0, 1, ...], host(getattr(alone, field)), atol=1e-12)


def test_empty_batches_give_empty_results():
    empty, curve = SMALL.replace(hazards=np.ones((0, 3))), {"detachments": [1], "correlations": [0]}
    quote = gl.Quote(EQUITY, upfront=0.1)
    assert gl.name_risk(empty, EQUITY, **TERMS).jump_to_default.shape == (0, 1, 3)
    assert gl.base_correlation(empty, quote, **TERMS).status.shape == (0, 1)
    found = gl.price_bespoke(empty, EQUITY, gl.BaseCorrelationCurve(**curve), **TERMS)
    assert found.spread.shape == (0, 1)


def test_other_models_are_refused():
    with pytest.raises(gl.InputError, match="must be a GaussianCopula"):
        gl.compound_correlation(gl.Ehrenfest._example(), gl.Quote(EQUITY, upfront=0.1), **TERMS)
    with pytest.raises(gl.InputError, match="has no single names"):
        gl.name_risk(POOL.replace(method="large-pool"), EQUITY, **TERMS)


def test_the_correlation_report_says_what_has_no_single_solution(tmp_path):
    instruments = [*STRUCTURE[:3], gl.Tranche(0.2, 0.3), gl.Tranche(0.3, 1)]
    quotes = [*quoted(instruments, at(0.3, instruments))[:3], gl.Quote(instruments[3], spread=0.2)]
    report = correlation_report(POOL, instruments, [*quotes, None], TERMS)
    rows = json.loads(report.json())["correlations"]
    assert [row["compound"]["status"] for row in rows] == ["unique", "unique", "two", "none"]
    assert [row["base"]["correlation"] for row in rows[:3]] == pytest.approx([0.3] * 3)
    assert "base correlation of 20-30%: no quoted tranches lead up to it" in report.text()
    assert "20-30%: no correlation from 0 to 1" in report.text()
    assert report.rows()[2]["second_compound"] == rows[2]["compound"]["other"]
    save_plot(report.draw, tmp_path / "correlations.png")


def test_the_name_risk_report_strikes_a_tranche_at_its_spread(tmp_path):
    terms = {"valuation": "2007-03-20", "maturity": datetime.date(2008, 3, 20)}
    report = name_risk_report(SMALL, [MEZZANINE], [None], terms, ["A", "$B^$", "C"])
    (row,) = json.loads(report.json())["name_risk"]
    assert row["running"] == pytest.approx(gl.price(SMALL, MEZZANINE, **terms).spread[0])
    # Any default takes the whole of a tranche that was worth nothing.
    assert row["jump_to_default"] == pytest.approx([1, 1, 1])
    assert "$B^$  100.00000" in report.text()
    assert [record["jump_to_default"] for record in report.rows()] == row["jump_to_default"]
    save_plot(report.draw, tmp_path / "names.png")


def test_a_batch_of_common_recoveries_shares_one_law(backend):
    model = gl.GaussianCopula(hazards=[0.01, 0.02, 0.05], correlation=0.3, recovery=[[0.2], [0.6]])
    curve = gl.BaseCorrelationCurve(detachments=[0.5], correlations=[0.3])
    layers = [gl.Tranche(0.1, 0.3), gl.Index()]
    on_curve = gl.price_bespoke(model, layers, curve, maturity=2).spread
    found = gl.price(model, [*layers, gl.Basket(2)], maturity=2).spread
    assert_close(on_curve, host(found)[:, :2], atol=1e-11)
    for row, recovery in enumerate([0.2, 0.6]):
        alone = gl.price(model.replace(recovery=recovery), [*layers, gl.Basket(2)], maturity=2)
        assert_close(alone.spread, host(found)[row], atol=1e-13)
