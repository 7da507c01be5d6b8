import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuloss as gl
from support import oracles, strategies
from support.backends import assert_close, host

MODEL = gl.MarkovModulated._example().replace(names=10, recovery=0.35)
CONVENTIONS = ["period-end", "average", "mid-period"]


def brute_force(model, instrument, dates, discount, convention):
    counts = oracles.joint_law(model, dates).sum(axis=1)
    defaulted = np.arange(model.names + 1) / model.names
    loss = (1 - model.recovery) * defaulted
    if isinstance(instrument, gl.Tranche):
        width = instrument.detach - instrument.attach
        loss = defaulted = np.clip(loss - instrument.attach, 0, width) / width
    return oracles.legs(dates, counts @ loss, counts @ defaulted, discount, convention)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("rate", [0.04, -0.01])
def test_a_mixed_book_matches_brute_force(backend, convention, rate):
    book = [
        (gl.Index(running=0.01), np.arange(0.5, 3.1, 0.5)),
        (gl.Tranche(0, 0.1, running=0.05, maturity=1.2), [0.2, 0.7, 1.2]),
        (gl.Tranche(0.1, 0.3), np.arange(0.5, 3.1, 0.5)),
        (gl.Index(maturity=0.1), [0.1]),
    ]
    instruments = [instrument for instrument, _ in book]
    found = gl.price(MODEL, instruments, maturity=3, rate=rate, frequency=2, convention=convention)
    protection, annuity = np.transpose(
        [brute_force(MODEL, *entry, lambda t: np.exp(-rate * t), convention) for entry in book]
    )
    assert_close(found.protection_leg, protection, atol=1e-10)
    assert_close(found.annuity, annuity, atol=1e-10)
    assert_close(found.spread, protection / annuity, atol=1e-10)
    assert_close(found.upfront, protection - [0.01, 0.05, 0, 0] * annuity, atol=1e-10)


@given(
    strategies.markov_models(fastest=1.0),
    st.floats(0, 0.9),
    st.floats(0.001, 0.1),
    st.integers(1, 12),
    st.floats(-0.2, 0.2),
    st.sampled_from(CONVENTIONS),
)
def test_any_tranche_matches_brute_force(model, attach, width, quarters, rate, convention):
    tranche, dates = gl.Tranche(attach, attach + width), np.arange(1, quarters + 1) / 4
    found = gl.price(model, tranche, maturity=quarters / 4, rate=rate, convention=convention)
    expected = brute_force(model, tranche, dates, lambda t: np.exp(-rate * t), convention)
    assert_close(np.concatenate([found.protection_leg, found.annuity]), expected, atol=1e-9)


def test_the_index_spread_obeys_the_credit_triangle(backend):
    pool = gl.MarkovModulated(names=125, generator=[[0]], intensities=[0.02], initial=[1])
    assert_close(gl.price(pool, gl.Index(), maturity=5).spread, [0.6 * 0.02], rtol=1e-5)


@pytest.mark.parametrize("given_as", ["rates", "factors"])
def test_a_curve_is_log_linear_and_keeps_its_last_forward(backend, given_as):
    times, rates = np.array([0.6, 2.0]), np.array([-0.01, 0.03])
    values = rates if given_as == "rates" else np.exp(-rates * times)
    curve = gl.DiscountCurve(times=times, **{given_as: [values, values]})

    def discount(t):
        return np.exp(0.01 * min(t, 0.6) - 0.066 / 1.4 * max(t - 0.6, 0))

    tranche = gl.Tranche(0, 0.2)
    _, annuity = brute_force(MODEL, tranche, np.arange(1, 13) / 4, discount, "mid-period")
    assert_close(
        gl.price(MODEL, tranche, maturity=3, rate=curve).annuity, [[annuity]] * 2, atol=1e-10
    )


def test_each_row_has_its_own_recovery(backend):
    recoveries, book = [0.0, 0.8, 1.0], [gl.Tranche(0.02, 0.09), gl.Index()]
    rows = [host(gl.price(MODEL.replace(recovery=r), book, maturity=2).spread) for r in recoveries]
    assert_close(
        gl.price(MODEL.replace(recovery=recoveries), book, maturity=2).spread, rows, atol=1e-12
    )


def test_a_tranche_that_is_lost_at_once_has_an_upfront_and_a_warning():
    doomed = MODEL.replace(intensities=[1e4] * 3)
    with pytest.warns(gl.AccuracyWarning, match="use its upfront"):
        prices = gl.price(doomed, gl.Tranche(0, 0.1), maturity=1, convention="period-end")
    assert_close(prices.upfront, [1.0], atol=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gl.Tranche(0.03, 0.03), "attach = 0.03 .* below detach"),
        (lambda: gl.Tranche(0, 0.03, running=300), "running = 300"),
        (lambda: gl.price(MODEL, gl.Tranche(3, 6), maturity=5), "3% is 0.03"),
        (lambda: gl.price(MODEL, [], maturity=5), "number of tranches = 0"),
        (lambda: gl.price(MODEL, [(0, 0.03)], maturity=5), "a Tranche, a Basket or an Index"),
        (lambda: gl.price("model", gl.Index(), maturity=5), "a gpuloss model"),
        (lambda: gl.price(MODEL, gl.Index()), "maturity is missing"),
        (lambda: gl.price(MODEL, gl.Index(), maturity=0), "maturity = 0"),
        (lambda: gl.price(MODEL, gl.Index(), maturity=5, rate=5), "rate = 5"),
        (lambda: gl.price(MODEL, gl.Index(), maturity=5, convention="end"), "period-end"),
        (lambda: gl.price(MODEL, gl.Index(), maturity=100, frequency=365), "payment dates"),
        (lambda: gl.DiscountCurve(times=[2, 1], rates=[0, 0]), r"times\[1\] = 1"),
        (lambda: gl.DiscountCurve(times=[1, 1.001], factors=[0.5, 0.99]), "forward rate"),
        (lambda: gl.DiscountCurve(times=[1]), "either rates or factors"),
        (lambda: gl.DiscountCurve(times=[1, 2], factors=[0.9]), "length of factors"),
    ],
)
def test_bad_contracts_are_named(make, message):
    with pytest.raises(gl.InputError, match=message):
        make()
