"""Baskets, dated contracts and positions, each against a calculation of its own."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpuloss as gl
from support import oracles
from support.backends import assert_close, host

MODEL = gl.MarkovModulated._example().replace(names=10, recovery=0.35)


def independent(names, hazard):
    return gl.MarkovModulated(names=names, generator=[[0]], intensities=[hazard], initial=[1])


def test_independent_names_give_hull_and_whites_first_row(backend):
    baskets = [gl.Basket(n) for n in range(1, 11)]
    spreads = gl.price(independent(10, 0.01), baskets, maturity=5, rate=0.05).spread
    assert_close(spreads, 1e-4 * np.array([603, 98, 12, 1, 0, 0, 0, 0, 0, 0]), atol=1.2e-4)


@given(st.integers(1, 10), st.integers(0, 9), st.sampled_from(["period-end", "mid-period"]))
def test_any_basket_matches_the_full_chain(first, more, convention):
    last, dates = min(first + more, 10), np.arange(1, 9) / 4
    hit = np.clip(np.arange(11) - first + 1, 0, last - first + 1) / (last - first + 1)
    lost = oracles.joint_law(MODEL, dates).sum(axis=1) @ hit
    expected = oracles.legs(dates, 0.65 * lost, lost, lambda t: np.exp(-0.03 * t), convention)
    found = gl.price(MODEL, gl.Basket(first, last), maturity=2, rate=0.03, convention=convention)
    assert_close(np.concatenate([found.protection_leg, found.annuity]), expected, atol=1e-10)


def test_a_mixed_batched_book_equals_its_instruments_alone(backend):
    model = MODEL.replace(recovery=[0.2, 0.6])
    book = [
        gl.Basket(2, recovery=0.0),
        gl.Index(),
        gl.Tranche(0, 0.1),
        gl.Basket(1, 10, maturity=1),
    ]
    alone = [host(gl.price(model, one, maturity=2).spread)[:, 0] for one in book]
    assert_close(gl.price(model, book, maturity=2).spread, np.transpose(alone), atol=1e-10)
    assert_close(gl.price(model, gl.Index(), maturity=1).spread, alone[3][:, None], atol=1e-10)


def test_a_model_is_calibrated_to_dated_basket_quotes():
    terms = {"valuation": "2007-05-04", "maturity": 3}
    spread = gl.price(independent(5, 0.03), gl.Basket(2), **terms).spread[0]
    quote = gl.Quote(gl.Basket(2), spread=spread)
    fit = gl.calibrate(independent(5, 0.01), quote, free="intensities", **terms)
    assert_close(fit.model.intensities, [0.03], rtol=1e-7)


def weekday(day):
    return day + datetime.timedelta(days=(7 - day.weekday()) * (day.weekday() > 4))


@given(
    st.dates(datetime.date(1995, 1, 1), datetime.date(2040, 1, 1)),
    st.integers(1, 2000),
    st.floats(-0.05, 0.1),
)
def test_a_dated_contract_matches_a_walk_through_the_calendar(today, days, rate):
    maturity = today + datetime.timedelta(days=days)
    years = range(today.year - 1, maturity.year + 1)
    rolled = [weekday(datetime.date(y, m, 20)) for y in years for m in (3, 6, 9, 12)]
    ends = [day for day in rolled if today < day < maturity] + [maturity]
    protection = annuity = 0.0
    for start, end in zip([today, *ends], ends, strict=False):
        before, after = (
            stats.binom.cdf(1, 6, -np.expm1(-0.1 * (d - today).days / 365)) for d in (start, end)
        )
        discount = np.exp(-rate * (weekday(end) - today).days / 365)
        protection += discount * 0.6 * (before - after)
        annuity += discount * after * (end - start).days / 360
    basket = gl.Basket(2, running=0.05, notional=-3e6)
    terms = {"valuation": today, "maturity": maturity, "rate": rate, "convention": "period-end"}
    found = gl.price(independent(6, 0.1), basket, **terms)
    accrued = 0.05 * (today - max(day for day in rolled if day <= today)).days / 360
    assert_close(found.spread, [protection / annuity], atol=1e-8)
    assert_close(found.value, [-3e6 * (protection - 0.05 * annuity - accrued)], atol=1e-3)


@pytest.mark.parametrize(
    ("today", "tenor", "end"),
    [
        ("2007-03-20", 5, "2012-03-20"),
        ("2007-03-21", 5, "2012-06-20"),
        ("2009-12-31", 0.5, "2010-09-20"),
    ],
)
def test_a_tenor_ends_on_the_next_standard_date(today, tenor, end):
    found = gl.price(MODEL, gl.Index(), valuation=today, maturity=tenor).dates[-1]
    assert round(365 * found) == (np.datetime64(end) - np.datetime64(today)).astype(int)


def test_a_seasoned_tranche_loses_what_the_original_still_would():
    # Two of ten names have defaulted, so the pool has lost 12%.
    left = gl.Tranche(0.1, 0.3, notional=1e6).seasoned(lost=0.12, defaulted=0.2)
    found = gl.price(independent(8, 0.1), left, maturity=2).value
    more = np.arange(9)
    payout = np.clip(0.12 + 0.06 * more - 0.1, 0, 0.2) - 0.02
    assert_close(found, [1e6 / 0.2 * payout @ stats.binom.pmf(more, 8, -np.expm1(-0.2))], rtol=1e-9)


@pytest.mark.parametrize(
    ("instrument", "terms", "message"),
    [
        (lambda: gl.Basket(0), {}, "first = 0"),
        (lambda: gl.Basket(3, 2), {}, "at least first = 3"),
        (lambda: gl.Basket(11), {}, "at most 10, the number of names"),
        (gl.Index, {"maturity": "2012-03-20"}, "needs a valuation date"),
        (gl.Index, {"valuation": "2013-01-01", "maturity": "2012-03-20"}, "after valuation"),
        (gl.Index, {"valuation": "03/04/2007"}, "such as '2007-03-20'"),
        (gl.Index, {"valuation": "2007-03-20", "frequency": 2}, "4 times a year"),
        (gl.Index, {"valuation": "2007-03-20", "maturity": 1.03}, "whole number of months"),
        (lambda: gl.Tranche(0, 0.03).seasoned(lost=0.04, defaulted=0.1), {}, "leave a part"),
    ],
)
def test_bad_contracts_are_named(instrument, terms, message):
    with pytest.raises(gl.InputError, match=message):
        gl.price(MODEL, instrument(), **{"maturity": 5} | terms)
