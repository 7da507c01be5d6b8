"""The recovery process against its paper, closed forms and simulation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import gpuloss as gl
from gpuloss.bounded_distribution import bounded
from gpuloss_backends.backend import Backend
from support.backends import assert_close, host
from support.claims import fixed, poisson_gamma_sf
from support.strategies import log_uniform

PAPER = gl.RecoveryProcess(debt=10, rate=0.05, intensity=5, payment=gl.Exponential(mean=2))
DECAY = gl.ExponentialDecay(level=5, decay=1)
few = settings(max_examples=settings().max_examples // 2)


def figures(process, times=1.0):
    rate, debt = process.recovery_rate(times), process.remaining_debt(times)
    return np.array([host(a) for a in (debt.mean(), debt.std(), rate.mean(), rate.std())])


@pytest.mark.parametrize("method", ["fft", "panjer"])
def test_table_1(backend, method):
    found = figures(PAPER.replace(cells=100, method=method))
    assert found.round(6).tolist() == [2.702981, 3.139094, 0.742884, 0.298600]


@pytest.mark.parametrize(
    ("pieces", "row"),
    [(100, [0.541484, 0.338744]), (400, [0.539878, 0.338791]), (1000, [0.539557, 0.338800])],
)
def test_table_3(backend, pieces, row):
    found = figures(PAPER.replace(intensity=DECAY, cells=100, pieces=pieces))
    assert found[2:].round(6).tolist() == row


STEADY = [2.70224198063, 3.13843254416, 0.74295479159, 0.29853693828, 0.42092466283]
DECAYING = [4.84214810273, 3.56135483077, 0.53940062469, 0.33876655061, 0.19457640985]


@pytest.mark.parametrize(
    ("intensity", "expected"),
    [
        (5, STEADY),
        (DECAY, DECAYING),
        (lambda t: 5 * np.exp(-t), DECAYING),
        (lambda t: 5 * math.exp(-t), DECAYING),
    ],
    ids=["constant", "decay", "function", "scalar function"],
)
def test_the_default_gives_the_converged_values(backend, intensity, expected):
    process = PAPER.replace(intensity=intensity)
    np.testing.assert_allclose(figures(process), expected[:4], atol=1e-6, rtol=0)
    assert_close(process.completion_probability(1), expected[4], atol=1e-7)
    assert_close(process.remaining_debt(1).mass_at_zero, expected[4], atol=1e-7)


def test_rounding_down_and_up_brackets_the_recovery():
    low, high = (figures(PAPER.replace(cells=50, discretisation=d))[2] for d in ("left", "right"))
    assert low < STEADY[2] < high


@few
@given(log_uniform(1e-3, 300), log_uniform(0.02, 5), st.floats(1, 30), log_uniform(1e-20, 1e20))
def test_without_interest_gamma_payments_have_a_closed_form(payments, total, shape, debt):
    scale = total / shape / max(payments, 1)
    payment = gl.Gamma(shape=shape, scale=scale * debt)
    process = gl.RecoveryProcess(debt=debt, intensity=payments / 2, payment=payment, tolerance=1e-6)
    law, x = process.recovery_rate(2), min(total, 1) * np.array([0.3, 0.7, 0.99])
    assert_close(law.sf(x), poisson_gamma_sf(x, payments, scale, shape), atol=2e-6)
    assert_close(law.mass_at_zero, math.exp(-payments), atol=1e-14)
    expected = poisson_gamma_sf(1.0, payments, scale, shape)
    assert_close(process.completion_probability(2), expected, atol=1e-6)


def test_a_narrow_law_is_refined_where_it_lies():
    process = gl.RecoveryProcess(debt=1000, intensity=2, payment=gl.Exponential(mean=0.5))
    law, x = process.replace(tolerance=1e-5).recovery_rate(1), np.array([0.3, 0.6, 1.2])
    assert_close(law.sf(x / 1000), poisson_gamma_sf(x, 2, 0.5), atol=1e-5)


def test_a_probability_beside_an_unbounded_density_is_right_or_draws_a_warning():
    process = PAPER.replace(rate=0, intensity=2, payment=gl.Gamma(shape=0.5, scale=4))
    law, x = process.recovery_rate(1), np.array([0, 0.003, 0.02, 0.999])
    assert_close(law.sf(x), poisson_gamma_sf(10 * x, 2, 4, 0.5), atol=1e-6)
    for near in 1e-6, 1e-4, 5e-4:
        with pytest.warns(gl.AccuracyWarning, match="unbounded"):
            law.sf(near)


def exact_sf(x, rate, intensity, time):
    """Return P(share > x) for payments of mean 0.2 and a positive rate.

    The Laplace transform is that of a negative binomial number of exponential claims.
    """
    size, last = intensity / rate, math.exp(-rate * time)
    n = np.arange(1, 3000)
    return special.gammaincc(n, np.asarray(x)[..., None] / (0.2 * last)) @ stats.nbinom.pmf(
        n, size, last
    )


@pytest.mark.parametrize(("rate", "intensity", "time"), [(0.05, 5, 1), (0.9, 3, 3), (0.1, 0.4, 30)])
def test_with_interest_exponential_payments_have_a_closed_form(backend, rate, intensity, time):
    process = PAPER.replace(rate=rate, intensity=intensity)
    law, x = process.recovery_rate(time), np.array([0, 0.1, 0.5, 0.93])
    assert_close(law.sf(x), exact_sf(x, rate, intensity, time), atol=1e-7)
    assert_close(law.mass_at_maximum, exact_sf(1, rate, intensity, time), atol=1e-7)
    owed = 10 * math.exp(rate * time)
    assert_close(
        process.remaining_debt(time).cdf(owed * (1 - x[1:])), host(law.sf(x[1:])), atol=1e-9
    )


def test_a_negative_rate_is_a_positive_one_run_backwards():
    forwards = PAPER.replace(rate=-0.4, intensity=gl.ExponentialDecay(level=2, decay=0.5))
    growing = gl.ExponentialDecay(level=2 / math.e, decay=-0.5)
    for payment in gl.Weibull(shape=2, scale=2), fixed(1.7):
        backwards = PAPER.replace(debt=10 * math.exp(-0.8), rate=0.4, intensity=growing)
        laws = [p.replace(payment=payment).recovery_rate(2) for p in (forwards, backwards)]
        assert_close(laws[0].cdf([0.2, 0.5, 0.9]), laws[1].cdf([0.2, 0.5, 0.9]), atol=2e-7)


@pytest.mark.parametrize(("parts", "rate"), [(1, 0), (3, 0), (10, 0), (12, 0), (4, 7e-18)])
def test_equal_instalments_pay_off_the_debt_exactly(backend, parts, rate):
    process = gl.RecoveryProcess(debt=1, rate=rate, intensity=4, payment=fixed(1 / parts))
    law, paid = process.recovery_rate(2), np.arange(parts)
    assert_close(law.cdf(paid / parts), stats.poisson.cdf(paid, 8), atol=1e-9)
    assert_close(law.cdf((paid + 0.999) / parts), stats.poisson.cdf(paid, 8), atol=1e-9)
    assert_close(process.completion_probability(2), stats.poisson.sf(parts - 1, 8), atol=1e-9)
    mean = parts / 4 * stats.gamma.cdf(2, parts + 1, scale=1 / 4)
    assert_close(process.completion_time_mean(2), mean, atol=2e-7)


def test_instalments_that_just_miss_the_debt_are_not_passed_off_as_converged():
    process = gl.RecoveryProcess(debt=1, rate=1e-11, intensity=3, payment=fixed(0.25))
    with pytest.warns(gl.AccuracyWarning, match="estimated error"):
        process.replace(tolerance=1e-3, method="panjer").completion_probability(1)


@pytest.mark.parametrize(("rate", "decay", "time"), [(0.3, 0.0, 1.5), (0.02, 1.0, 100)])
def test_a_fixed_payment_with_interest_counts_by_its_date(backend, rate, decay, time):
    # Any two payments pay off the debt, and one does so if it comes before a deadline.
    intensity, deadline = gl.ExponentialDecay(level=0.8, decay=decay), 0.77
    payment = fixed(math.exp(rate * deadline))
    process = gl.RecoveryProcess(debt=1, rate=rate, intensity=intensity, payment=payment)
    early, total = (0.8 * t * special.exprel(-decay * t) for t in (deadline, time))
    expected = 1 - math.exp(-total) * (1 + total - early)
    assert_close(process.completion_probability(time), expected, atol=1e-7)


def test_a_capped_payment_has_an_atom_beside_its_density(backend):
    process = PAPER.replace(rate=0, intensity=1.5, payment=gl.Layer(PAPER.payment, limit=4))
    law, capped = process.recovery_rate(1), 1.5 * math.exp(-2)
    assert_close(law.cdf(0.25), 1 - poisson_gamma_sf(2.5, 1.5, 2), atol=1e-7)
    with pytest.warns(gl.AccuracyWarning, match="density jumps"):
        atom = host(law.cdf([0.4, 0.8])) - host(law.cdf([0.4 - 1e-9, 0.8 - 1e-9]))
    np.testing.assert_allclose(atom, math.exp(-1.5) * np.array([capped, capped**2 / 2]), atol=1e-8)


@pytest.mark.parametrize(
    "intensity",
    [
        gl.PiecewiseConstant(times=[0.3, 1, 2], rates=[4, 0, 7]),
        lambda t: np.where(t < 0.3, 4.0, 7.0 * (t >= 1)),
        lambda t: 4 if t < 0.3 else 7 * (t >= 1),
    ],
    ids=["piecewise", "function", "scalar function"],
)
def test_without_interest_only_the_expected_payments_matter(backend, intensity):
    found = PAPER.replace(rate=0, intensity=intensity).completion_probability([0.2, 1, 0.5, 2.5])
    assert_close(found, [poisson_gamma_sf(10, n, 2) for n in (0.8, 1.2, 1.2, 11.7)], atol=1e-7)


@pytest.mark.parametrize(
    "payment",
    [
        gl.Lomax(shape=0.8, scale=1),
        gl.Layer(gl.Lognormal(mu=0.5, sigma=1), deductible=0.5, limit=3),
        gl.Mixture([gl.Empirical([0, 1, 2.5, 30]), stats.uniform(1, 3)], [0.4, 0.6]),
    ],
    ids=["no mean", "layer", "mixture"],
)
def test_simulation_agrees_within_four_standard_errors(backend, payment):
    intensity = gl.PiecewiseConstant(times=[0.5, 9], rates=[6, 2])
    process = PAPER.replace(rate=0.2, intensity=intensity, payment=payment, tolerance=1e-4)
    law, times = process.recovery_rate([0.5, 2]), [0.5, 2]
    found = process.simulate(times, paths=4000 if backend.name == "strict" else 40_000)
    with gl.use_backend("numpy"):
        remaining = process.remaining_debt(times).mean()
    for estimate, exact in [
        (found, host(law.mean())),
        (found.completion_probability, host(law.mass_at_maximum)),
        (found.remaining_debt, remaining),
    ]:
        assert (abs(host(estimate.mean) - exact) < 4 * host(estimate.standard_error)).all()


def test_at_time_zero_or_with_no_payments_all_is_owed(backend):
    for process, time in (
        (PAPER, 0),
        (PAPER.replace(payment=fixed(3)), 0),
        (PAPER.replace(intensity=0), 2),
    ):
        law = process.remaining_debt(time)
        assert_close(law.mass_at_maximum, 1.0, atol=1e-12)
        assert_close(law.quantile(0.5), 10 * math.exp(0.05 * time), rtol=1e-14)
        assert_close(process.completion_time_mean(time), 0.0, atol=1e-12)
        assert_close(process.simulate(time, paths=9).mean, 0.0)


def test_the_partial_mean_of_the_completion_time(backend):
    times = np.array([2.0, 0.5, 0])

    def completed(time):
        return exact_sf(1, 0.05, 5, time)

    expected = [
        t * completed(t) - integrate.fixed_quad(np.vectorize(completed), 0, t, n=20)[0]
        for t in times
    ]
    assert_close(PAPER.completion_time_mean(times), expected, atol=2e-7)


def test_a_debt_that_is_paid_off_long_before_the_horizon():
    # It takes one payment more than the two that fit into the debt on average.
    process = gl.RecoveryProcess(debt=2, intensity=50, payment=gl.Exponential(mean=1))
    assert_close(process.completion_time_mean(100), 3 / 50, atol=1e-5)


def test_a_row_of_a_batch_equals_that_row_alone(backend):
    def process(debt, rate, mean):
        payment = gl.Mixture([fixed(2), gl.Exponential(mean=mean)], [0.5, 0.5])
        return PAPER.replace(debt=debt, rate=rate, payment=payment, tolerance=1e-4)

    batch, times = process([[6], [10]], [0, 0.1, -0.1], [1, 2, 3]), [[1.5, 0.2]]
    found = host(batch.remaining_debt(times).std())
    completed = host(batch.completion_time_mean(0.5))
    assert found.shape == (2, 3, 1, 2)
    for index, row in ((0, 0), (6, 0, 1)), ((1, 2), (10, -0.1, 3)):
        with gl.use_backend("numpy"):
            alone = process(*row)
            assert_close(alone.remaining_debt(times).std(), found[index], atol=1e-4 * row[0])
            assert_close(alone.completion_time_mean(0.5), completed[index], atol=1e-4)


def test_many_horizons_in_small_chunks_equal_each_alone():
    times = np.linspace(3, 0, 70)
    with gl.use_backend(Backend(threads=2, memory=2**23)):
        found = PAPER.completion_probability(times)
    assert_close(found, [exact_sf(1, 0.05, 5, time) for time in times], atol=1e-7)


def test_an_unmet_tolerance_is_reported():
    with pytest.warns(gl.AccuracyWarning, match="above tolerance"):
        law = PAPER.replace(rate=0, tolerance=1e-15, cells=10).recovery_rate(1)
    assert law.error > 1e-15


def test_the_queries_of_a_bounded_distribution(backend):
    # Atoms at 0, 2 and 4, with 0.2 spread over (0, 2) and 0.3 over (2, 4).
    masses = backend.asarray([0.1, 0.2, 0.15, 0.3, 0.25])
    law = bounded(backend, masses, backend.asarray(4.0), backend.asarray(0.0))
    x = [-np.inf, -1, 0, 1, 2, 3, 4, np.inf]
    cdf = np.array([0, 0, 0.1, 0.2, 0.45, 0.6, 1, 1])
    for query, expected in (law.cdf, cdf), (law.sf, 1 - cdf):
        with pytest.warns(gl.AccuracyWarning, match="density jumps"):
            assert_close(query(x), expected, atol=1e-15)
    assert_close(law.stop_loss(x), [np.inf, 3.4, 2.4, 1.55, 0.8, 0.325, 0, 0], atol=1e-15)
    assert_close(law.quantile([0, 0.1, 0.2, 0.4, 0.6, 0.8, 1]), [0, 0, 1, 2, 3, 4, 4], atol=1e-14)
    assert_close(law.expected_shortfall([0, 0.4, 0.9]), [2.4, 2 / 0.6, 4], atol=1e-14)
    assert_close(law.mean(), 2.4, atol=1e-15)
    square = 0.2 * 4 / 3 + 0.15 * 4 + 0.3 * 28 / 3 + 0.25 * 16
    assert_close(law.std(), math.sqrt(square - 2.4**2), atol=1e-15)


@pytest.mark.parametrize(
    ("changes", "time", "message"),
    [
        ({"debt": 0}, 1, "debt = 0"),
        ({"discretisation": "left"}, 1, "give cells too"),
        ({"intensity": lambda t: 1 - t}, 2, r"intensity\(1.*\) = -"),
        ({"intensity": lambda t: "five"}, 1, "one real number"),
        ({}, 101, r"times = 101.* \[0, 100\]"),
    ],
)
def test_bad_input_is_refused(changes, time, message):
    with pytest.raises(gl.InputError, match=message):
        PAPER.replace(**changes).recovery_rate(time)
