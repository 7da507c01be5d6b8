import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import gpuloss as gl
from gpuloss.numerics import level_chain
from support import oracles, strategies
from support.backends import STRICT, assert_close, host
from support.market import START
from support.strategies import as_generator

THREE = gl.MarkovModulated._example().replace(names=12)
# The paper's fitted parameters; the values are from a dense matrix exponential.
FITTED = START.replace(
    speed=0.09683163376248,
    alpha=0.00024922254304,
    beta=1.98146548757474,
    gamma=0.00157242963008,
    delta=0.07923944636996,
)


def random_model(seed, names, regimes, switching=1.0, defaulting=0.1):
    random = np.random.default_rng(seed)
    return gl.MarkovModulated(
        names=names,
        generator=as_generator(switching * random.random((regimes, regimes)) ** 4),
        intensities=defaulting * random.random(regimes) ** 4,
        initial=random.dirichlet(np.ones(regimes)),
    )


def test_reference_probabilities(backend):
    expected = [0.430341420764, 0.341346177431, 0.146418805499, 0.0490610223256, 0.0166283948048]
    expected += [6.80729195047e-3, 3.32968534354e-3, 1.77472160552e-3, 9.97518575326e-4]
    assert_close(FITTED.defaults(5).probabilities[:10], [*expected, 6.07701973272e-4], rtol=1e-9)


def test_reference_prices(backend):
    points = [0, 0.03, 0.06, 0.09, 0.12, 0.22]
    tranches = map(gl.Tranche, points, points[1:])
    prices = gl.price(FITTED, tranches, maturity=5, rate=0.01, convention="period-end")
    protection = [0.221984086376, 8.63333916667e-3, 2.44874116683e-3, 1.29612379347e-3]
    annuity = [4.32228575042, 4.86065476733, 4.86810835545, 4.8696137403, 4.87070609543]
    spread = [
        0.0513580311886,
        1.77616794031e-3,
        5.0301698073e-4,
        2.66165626802e-4,
        6.35039019363e-5,
    ]
    assert_close(prices.protection_leg, [*protection, 3.09308842245e-4], rtol=1e-9)
    assert_close(prices.annuity, annuity, rtol=1e-9)
    assert_close(prices.spread, spread, rtol=1e-9)


def test_ehrenfest_has_the_intensities_of_table_6_1_and_a_binomial_stationary_law():
    printed = [0.08259, 0.01268, 0.00310, 0.00170, 0.00141, 0.00128, 0.00118]
    assert_close(START.intensities, printed, atol=5e-6)
    assert_close(stats.binom.pmf(range(7), 6, 0.5) @ START.generator, np.zeros(7), atol=1e-16)
    assert_close(START.generator[1], [0.05, -0.3, 0.25, 0, 0, 0, 0], atol=1e-16)


@pytest.mark.parametrize(
    "model",
    [THREE, START.replace(names=9), THREE.replace(intensities=[0.01, 3.0, 200.0])],
    ids=["mild", "ehrenfest", "stiff"],
)
def test_joint_law_is_the_matrix_exponential(backend, model):
    times = [5.0, 0.0, 0.1, 30.0]
    expected = oracles.joint_law(model, times)
    assert_close(model.regimes_and_defaults(times).probabilities, expected, atol=1e-10)
    assert_close(model.defaults(times).probabilities, expected.sum(axis=1), atol=1e-10)


def test_results_by_starting_regime(backend):
    model = THREE.replace(intensities=np.outer([1, 2], THREE.intensities))
    found = model.by_starting_regime().defaults([1, 4]).probabilities
    expected = [
        [oracles.joint_law(THREE.replace(intensities=i, initial=p), [1, 4]) for p in np.eye(3)]
        for i in model.intensities
    ]
    assert_close(found, np.sum(expected, axis=3), atol=1e-10)


@given(strategies.markov_models(), st.lists(strategies.times, min_size=1, max_size=3))
def test_any_small_model_is_within_its_error_of_extended_precision(model, times):
    law = model.defaults(times)
    exact = np.array([oracles.exact_counts(model, time) for time in times])
    assert np.all(np.abs(law.probabilities - exact).max(axis=1) <= law.error)
    assert law.error.max() <= 1e-10
    assert law.probabilities.min() >= 0


@pytest.mark.parametrize("intensity", [0.0, 1e-4, 0.02, 1.0, 1e3, 1e6])
@pytest.mark.parametrize("names", [1, 2000])
def test_one_regime_is_binomial(names, intensity):
    times = np.array([0, 1e-6, 1e-3, 0.7, 5, 30])
    model = gl.MarkovModulated(names=names, generator=[[0]], intensities=[intensity], initial=[1])
    expected = stats.binom.pmf(np.arange(names + 1), names, -np.expm1(-intensity * times)[:, None])
    assert_close(model.defaults(times).probabilities, expected, atol=1e-10)


@pytest.mark.parametrize(("before", "after"), [(0.02, 1e6), (0.3, 0.0), (0.01, 0.4)])
def test_2000_names_with_one_switch_are_a_mixture_of_binomials(before, after):
    model = gl.MarkovModulated(
        names=2000, generator=[[-0.1, 0.1], [0, 0]], intensities=[before, after], initial=[1, 0]
    )

    def given_time_left(left):
        return stats.binom.pmf(
            np.arange(2001), 2000, -np.expm1(-before * (8 - left) - after * left)
        )

    switched, _ = integrate.quad_vec(
        lambda left: 0.1 * np.exp(-0.1 * (8 - left)) * given_time_left(left),
        0,
        8,
        points=np.logspace(-10, 0, 21),
        epsabs=1e-12,
        epsrel=0,
    )
    expected = switched + np.exp(-0.8) * given_time_left(0)
    assert_close(model.defaults(8).probabilities, expected, atol=1e-10)


@pytest.mark.parametrize(("switching", "defaulting"), [(1.0, 0.1), (1e6, 0.1), (0.1, 1e6)])
def test_2000_names_and_50_regimes_have_the_right_factorial_moments(switching, defaulting):
    model = random_model(1, 2000, 50, switching, defaulting)
    law = model.defaults([0.25, 30])
    alive = 2000 - np.arange(2001.0)
    assert law.error.max() <= 1e-10
    assert_close(law.probabilities.sum(axis=1), [1, 1], atol=1e-10)
    pair = oracles.survival_by_squaring(model, 30, 2)
    assert_close(law.probabilities[1] @ (alive * (alive - 1) / (2000 * 1999)), pair, atol=1e-10)


def test_a_fast_cycle_of_regimes_whose_law_keeps_oscillating():
    generator = as_generator(40.0 * np.roll(np.eye(50), 1, axis=1))
    model = gl.MarkovModulated(
        names=1, generator=generator, intensities=np.linspace(0, 0.1, 50), initial=np.eye(50)[0]
    )
    expected = oracles.joint_law(model, [1, 6, 30])
    assert_close(model.regimes_and_defaults([1, 6, 30]).probabilities, expected, atol=1e-10)


def test_both_series_agree_on_a_large_model(monkeypatch):
    model = random_model(2, 300, 20, defaulting=0.3)
    uniformized = model.regimes_and_defaults([0.5, 5]).probabilities
    monkeypatch.setattr(level_chain, "uniformize", lambda *_: [np.full((1, 2), np.inf)] * 2)
    assert_close(model.regimes_and_defaults([0.5, 5]).probabilities, uniformized, atol=1e-11)


def test_a_stiff_row_changes_no_other_row(backend):
    betas = [2.0, 7.4, 2.1, 3.0, 1.0]
    model = START.replace(names=20)
    together = model.replace(beta=betas).defaults([1, 5]).probabilities
    alone = [host(model.replace(beta=beta).defaults([1, 5]).probabilities) for beta in betas]
    assert_close(together, alone, atol=1e-14)


def test_work_ignores_stiffness_and_stays_with_the_stiff_row(monkeypatch):
    work, series = [], level_chain.resolvent_series

    def recording(backend, *arguments):
        work.append((arguments[0].shape[0], arguments[5].shape[1]))
        return series(backend, *arguments)

    monkeypatch.setattr(level_chain, "resolvent_series", recording)
    START.replace(beta=[2.0] * 9).defaults(5)
    assert not work
    for stiff in 5.0, 7.4:
        START.replace(beta=[2.0] * 9 + [stiff]).defaults(5)
    assert work[0] == work[1]
    assert work[0][0] == 1


@pytest.mark.parametrize("beta", [2.0, 7.0, [2.0, 7.0, 2.1, 5.0, 1.0]])
def test_layers_read_off_the_series_equal_those_of_the_law(backend, beta):
    model = START.replace(names=20, beta=beta, recovery=np.linspace(0.0, 1.0, 5))
    points = np.array([0, 0.01, 0.07, 0.3])
    tranches = map(gl.Tranche, points, points[1:])
    found = gl.price(model, tranches, maturity=2, frequency=1).expected_loss
    expected = -np.diff(host(model.loss([1, 2]).stop_loss(points))) / np.diff(points)
    assert_close(found, expected.swapaxes(1, 2), atol=1e-10)


@pytest.mark.parametrize("beta", [2.0, 6.0])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_a_looser_tolerance_still_holds(tolerance, beta):
    model = START.replace(beta=beta)
    law = model.replace(tolerance=tolerance).defaults([1, 5])
    missed = np.abs(law.probabilities - model.defaults([1, 5]).probabilities).sum(axis=1)
    assert np.all(missed <= law.error)
    assert law.error.max() <= tolerance


def test_a_tolerance_below_rounding_is_a_warning():
    with (
        gl.use_backend(STRICT),
        pytest.warns(gl.AccuracyWarning, match="larger tolerance") as caught,
    ):
        THREE.replace(tolerance=1e-15).defaults(5)
    assert caught[0].filename == __file__


def test_the_regime_alone_follows_its_own_chain():
    model = random_model(3, 500, 9, defaulting=5.0)
    regimes = model.regimes_and_defaults(2.0).probabilities.sum(axis=1)
    assert_close(regimes, model.initial @ scipy.linalg.expm(2 * model.generator), atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"names": 0}, r"names = 0 .* from 1 to 10,000"),
        ({"names": 2.5}, "whole number"),
        ({"names": True}, "whole number"),
        ({"recovery": 40}, r"recovery = 40.0 .* \[0, 1\]"),
        ({"recovery": "40%"}, "recovery = '40%'"),
        ({"intensities": [0.1, np.nan, 0.1]}, r"intensities\[1\] = nan"),
        ({"intensities": [0.1, -1, 0.1]}, r"intensities\[1\] = -1"),
        ({"intensities": [0.1, 0.1]}, "length of intensities = 2 .* 3, one for each regime"),
        ({"initial": [0.5, 0.4, 0]}, "sum of initial = 0.9"),
        ({"generator": np.ones((3, 3))}, r"sum of row generator\[0\] = 3"),
        ({"generator": [[1, -1], [0, 0]]}, r"generator\[0, 1\] = -1"),
        ({"generator": [[0, 0], [0]]}, "rows of equal length"),
        ({"generator": np.zeros((2, 3))}, "square"),
        ({"generator": np.zeros((102, 102))}, "regimes = 102"),
        ({"recovery": [0.1, 0.2], "intensities": np.ones((3, 3))}, "do not broadcast"),
        ({"intensity": 1}, "did you mean 'intensities'"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(gl.InputError, match=message):
        THREE.replace(**changes)


@pytest.mark.parametrize("times", [-1, np.inf, [1, np.nan], [], "5", None])
def test_bad_times_are_named(times):
    with pytest.raises(gl.InputError, match="times"):
        THREE.loss(times)


def test_a_stiff_rows_error_holds_at_a_loose_tolerance():
    # The two lengths of this series agree far better than either is right.
    rates = {"generator": [[-80, 80], [35, -35]], "intensities": [1300, 20], "initial": [1, 0]}
    law = gl.MarkovModulated(names=5, **rates, tolerance=1e-3).defaults([1e-10, 0.12])
    exact = gl.MarkovModulated(names=5, **rates).defaults(1e-10)  # by uniformization
    assert np.abs(law.probabilities[0] - exact.probabilities).sum() <= law.error[0]
