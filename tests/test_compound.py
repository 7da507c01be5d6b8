"""Compound laws: the two engines, the grid, and what lies beyond it."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import gpuloss as gl
from gpuloss.numerics.common_unit import common_unit
from gpuloss_backends.backend import Backend
from support.backends import assert_close, host
from support.claims import ONE, counts, poisson_gamma_sf, severities
from support.market import ROOT
from support.strategies import log_uniform
from support.traffic import traffic

SINGLE = gl.CountTable([0, 1])
UNIT = gl.Exponential(mean=1)
RULES = ["mid-point", "left", "right", "mean-preserving"]
DANISH = ROOT.parent / "shared" / "data" / "danishuni.csv"


def test_the_published_lognormal_quantile_needs_no_grid(backend):
    law = gl.compound(gl.Poisson(mean=100), gl.Lognormal(mu=0, sigma=2))
    assert_close(law.quantile(0.999), 5853.1, rtol=5e-4)
    assert_close(law.mean(), 738.9056, atol=5e-5)
    assert_close(law.std(), 10 * np.exp(4), rtol=1e-13)
    assert 0 < host(law.mass_beyond) < 1e-4


@pytest.mark.parametrize(("step", "quantile"), [(0.5, 5851.5), (1, 5849)])
def test_the_published_quantiles_on_given_grids(step, quantile):
    law = gl.compound(gl.Poisson(mean=100), gl.Lognormal(mu=0, sigma=2), step=step, points=2**14)
    assert law.quantile(0.999) == quantile


def test_every_query_of_exponential_claims_matches_the_closed_form(backend):
    law, quantile = gl.compound(gl.Poisson(mean=50), UNIT), 85.105955
    step = float(host(law.step))
    assert_close(law.quantile(0.999), quantile, atol=step)
    x = np.array([30.0, 50, 80])
    # A point stands for the cell around it.
    assert_close(law.sf(x), poisson_gamma_sf(x + step / 2, 50, 1), atol=1e-5)
    assert_close(law.cdf(x), 1 - poisson_gamma_sf(x + step / 2, 50, 1), atol=1e-5)
    excess = integrate.quad(poisson_gamma_sf, quantile, 250, args=(50, 1))[0]
    assert_close(law.expected_shortfall([0, 0.999]), [50, quantile + excess / 1e-3], rtol=2e-5)
    assert_close(law.cdf([-np.inf, -1, np.inf]), [0, 0, 1])
    assert_close(law.stop_loss([-2, np.inf]), [52, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("rule", "shift"), [("mid-point", 0.5), (None, 0.5), ("left", 1), ("right", 0)]
)
def test_rounding_takes_the_mass_of_a_cell(backend, rule, shift):
    law = gl.compound(SINGLE, UNIT, step=0.3, points=20, discretisation=rule)
    cdf = stats.expon.cdf(0.3 * (np.arange(20) + shift))
    assert_close(law.probabilities, np.diff(cdf, prepend=0), atol=1e-10)
    assert_close(law.mass_beyond, 1 - cdf[-1], atol=1e-10)


def test_sharing_a_claim_between_two_points_keeps_its_mean(backend):
    claim = gl.SeverityTable([0.25, 2, 3.9], [0.4, 0.1, 0.5])
    law = gl.compound(SINGLE, claim, step=1, points=6, discretisation="mean-preserving")
    assert_close(law.probabilities, [0.3, 0.1, 0.1, 0.05, 0.45, 0], atol=1e-10)


@pytest.mark.parametrize("rule", RULES)
def test_a_claim_on_the_lattice_stays_there_despite_rounding(rule):
    claim = gl.Layer(gl.Empirical([0.4, 0.8, 1.2]), deductible=0.1)
    law = gl.compound(SINGLE, claim, step=0.1, points=12, discretisation=rule)
    assert_close(law.probabilities, np.isin(np.arange(12), [3, 7, 11]) / 3, atol=1e-10)


@given(counts(300), severities, log_uniform(0.3, 300), st.integers(1, 700), st.sampled_from(RULES))
def test_the_engines_agree_within_their_errors(count, severity, steps, points, rule):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.AccuracyWarning)
        typical = gl.MarkedPoisson(intensity=9, marks=severity).simulate(1, paths=2).mean / 9
    grid = {"step": max(typical, 1e-40) / steps, "points": points, "discretisation": rule}
    fft, panjer = (gl.compound(count, severity, method=m, **grid) for m in ("fft", "panjer"))
    distance = np.abs(np.cumsum(fft.probabilities - panjer.probabilities)).max()
    assert distance <= min(1e-10, fft.error + panjer.error)
    assert min(fft.probabilities.min(), panjer.probabilities.min()) >= 0


def test_the_error_covers_rounding_in_a_thin_tail():
    random = np.random.default_rng(0)
    count = gl.NegativeBinomial(mean=random.uniform(15, 60, 2000), size=random.uniform(2, 30, 2000))
    laws, grid = (count, gl.Lognormal(mu=-1, sigma=0.9)), {"step": 0.5, "points": 600}
    fft, panjer = (gl.compound(*laws, method=m, **grid) for m in ("fft", "panjer"))
    distance = np.abs(np.cumsum(fft.probabilities - panjer.probabilities, axis=1)).max(axis=1)
    assert np.all(distance <= fft.error + panjer.error)


@pytest.mark.parametrize("shape", [0.3, 0.9, 1.5])
def test_the_engines_agree_when_most_of_the_mass_is_beyond_the_grid(backend, shape):
    laws = gl.Poisson(mean=[2, 20]), gl.Lomax(shape=shape, scale=3)
    fft, panjer = (gl.compound(*laws, step=0.5, points=128, method=m) for m in ("fft", "panjer"))
    assert_close(fft.probabilities, host(panjer.probabilities), atol=1e-10)
    assert_close(fft.mass_beyond, 1 - host(panjer.probabilities).sum(axis=1), atol=1e-10)
    assert host(fft.mass_beyond)[1] > 0.5


@given(log_uniform(1e-3, 3e4), log_uniform(0.2, 3), log_uniform(1e-12, 1e-4))
def test_the_error_estimate_covers_the_actual_error(mean, reach, tolerance):
    points = int(reach * mean) + 3
    exact = stats.poisson.cdf(np.arange(points), mean)
    for method in "fft", "panjer":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            grid = {"step": 1, "points": points, "method": method, "tolerance": tolerance}
            law = gl.compound(gl.Poisson(mean=mean), ONE, **grid)
        assert np.abs(np.cumsum(law.probabilities) - exact).max() <= law.error + 1e-14
        assert bool(caught) == (law.error > tolerance)


@pytest.mark.parametrize("method", ["fft", "panjer"])
def test_a_poisson_mean_whose_first_term_underflows(method):
    law = gl.compound(gl.Poisson(mean=1e5), gl.SeverityTable([0, 2], [0.1, 0.9]), method=method)
    x = np.arange(88_000, 91_500, 100)
    assert law.step == 2
    assert_close(law.cdf(2 * x), stats.poisson.cdf(x, 9e4), atol=1e-10)


def test_panjer_rescales_on_every_backend(backend):
    law = gl.compound(gl.Poisson(mean=800), ONE, step=1, points=900, method="panjer")
    assert_close(law.probabilities, stats.poisson.pmf(np.arange(900), 800), atol=1e-13)


@pytest.mark.parametrize("probability", [0.95, 0.999, 1])
def test_the_unstable_binomial_recursion_gives_no_garbage(backend, probability):
    masses = np.array([0, 0.05, 0.15, 0.3, 0.5])
    trial = probability * masses + (1 - probability) * np.eye(5)[0]
    laws = gl.Binomial(trials=60, probability=probability), gl.SeverityTable(range(5), masses)
    law = gl.compound(*laws, step=1, points=241, method="panjer")
    assert_close(law.probabilities, np.polynomial.polynomial.polypow(trial, 60), atol=1e-10)


@given(counts(1e3), severities)
def test_the_chosen_grid_serves_the_far_quantile(count, severity):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.AccuracyWarning)  # about the body of heavy tails
        law = gl.compound(count, severity, points=8192)
    assert law.mass_beyond < 1e-4


@pytest.mark.parametrize(("mean", "shape"), [(0.01, 1), (3, 0.2), (200, 40), (1e5, 1)])
def test_the_chosen_grid_gives_quantiles_to_three_digits(mean, shape):
    law = gl.compound(gl.Poisson(mean=mean), gl.Gamma(shape=shape, scale=7))
    for tail in 1e-3, 1e-4:
        around = law.quantile(1 - tail) * np.array([1 - 5e-4, 1 + 5e-4])
        above, below = poisson_gamma_sf(around, mean, 7, shape)
        assert below < tail < above


def test_the_chosen_points_follow_claims_that_are_rounded_up():
    law = gl.compound(gl.Poisson(mean=1e4), UNIT, step=0.5, discretisation="right")
    assert law.mass_beyond < 1e-4
    assert_close(law.stop_loss(0), 1e4 * 0.5 / -np.expm1(-0.5), rtol=1e-9)


def test_what_lies_beyond_the_grid_is_counted_or_refused(backend):
    laws = gl.Poisson(mean=5), gl.Lomax(shape=2.5, scale=3)
    short, long = (gl.compound(*laws, step=0.1, points=points) for points in (300, 30_000))
    assert_close(short.probabilities, host(long.probabilities)[:300], atol=1e-10)
    assert_close(short.mass_beyond, host(long.sf(29.9)), atol=1e-10)
    assert_close(short.expected_shortfall(0.9), host(long.expected_shortfall(0.9)), rtol=1e-5)
    assert_close(short.mean(), 10.0, rtol=1e-14)
    for query in short.quantile, short.expected_shortfall:
        with pytest.raises(gl.AccuracyError, match=r"ends at 30 .* more points than 300"):
            query(0.999)
    for query in short.cdf, short.sf, short.stop_loss:
        with pytest.raises(gl.AccuracyError, match="x lies beyond the grid"):
            query(31)


def test_the_shortfall_of_one_heavy_claim_includes_its_whole_tail():
    law = gl.compound(SINGLE, gl.Lomax(shape=[0.9, 1.2], scale=1), step=0.01, points=20_000)
    quantile = 100 ** (1 / 1.2) - 1
    assert_close(law.expected_shortfall(0.99), [np.inf, quantile + (1 + quantile) / 0.2], rtol=1e-5)
    assert_close(law.std(), [np.inf, np.inf])


def test_no_claims_or_claims_of_nothing_give_no_loss(backend):
    nothing = gl.Layer(ONE, deductible=2)
    for laws in (gl.Poisson(mean=0), gl.Lomax(shape=0.9, scale=1)), (gl.Poisson(mean=9), nothing):
        law = gl.compound(*laws)
        for found in law.mean(), law.std(), law.quantile(0.99), law.expected_shortfall(0.99):
            assert_close(found, 0.0, atol=1e-30)


def test_an_answer_that_the_grid_blurs_comes_with_a_warning():
    heavy = gl.compound(gl.Poisson(mean=1), gl.Lomax(shape=1.1, scale=1), points=2**14)
    for query in heavy.quantile, heavy.cdf, heavy.sf:
        with pytest.warns(gl.AccuracyWarning, match="few digits"):
            query(0.5)
    with pytest.warns(gl.AccuracyWarning, match="blurs it"):
        gl.compound(gl.Poisson(mean=1e6), UNIT, points=4096)
    biased = gl.compound(gl.Poisson(mean=1e5), UNIT, step=1)
    with pytest.warns(gl.AccuracyWarning, match="moves their sum"):
        assert biased.quantile(0.99) < biased.mean()


@pytest.mark.parametrize("method", ["fft", "panjer"])
def test_a_row_of_a_batch_equals_that_row_alone(backend, method):
    def law(mean, sigma, step):
        count = gl.ZeroModified(gl.NegativeBinomial(mean=mean, size=3), zero=0.2)
        claim = gl.Lognormal(mu=0, sigma=sigma)
        return gl.compound(count, claim, step=step, points=90, method=method)

    batch = law([[0.1], [30]], [0.3, 1.5], [0.5, 2])
    assert batch.shape == (2, 2)
    for index, row in ((0, 1), (0.1, 1.5, 2)), ((1, 0), (30, 0.3, 0.5)):
        alone = law(*row)
        assert_close(alone.probabilities, host(batch.probabilities)[index], atol=1e-10)
        assert_close(alone.stop_loss(3), host(batch.stop_loss(3))[index], atol=1e-8)


def test_the_step_that_a_row_is_given_ignores_the_other_rows():
    means = [0.5, 40, 900]
    with gl.use_backend(Backend(threads=2, memory=2**20)):
        batch = gl.compound(gl.Poisson(mean=means), UNIT)
    alone = [gl.compound(gl.Poisson(mean=mean), UNIT).quantile(0.999) for mean in means]
    assert_close(batch.quantile(0.999), alone)


def test_the_host_waits_no_more_for_a_larger_batch_or_grid():
    def waits(rows, points):
        with traffic() as counts:
            count = gl.Poisson(mean=np.linspace(1, 2, rows))
            gl.compound(count, UNIT, step=0.5, points=points, method="panjer").quantile(0.5)
        return counts["waits"]

    assert waits(2, 20) == waits(30, 90)


def test_the_danish_fire_losses_serve_as_a_severity():
    if not DANISH.exists():
        pytest.skip("the Danish fire losses are not at hand")
    losses = np.loadtxt(DANISH, delimiter=",", skiprows=1, usecols=1)
    law = gl.compound(gl.Poisson(mean=losses.size / 11), gl.Empirical(losses))
    assert_close(law.mean(), losses.sum() / 11, rtol=1e-12)
    random, years = np.random.default_rng(0), 20_000
    ends = random.poisson(losses.size / 11, years).cumsum()
    totals = np.diff(random.choice(losses, ends[-1]).cumsum()[ends - 1], prepend=0)
    levels = np.array([0.5, 0.9, 0.99])
    shares = (totals[:, None] <= law.quantile(levels)).mean(axis=0)
    assert (np.abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / years)).all()


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (SINGLE, {"method": "panjer"}, "does not hold for a CountTable"),
        (SINGLE, {"points": 2**24 + 1}, "16,777,216"),
        (SINGLE, {"step": 1e-9}, "use a larger step"),
        (SINGLE, {"step": 0}, "step = 0"),
        (SINGLE, {"discretisation": "midpoint"}, "did you mean 'mid-point'"),
        (gl.Poisson(mean=1), {"method": "panjer", "step": 1e-6, "points": 2**19}, "products"),
        (5, {}, "a claim count"),
    ],
)
def test_bad_arguments_are_refused(count, options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.compound(count, UNIT, **options)


def test_a_chosen_grid_keeps_the_atoms_at_zero_and_at_a_limit(backend):
    heavy = gl.compound(gl.Poisson(mean=2), gl.Lognormal(mu=0, sigma=2))
    assert_close(heavy.cdf(0), np.exp(-2), atol=1e-15)
    assert_close(heavy.sf(0), 1 - np.exp(-2), atol=1e-15)
    capped = gl.compound(gl.Poisson(mean=1), gl.Layer(gl.Exponential(mean=10), limit=10 / 3))
    below, at = host(capped.cdf([10 / 3 - 1e-9, 10 / 3]))
    assert at - below == pytest.approx(np.exp(-1 - 1 / 3), abs=1e-4)


@given(
    wholes=st.lists(st.integers(0, 3000), min_size=1, max_size=6),
    unit=st.sampled_from([1.0, 0.05, 1 / 3, np.pi, 2.5e9, 7e-25]),
)
def test_the_common_unit_is_the_greatest_common_divisor(wholes, unit):
    amounts = unit * np.array([wholes, np.multiply(wholes, 6)])
    expected = np.gcd.reduce(wholes) * unit * np.array([1, 6])
    assert_close(common_unit(Backend(), amounts), expected, rtol=1e-15)


def test_the_common_unit_of_typed_amounts_is_exact_and_that_of_others_is_none(backend):
    amounts = [[0.3, 0.5], [100.1 - 100, 900], [3, 1e8], [1, 2**0.5], [1e-20, 1], [0, 0]]
    assert host(common_unit(backend, backend.asarray(amounts))).tolist() == [0.1, 0.1, 1, 0, 1, 0]


def test_thirds_get_an_exact_grid(backend):
    law = gl.compound(gl.Poisson(mean=2), gl.SeverityTable([1 / 3, 2 / 3], [0.5, 0.5]))
    assert_close(law.cdf([0.33, 1 / 3, 2 / 3]), np.exp(-2) * np.array([1, 2, 3.5]), atol=1e-10)


@pytest.mark.parametrize("method", ["fft", "panjer"])
def test_rows_may_differ_in_their_count_alone(backend, method):
    count = gl.ZeroModified(gl.Poisson(mean=[[2], [5]]), zero=[0, 0.4])
    law = gl.compound(count, ONE, step=1, points=9, method=method)
    mean, zero = np.array([2, 5])[:, None, None], np.array([0, 0.4])[:, None]
    expected = stats.poisson.pmf(np.arange(9), mean) * (1 - zero) / -np.expm1(-mean)
    assert_close(law.probabilities, np.where(np.arange(9) > 0, expected, zero), atol=1e-10)


@pytest.mark.parametrize("mean", [2, 50, 3000])
def test_a_chosen_grid_takes_in_the_whole_of_a_light_tail(mean):
    assert_close(gl.compound(gl.Poisson(mean=mean), UNIT).cdf(1e6), 1.0, atol=1e-10)


def test_a_long_recursion_counts_the_claims_that_it_leaves_out(monkeypatch):
    laws, grid = (gl.Poisson(mean=30), UNIT), {"step": 0.5, "points": 300, "method": "panjer"}
    whole = gl.compound(*laws, **grid)
    monkeypatch.setattr("gpuloss.numerics.compound_panjer._MANY_PRODUCTS", 1)
    cut = gl.compound(*laws, tolerance=1e-5, **grid)
    assert 1e-8 < np.abs(whole.probabilities - cut.probabilities).sum() <= cut.error < 1e-6


def test_a_scipy_histogram_needs_no_freezing():
    law = gl.compound(gl.Poisson(mean=3), stats.rv_histogram(([1, 3], [0, 1, 5]), density=False))
    assert_close(law.mean(), 3 * (0.25 * 0.5 + 0.75 * 3), rtol=1e-12)
