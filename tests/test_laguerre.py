"""The Laguerre toolkit, against closed forms and mpmath."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

import gpuloss as gl
from gpuloss import laguerre
from support.backends import assert_close, host
from support.strategies import log_uniform

X = np.linspace(0, 10, 41)
TIMES = np.geomspace(1e-3, 10, 30)
PAIRS = {
    "decay": (lambda s: 1 / (s + 1), lambda t: np.exp(-t)),
    "sine": (lambda s: 1 / (s * s + 1), np.sin),
    "bessel": (lambda s: (s * s + 1) ** -0.5, special.j0),
    "pole at 0": (lambda s: s**-0.5, lambda t: (np.pi * t) ** -0.5),
    "logarithm": (lambda s: np.log(s) / s, lambda t: -np.euler_gamma - np.log(t)),
    "cancelling": (lambda s: np.log(1 + 1 / s), lambda t: special.exprel(-t)),
    "diffusion": (lambda s: np.exp(-np.sqrt(s)) / s, lambda t: special.erfc(0.5 / np.sqrt(t))),
    "growth": (lambda s: 1 / (s - 2), lambda t: np.exp(2 * t)),
    "slow growth": (
        lambda s: (s - 0.28) ** -0.3,
        lambda t: t**-0.7 * np.exp(0.28 * t) / math.gamma(0.3),
    ),
    "wild growth": (lambda s: 1 / (s - 50), lambda t: np.exp(50 * t)),
    "power": (lambda s: 40320 / s**9, lambda t: t**8),
    "stiff": (lambda s: 1 / (s + 1e4) + 1 / (s + 1), lambda t: np.exp(-1e4 * t) + np.exp(-t)),
    "steep": (lambda s: (1 + s / 5e3) ** -50 / s, lambda t: special.gammainc(50, 5e3 * t)),
    "hidden wave": (
        lambda s: 0.04 / (s * s + 1600) + s**-1.5,
        lambda t: 1e-3 * np.sin(40 * t) + 2 * np.sqrt(t / np.pi),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_inversion_meets_its_tolerance_and_its_estimate(name):
    transform, exact = PAIRS[name]
    found, expected = laguerre.invert(transform, TIMES), exact(TIMES)
    size = np.maximum(np.abs(expected), 1)
    assert np.all(
        np.abs(found.values - expected) <= np.minimum(3 * found.error + 1e-13 * size, 1e-10 * size)
    )


def test_inversion_is_batched_and_keeps_the_order_and_shape_of_times(backend):
    rates, times = np.array([[-1.5], [0.0], [30.0]]), np.array([[2.0, 0.0], [1e-4, 2.0]])
    shifts = backend.xp.astype(backend.asarray(rates), backend.xp.complex128)
    found = gl.invert_laplace(lambda s: (s + shifts) ** -1.5 + 1 / (s + 1), times)
    expected = 2 * np.sqrt(times / np.pi) * np.exp(-rates[..., None] * times) + np.exp(-times)
    assert_close(found, expected, atol=1e-10, rtol=1e-10)
    assert gl.invert_laplace(lambda s: 1 / s, []).shape == (0,)


@pytest.mark.parametrize(
    ("transform", "limit"),
    [
        (lambda s: 3 / (s + 1e7), 3.0),
        (lambda s: s**-1.5, 0.0),
        (lambda s: np.log(1 + 1 / s), 1.0),
        (lambda s: s**15 / (s + 1) ** 16, 1.0),
        (lambda s: np.exp(-s) / s, 0.0),
        (lambda s: -(s**-0.5), -np.inf),
    ],
)
def test_time_zero_is_the_limit_from_the_right(transform, limit):
    assert gl.invert_laplace(transform, 0) == pytest.approx(limit, abs=1e-10)


@given(shape=log_uniform(0.2, 40), unit=log_uniform(1e-6, 1e6), other=log_uniform(1e-4, 1e4))
@example(shape=15.6, unit=1.0, other=20.0)  # its rise looks like a faint, fast wave
def test_a_value_ignores_the_other_times_and_the_unit(shape, unit, other):
    times = unit * shape * np.array([1.0, other])
    found = gl.invert_laplace(lambda s: (1 + unit * s) ** -shape / s, times)
    assert_close(found, special.gammainc(shape, times / unit), atol=1e-10)


def test_many_times_at_once():
    times = np.linspace(0, 20, 10_000)
    found = gl.invert_laplace(lambda s: 1 / ((s + 0.3) ** 2 + 1), times)
    assert_close(found, np.exp(-0.3 * times) * np.sin(times), atol=1e-12)


@pytest.mark.parametrize("frequency", [0.1, 3, 8, 30])
def test_many_times_of_a_wave_beside_a_power(backend, frequency):
    times = np.linspace(0.01, 10, 3000)
    found = gl.invert_laplace(lambda s: frequency / (s * s + frequency**2) + s**-1.5, times)
    assert_close(found, np.sin(frequency * times) + 2 * np.sqrt(times / np.pi), atol=1e-11)


@pytest.mark.parametrize("power", [1, 2])
def test_a_jump_or_kink_is_reported_with_an_honest_error(power):
    times = np.array([0.6, 1.02, 2.0])
    with pytest.warns(gl.AccuracyWarning, match="kink, a jump"):
        found = laguerre.invert(lambda s: np.exp(-s) / s**power, times)
    missed = np.abs(found.values - (times > 1) * (times - 1) ** (power - 1))
    assert np.all(missed <= np.minimum(found.error, 0.05))


@pytest.mark.parametrize("delay", [1e-3, 0.02, 0.1])
def test_a_short_delay_is_not_taken_for_growth(delay):
    with pytest.warns(gl.AccuracyWarning, match="kink, a jump"):
        assert_close(gl.invert_laplace(lambda s: np.exp(-delay * s) / s, 1.0), 1.0, atol=1e-4)


@pytest.mark.parametrize(
    ("frequency", "rate", "weight"), [(263, 31, 1e-6), (880, 10, 4e-7), (977, 18, 7e-4)]
)
@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_an_oscillation_does_not_hide_growth(frequency, rate, weight, tolerance):
    found = gl.invert_laplace(
        lambda s: frequency / (s * s + frequency**2) + weight / (s - rate), 1.0, tolerance=tolerance
    )
    expected = math.sin(frequency) + weight * math.exp(rate)
    assert_close(found, expected, atol=tolerance * max(expected, 1))


def test_what_is_no_transform_is_refused():
    with pytest.raises(gl.AccuracyError, match="not finite"):
        gl.invert_laplace(lambda s: s * np.nan, 1.0)


@pytest.mark.parametrize("pole", [800, 1200, 2000, 3000 + 1000j, 1e7])
def test_growth_past_the_largest_number_is_refused(pole):
    with pytest.raises(gl.AccuracyError, match=r"not finite|e\^700"):
        gl.invert_laplace(lambda s: 1 / (s - pole) + 1 / (s - np.conj(pole)) + 1 / s, 1.0)


@given(shape=log_uniform(0.2, 6), rate=st.floats(-3, 30), rows=st.sampled_from([1, 3]))
def test_many_windows_and_rows_of_different_growth(shape, rate, rows):
    times, rates = np.geomspace(1e-4, 5, 600), np.linspace(rate, 0, rows)[:, None]
    found = laguerre.invert(lambda s: (s - rates) ** -shape, times)
    expected = times ** (shape - 1) / math.gamma(shape) * np.exp(rates * times)
    size = np.maximum(np.maximum.accumulate(expected, axis=1), 1)
    assert np.all(
        np.abs(found.values - expected) <= np.minimum(3 * found.error + 1e-13 * size, 1e-10 * size)
    )


def test_functions_at_high_order_and_large_arguments():
    x = [0, 1e-9, 3.0, 2000.0, 16_000.0, 17_000.0, 1e30]
    found = laguerre.functions(4097, x)
    with mpmath.workdps(30):
        for n in 7, 4096:
            exact = [
                mpmath.exp(-y / 2) * mpmath.laguerre(n, 0, y, maxprec=10**5)
                for y in map(mpmath.mpf, x)
            ]
            np.testing.assert_allclose(found[:, n], np.array(exact, float), rtol=1e-10, atol=1e-300)


def test_the_closed_form_of_the_paper(backend):
    """(A.21), and (A.7)."""
    rates = np.array([[0.3], [2.0]])
    dagger = 2 * rates / (2 * rates + 1) * ((2 * rates - 1) / (2 * rates + 1)) ** np.arange(80)
    series = laguerre.exponential(rates[:, 0], scale=1, order=80)
    assert_close(series.dagger, dagger, atol=1e-15)
    assert_close(series.sharp, np.diff(dagger, prepend=0), atol=1e-15)
    assert_close(
        laguerre.Series.from_sharp(np.diff(dagger, prepend=0))(X),
        rates * np.exp(-rates * X),
        atol=1e-13,
    )


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_three_routes_give_one_density_with_its_tail_and_moments(backend, unit):
    law, xp = stats.gamma(6, scale=unit), backend.xp
    routes = (
        laguerre.erlang(6, 1 / unit),
        laguerre.from_transform(lambda s: (1 + unit * s) ** -6),
        laguerre.from_density(lambda x: (x / unit) ** 5 * xp.exp(-x / unit) / (120 * unit)),
    )
    for series in routes:
        assert_close(series(unit * X), law.pdf(unit * X), atol=1e-11 / unit)
        assert host(series.error) < 1e-10 / unit
        assert_close(series.tail()(unit * X), law.sf(unit * X), atol=1e-10)
        for power in range(4):
            assert_close(series.moment(power), law.moment(power), rtol=1e-8)


@given(rates=st.lists(log_uniform(0.05, 20), min_size=2, max_size=2), stages=st.integers(1, 30))
def test_convolution_multiplies_transforms(rates, stages):
    found = laguerre.erlang(stages, rates[0]).convolve(laguerre.exponential(rates[1]))
    s = np.array([0, 0.1, 1 + 2j])
    expected = (1 + s / rates[0]) ** -stages / (1 + s / rates[1])
    np.testing.assert_allclose(found.transform(s), expected, atol=1e-9)


@pytest.mark.parametrize("scale", [None, 3.0])
def test_matrix_convolution(backend, scale):
    left, right = np.array([[1.0, 2.0, 1.5], [0.7, 3.0, 2.2]]), np.array([[4.0], [5.0], [0.9]])
    found = laguerre.exponential(left, scale=scale).convolve(
        laguerre.exponential(right, scale=scale), matrix=True
    )
    a, b = left[:, :, None, None], right[None, :, :, None]
    expected = (a * b / (b - a) * (np.exp(-a * X) - np.exp(-b * X))).sum(axis=1)
    assert_close(found(X), expected, atol=1e-10)
    assert host(found.error).max() < 1e-9


@pytest.mark.parametrize("name", ["sine", "growth", "bessel"])
def test_a_horizon_serves_functions_that_do_not_decay(name):
    transform, exact = PAIRS[name]
    series = laguerre.from_transform(transform, horizon=10)
    assert np.abs(series(X) - exact(X)).max() <= series.error <= 1e-10 * np.abs(exact(X)).max()
    with pytest.raises(gl.InputError, match="horizon, 10"):
        series(11)
    with pytest.raises(gl.InputError, match="no horizon"):
        series.tail()


def test_bivariate_calculus(backend):
    """Downton's bivariate exponential law, with mean 2000 in x and 2 in y."""
    series = laguerre.from_bivariate_transform(lambda r, s: 0.5 / ((1 + 1e3 * r) * (1 + s) - 0.5))
    u, y = X[::8, None], X[::10]
    density = 0.5e-3 * np.exp(-u - y) * special.i0(np.sqrt(2 * u * y))
    assert_close(series(1e3 * u[:, 0], y), density, atol=1e-13)
    assert_close(series.tail(0)(0, y), np.exp(-y / 2) / 2, atol=1e-10)
    assert_close(series.tail(0).tail(1)(1e3 * X, 0), np.exp(-X / 2), atol=1e-10)
    assert_close(series.moment(1, 1), 6000, rtol=1e-9)
    assert_close(series.convolve(series).tail(0)(0, y), y * np.exp(-y / 2) / 4, atol=1e-10)
    again = laguerre.BivariateSeries.from_sharp(host(series.sharp), scale=series.scale)
    assert_close(again.dagger, host(series.dagger), atol=1e-17)


@pytest.mark.parametrize(
    "make",
    [
        lambda: laguerre.from_transform(lambda s: (1 - np.exp(-s)) / s),
        lambda: laguerre.from_transform(lambda s: 1 / (s * s + 1)),
        lambda: laguerre.from_density(lambda x: np.exp(-np.abs(x - 1)), order=256),
        lambda: laguerre.from_density(lambda x: np.exp(-x) + np.exp(-(((x - 3e3) / 100) ** 2))),
    ],
)
def test_a_slow_series_says_so(make):
    with pytest.warns(gl.AccuracyWarning, match="converges too slowly"):
        assert make().error > 1e-4


def test_a_doubtful_moment_says_so():
    series = laguerre.from_density(lambda x: 5 / (1 + x) ** 6, tolerance=1e-6)
    with pytest.warns(gl.AccuracyWarning, match="tail is too heavy"):
        series.moment(5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gl.invert_laplace(lambda s: 1 / s, [1, -1]), r"times\[1\] = -1"),
        (lambda: gl.invert_laplace(lambda s: 1 / s, math.nan), "times = nan"),
        (lambda: gl.invert_laplace("1 / s", 1), "a function"),
        (lambda: gl.invert_laplace(lambda s: math.exp(-s), 1), "must take arrays"),
        (lambda: gl.invert_laplace(lambda s: s[:, None] * [1, 2], 1), "must come last"),
        (lambda: gl.invert_laplace(lambda s: 1 / s, 1, tolerance=0), "tolerance = 0"),
        (lambda: laguerre.from_transform(lambda s: 1 / s, order=33), "even"),
        (lambda: laguerre.functions(10**6, 1.0), "order = 1000000"),
        (lambda: laguerre.Series([1.0, math.nan]), "coefficients"),
        (lambda: laguerre.Series([1.0])(-1), "x = -1"),
        (
            lambda: laguerre.exponential([1, 2]).convolve(laguerre.exponential([1, 2, 3])),
            "broadcast",
        ),
        (
            lambda: laguerre.exponential(1).convolve(laguerre.exponential(1), matrix=True),
            "matrices",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gl.InputError, match=message):
        call()
