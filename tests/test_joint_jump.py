"""The joint-jump model by both routes, against its paper and its full chain."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import gpuloss as gl
from gpuloss.models.joint_jump_chain import pooled
from gpuloss.numerics import grid_chain
from support import group_chains, strategies
from support.backends import STRICT, assert_close, host

# P(at most m defaults) after 1 to 5 years, for m from 0: Tables 2(a) and 3(a) of Miao and Hambly.
TABLES = {
    20: """
0.590474 0.3904021 0.2755539 0.2009936 0.1488797
0.8654197 0.6799661 0.5354986 0.4288148 0.3472717
0.9649288 0.8540239 0.7256721 0.6125636 0.5198219
0.9929703 0.94547 0.8592294 0.7604515 0.6670928
0.9989039 0.9836049 0.9395851 0.8712034 0.792044
0.9998643 0.996012 0.9785354 0.9411632 0.8865881
0.9999864 0.9992077 0.9936814 0.9773494 0.9468737
0.9999989 0.9998704 0.9984538 0.9926688 0.9787981
0.9999999 0.9999824 0.9996847 0.9980068 0.992826
1 0.999998 0.9999463 0.9995454 0.9979501
1 0.9999998 0.9999924 0.9999133 0.9995076
1 1 0.9999991 0.9999862 0.9999012
1 1 0.9999999 0.9999982 0.9999836
1 1 1 0.9999998 0.9999978
1 1 1 1 0.9999998
1 1 1 1 1
1 1 1 1 1
1 1 1 1 1
1 1 1 1 1
1 1 1 1 1
1 1 1 1 1
""",
    60: """
0.2906014 0.1355761 0.067187 0.03348436 0.0166963
0.536908 0.3163036 0.1965105 0.1187822 0.06978918
0.7083877 0.4571624 0.3263505 0.2290583 0.1545842
0.8347858 0.5642999 0.4252769 0.3289669 0.2469917
0.9190443 0.6623842 0.5010821 0.4057875 0.327223
0.9658666 0.757033 0.5710216 0.4659751 0.39045
0.9875262 0.8406514 0.644471 0.5206711 0.441805
0.9960102 0.9053957 0.7212137 0.5776554 0.4885248
0.9988725 0.949206 0.7954959 0.6397878 0.5360506
0.9997161 0.9752972 0.8605885 0.7058353 0.587345
0.9999359 0.9890884 0.9119939 0.7718885 0.6431544
0.9999869 0.9956086 0.9486361 0.8330704 0.7022844
0.9999976 0.9983846 0.9722918 0.8852266 0.7619923
0.9999996 0.9994552 0.9861775 0.9260719 0.818716
0.9999999 0.999831 0.993617 0.9554677 0.8690442
1 0.9999517 0.9972681 0.9749362 0.9105894
1 0.9999872 0.9989148 0.986824 0.9424466
1 0.9999969 0.9995994 0.9935297 0.9651318
1 0.9999993 0.9998624 0.997031 0.9801401
1 0.9999998 0.9999559 0.9987263 0.9893727
1 1 0.9999868 0.9994889 0.9946593
""",
}
# P(0 to 11 defaults by 5 years) for rho = 0, 0.5 and 1, from a dense matrix exponential.
REFERENCE = """
0.025899317817 0.098167054902 0.182322085112 0.22113968889
0.196975401105 0.137374857046 0.0781044807573 0.0372167134517
0.0151643541999 0.00536460973616 0.00166736016995 0.000459625549005
0.037941395651 0.123278546926 0.19787141115 0.210295723445
0.168185515446 0.110056735949 0.0635053794391 0.0349803749703
0.0198210582813 0.0120263926612 0.00775011663545 0.00514002172195
0.0571184750651 0.152655951345 0.204803598511 0.187306585487
0.135755115977 0.0875218498513 0.0554101824773 0.0366150474196
0.0254296393072 0.0181160195619 0.0129173060587 0.00908507004404
"""

both_routes = pytest.mark.parametrize("method", ["chain", "recursion"])
starts = st.sampled_from(["normal", "stationary"])


def example(**changes):
    return gl.JointJump._example().replace(**changes)


def numbers(text, columns):
    return np.array(text.split(), dtype=float).reshape(-1, columns)


@both_routes
@pytest.mark.parametrize("names", TABLES)
def test_the_papers_tables_to_seven_digits(backend, names, method):
    model = example(names=names, down=0.1, jump=0.04, rho=1, start="stationary", method=method)
    found = host(model.defaults([1, 2, 3, 4, 5]).cdf(np.arange(21))).T
    rounded = [[float(f"{x:.7g}") for x in row] for row in found]
    np.testing.assert_array_equal(rounded, numbers(TABLES[names], 5))


@both_routes
def test_reference_values(backend, method):
    law = example(rho=[0, 0.5, 1], method=method).defaults(5)
    assert_close(law.probabilities[:, :12], numbers(REFERENCE, 12), atol=2e-11)


@both_routes
@pytest.mark.parametrize(("base", "jump"), [(0.01, 0.02), (0.005, 0.025), (0, 0.03)], ids="ABC")
def test_the_sets_of_table_5_against_the_full_chain(base, jump, method):
    model = gl.JointJump(
        names=(25, 25), up=0.1, down=0.1, base=(0.01, base), jump=(0.02, jump), method=method
    )
    for started in model, model.replace(start="stationary"):
        expected = group_chains.joint_jump(started, [3, 5])
        assert_close(started.defaults_by_group([3, 5]).joint, expected, atol=1e-11)


@both_routes
@pytest.mark.parametrize("start", ["normal", "stationary"])
def test_groups_with_jumps_of_their_own(backend, start, method):
    model = example(names=(4, 2, 3), up=0.7, jump=[0.3, 0, 1.1], start=start, method=method)
    expected = group_chains.joint_jump(model, [2, 0, 0.01])
    assert_close(model.defaults_by_group([2, 0, 0.01]).joint, expected, atol=1e-11)


@st.composite
def models(draw, rate, sizes):
    names = draw(sizes)
    by_group = st.lists(rate, min_size=len(names), max_size=len(names))
    rho = st.sampled_from([0.0, 1.0]) | st.floats(0.01, 0.99)
    keywords = {"up": rate, "down": rate, "base": by_group, "jump": by_group, "rho": rho}
    return gl.JointJump(names=names, **draw(st.fixed_dictionaries(keywords | {"start": starts})))


MODERATE = st.sampled_from([0.0, 0.5]) | strategies.log_uniform(1e-2, 5)
ANY_RATE = MODERATE | strategies.log_uniform(1e-9, 1e12)


@given(models(MODERATE, st.lists(st.integers(1, 3), min_size=1, max_size=2)), strategies.times)
def test_both_routes_equal_the_full_chain(model, time):
    expected = group_chains.joint_jump(model, [time])[0]
    for method in "chain", "recursion":
        law = model.replace(method=method).defaults_by_group(time)
        assert np.abs(law.joint - expected).sum() <= law.error + 1e-12


@given(models(ANY_RATE, st.lists(st.integers(1, 7), min_size=1, max_size=2)), strategies.times)
def test_the_routes_agree_at_any_rates(model, time):
    one, other = (model.replace(method=m).defaults_by_group(time) for m in ("chain", "recursion"))
    assert np.abs(one.joint - other.joint).sum() <= one.error + other.error
    # The index comes from the chain of a single name.
    index = gl.price(model, gl.Index(), maturity=1, frequency=1, convention="average")
    assert_close(index.expected_loss[0, 0], model.loss(1).mean(), atol=1e-10)


def test_coinciding_rates_of_decay():
    model = example(names=12, up=0.5, down=0, jump=0.25, rho=0.5)
    expected = group_chains.joint_jump(model, [4])
    for method in "chain", "recursion":
        assert_close(model.replace(method=method).defaults([4]).probabilities, expected, atol=1e-11)


@pytest.mark.parametrize(("names", "rho"), [((40, 40, 40), 1), ((25, 25), 0.5)])
def test_large_pools_of_like_groups_are_one_group(names, rho):
    split = example(names=names, rho=rho, start="stationary")
    whole = example(names=sum(names), rho=rho, start="stationary", method="recursion")
    assert_close(split.defaults(5).probabilities, whole.defaults(5).probabilities, atol=1e-11)


@pytest.mark.parametrize("inverse_entries", [grid_chain.MAX_INVERSE_ENTRIES, 48])
def test_rows_of_every_route_in_one_batch(backend, monkeypatch, inverse_entries):
    # With room for two phases only, the stiff row with rho < 1 takes the recursion.
    monkeypatch.setattr(grid_chain, "MAX_INVERSE_ENTRIES", inverse_entries)
    rows = {
        "rho": [1, 0.5, 0.2, 1, 0.5],
        "down": [0.9, 0.9, 1e7, 1e7, 5],
        "up": [1, 1, 1e7, 1e7, 1],
    }
    model = example(names=(3, 2), base=[0.01, 0.1], recovery=[0.2, 0.5])
    alone = [
        host(model.replace(**dict(zip(rows, row, strict=True)), method="recursion").loss(1).sf(0.1))
        for row in zip(*rows.values(), strict=True)
    ]
    assert_close(model.replace(**rows).loss(1).sf(0.1), alone, atol=1e-10)


def test_calibration_recovers_rho_and_a_groups_jump():
    truth = example(names=(6, 4), up=0.3, jump=[0.06, 0.2], recovery=[0.4, 0.2])
    tranches = [gl.Tranche(0, 0.1), gl.Tranche(0.1, 0.2), gl.Tranche(0.2, 0.4)]
    spreads = gl.price(truth, tranches, maturity=3).spread
    quotes = [gl.Quote(t, spread=s) for t, s in zip(tranches, spreads, strict=True)]
    start = truth.replace(rho=0.9, jump=[0.06, 0.1])
    fit = gl.calibrate(start, quotes, free=["rho", "jump[1]"], maturity=3)
    np.testing.assert_allclose([fit.model.rho, *fit.model.jump], [0.5, 0.06, 0.2], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rho": 1.2}, r"rho = 1.2 .* \[0, 1\]"),
        ({"start": "stationery"}, "did you mean 'stationary'"),
        ({"names": (5, 5), "base": [0.1, 0.2, 0.3]}, "length of base = 3"),
        ({"names": (5, 5), "jump": -1}, "jump = -1"),
        ({"names": (200, 200, 200)}, "8,120,601 ways"),
        ({"names": (40, 40, 40)}, "states, and the limit is 4,194,304"),
        ({"names": (50, 50), "method": "recursion"}, "1,758,276 terms"),
        ({"names": 300, "method": "recursion"}, "at most 250 names"),
    ],
)
def test_bad_input_and_large_chains_are_refused(changes, message):
    with pytest.raises(gl.InputError, match=message):
        example(**changes).defaults(5)


def test_a_stiff_chain_too_large_for_every_route_is_refused():
    with pytest.raises(gl.AccuracyError, match="use lower rates"):
        example(names=(44, 44), up=1e6, down=1e6, jump=1e5).defaults(5)


def test_a_large_pool_that_switches_very_fast_defaults_at_its_mean_rate():
    model = example(names=300, up=1e12, down=1e12, rho=0.5)
    # A name is excited half of the time, whether alone or with all others.
    expected = binom.pmf(np.arange(301), 300, -np.expm1(-5 * (0.01 + 0.06 / 2)))
    assert_close(model.defaults(5).probabilities, expected, atol=1e-10)


def test_a_device_takes_unlike_rows_in_a_few_classes():
    model = example(names=(4, 3), up=np.geomspace(1e-3, 0.3, 8), jump=[0.01, 0.06])
    expected = model.defaults_by_group(1).joint
    with gl.use_backend(STRICT):
        assert_close(model.defaults_by_group(1).joint, expected, atol=1e-11)
    frail = np.array([[4, 0], [7, 0], [5, 1], [8, 0]])
    assert pooled(frail, 99).tolist() == [[7, 0], [7, 0], [5, 1], [8, 0]]
    assert pooled(frail, 7).tolist() == frail.tolist()


def test_a_basket_on_large_groups_keeps_to_the_memory_budget():
    rates = {"up": np.linspace(1e-4, 1.01e-4, 150), "down": 0.9, "base": 1e-4, "jump": 1e-3}
    model = gl.JointJump(names=(150, 150), **rates, rho=0.5, start="stationary")
    first = gl.price(model.replace(up=1e-4), gl.Basket(1), maturity=1).spread
    tracemalloc.start()
    with gl.use_backend("numpy", memory=2**22):
        spreads = gl.price(model, gl.Basket(1), maturity=1).spread
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**23
    assert_close(spreads[0], first, atol=1e-10)
