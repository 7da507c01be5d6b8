"""The Gaussian copula against published figures, enumeration and closed forms."""

import csv
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import gpuloss as gl
from gpuloss.numerics.common_unit import lattice_for
from gpuloss_backends.errors import collect_warnings
from support.backends import assert_close, host
from support.market import ROOT

HAZARDS = np.linspace(0.002, 0.02, 125)
POINTS = [0, 0.03, 0.06, 0.09, 0.12, 0.22, 1]
TRANCHES = list(map(gl.Tranche, POINTS, POINTS[1:]))
REFERENCE = {
    0.3: [0.5530266277107037, 0.24075494784907256, 0.12209870785549362, 0.06577769527991012,
          0.021278171416835745, 0.00043151295393713393],
    0.99: [0.1096413591690037, 0.09460787018723296, 0.0868508147036667, 0.08090160781326727,
           0.07041814769251455, 0.01757983625790175],
}  # fmt: skip
HULL_AND_WHITE = {
    0.0: [603, 98, 12, 1, 0, 0, 0, 0, 0, 0],
    0.3: [440, 139, 53, 21, 8, 3, 1, 0, 0, 0],
    0.6: [293, 137, 79, 49, 31, 19, 12, 7, 3, 1],
}

seeds = st.integers(0, 10**6).map(np.random.default_rng)
correlations = st.floats(0, 1) | st.sampled_from([0, 0.9, 0.99, 0.999, 1 - 1e-7, 1 - 1e-15, 1])


def enumerated(probabilities, loadings):
    """Return every set of defaulters and its probability, by a very fine rule of another kind."""
    thresholds, rest = special.ndtri(probabilities), np.sqrt((1 - loadings) * (1 + loadings))
    with np.errstate(all="ignore"):
        near = (thresholds + rest * np.arange(-9, 9.1, 0.25)[:, None]) / loadings
    edges = np.union1d(np.linspace(-9, 9, 73), near[np.abs(near) < 9])
    x, w = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + half * (1 + x)).ravel()
    law = ((half * w).ravel() * stats.norm.pdf(z))[None]
    for threshold, loading, own in zip(thresholds, loadings, rest, strict=True):
        p = special.ndtr((threshold - loading * z) / max(own, 1e-200))
        law = np.stack([law * (1 - p), law * p], axis=1).reshape(-1, z.size)
    return np.array(list(itertools.product([0, 1], repeat=len(loadings)))), law.sum(axis=1)


@pytest.mark.parametrize("correlation", REFERENCE)
def test_reference_tranche_losses(correlation):
    model = gl.GaussianCopula(hazards=HAZARDS, correlation=correlation, recovery=0.4)
    found = gl.price(model, TRANCHES, maturity=5).expected_loss[:, -1]
    assert_close(found, REFERENCE[correlation], atol=1e-12)


def test_hull_and_white_baskets(backend):
    model = gl.GaussianCopula(hazards=0.01, names=10, correlation=list(HULL_AND_WHITE))
    spreads = gl.price(model, map(gl.Basket, range(1, 11)), maturity=5, rate=0.05).spread
    assert_close(1e4 * spreads, list(HULL_AND_WHITE.values()), atol=1.2)


def test_cdx_series_7_is_near_financepy():
    path = ROOT.parent / "shared" / "data" / "CDX_NA_IG_S7_SPREADS.csv"
    if not path.exists():
        pytest.skip("the CDX spreads are not at hand")
    _, *rows = csv.reader(path.read_text(encoding="utf-8-sig").splitlines())
    table, terms = np.array(rows)[:, 1:].astype(float), {"valuation": "2007-03-20", "rate": 0.05}
    hazards = gl.bootstrap_hazards([3, 5, 7, 10], table[:, :4] / 1e4, recovery=table[:, 4], **terms)
    model = gl.GaussianCopula(hazards=hazards, correlation=0.3, recovery=table[:, 4])
    spreads = gl.price(model, TRANCHES, maturity="2012-03-20", **terms).spread
    assert_close(1e4 * spreads, [954.6, 228.7, 85.7, 36.6, 8.66, 0.099], rtol=0.002)


@given(seeds, st.lists(correlations, min_size=1, max_size=7), st.booleans(), st.floats(-13, -2))
def test_any_loadings_and_a_common_unit_match_enumeration(random, squares, alike, digits):
    count = len(squares)
    loadings = np.sqrt(squares) * random.choice([1, 1, 1, -1], count)
    loadings = np.full(count, loadings[0]) if alike else loadings
    hazards = 10 ** random.uniform(-5, 0.7, count) * (random.random(count) < 0.9)
    recovery, notionals = random.integers(0, 21, count) / 20, random.integers(1, 6, count) * 2.5e6
    model = gl.GaussianCopula(
        hazards=hazards,
        loadings=loadings,
        recovery=recovery,
        notionals=notionals,
        tolerance=10**digits,
    )
    sets, chances = enumerated(-np.expm1(-3 * hazards), loadings)
    losses = sets @ ((1 - recovery) * notionals / notionals.sum())
    law, counts = model.loss(3), model.defaults(3)
    assert law.error <= model.tolerance
    expected = (losses <= losses[:, None] + 1e-12) @ chances
    assert_close(law.cdf(losses), expected, atol=law.error)
    assert_close(counts.probabilities, np.bincount(sets.sum(axis=1), chances), atol=counts.error)


def test_unlike_rows_of_a_batch_on_every_backend(backend):
    hazards, notionals = np.array([0.01, 0.3, 0.05, 0.1]), np.array([1, 2, 2, 5])
    loadings = np.array([[0.2, 0.5, 0.7, 0], [1, 1, 1, 1], [1, -0.99999, 0.3, 0.9]])
    recovery = np.array([[0.4, 0.4, 0.2, 0.6], [0.5, 0, 1, 0.25]])
    model = gl.GaussianCopula(
        hazards=hazards, loadings=loadings[:, None], recovery=recovery, notionals=notionals
    )
    expected = np.empty((3, 2, 2))
    for i, j in np.ndindex(3, 2):
        sets, chances = enumerated(-np.expm1(-2 * hazards), loadings[i])
        losses = sets @ ((1 - recovery[j]) * notionals / 10)
        expected[i, j] = np.maximum(losses - [[0.07], [0.2]], 0) @ chances
    assert_close(model.loss([2]).stop_loss([0.07, 0.2]), expected[:, :, None], atol=1e-10)
    prices = gl.price(model, gl.Tranche(0.07, 0.2), maturity=2, frequency=1)
    assert_close(prices.expected_loss[:, :, 0, 1], expected @ [1, -1] / 0.13, atol=1e-10)


@pytest.mark.parametrize("correlation", [1e-4, 0.5, 0.95, 0.999])
def test_a_thousand_names_against_a_mixture_of_binomials(correlation):
    law = gl.GaussianCopula(hazards=0.02, names=1000, correlation=correlation).defaults(5)
    threshold, counts = special.ndtri(-np.expm1(-0.1)), np.array([0, 1, 30, 95, 500, 999])
    centre, width = threshold / np.sqrt(correlation), np.sqrt(1 / correlation - 1)
    edges = np.union1d(np.linspace(-9, 9, 100), centre + width * np.linspace(-9, 9, 600))
    x, w = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + half * (1 + x)).ravel()
    below = special.bdtr(counts[:, None], 1000, special.ndtr((centre - z) / width))
    assert_close(law.cdf(counts), below @ ((half * w).ravel() * stats.norm.pdf(z)), atol=law.error)


def test_many_times_are_taken_in_blocks_that_fit_memory():
    model, times = gl.GaussianCopula(hazards=HAZARDS, correlation=0.95), np.linspace(0, 5, 11)
    whole = model.defaults(times).probabilities
    with gl.use_backend(memory=100_000):
        assert_close(model.defaults(times).probabilities, whole, atol=1e-15)


def test_at_correlation_one_names_default_in_order():
    law = gl.GaussianCopula(hazards=HAZARDS, correlation=1).defaults([0, 5])
    expected = -np.expm1(-np.outer([0, 5], HAZARDS[::-1]))
    assert_close(law.sf(np.arange(125)), expected, atol=1e-14)


@given(seeds, st.integers(2, 9), correlations, st.sampled_from([64, 1000, 5000]))
def test_a_rounded_lattice_keeps_the_mean_and_covers_its_error(random, count, correlation, points):
    hazards, recovery, notionals = random.random((3, count)) * [[0.2], [0.9], [1e6]]
    model = gl.GaussianCopula(
        hazards=hazards,
        correlation=correlation,
        recovery=recovery,
        notionals=notionals,
        points=points,
        tolerance=1e-10,
    )
    sets, chances = enumerated(-np.expm1(-hazards), np.full(count, np.sqrt(correlation)))
    losses = sets @ ((1 - recovery) * notionals / notionals.sum())
    law, exact = model.loss(1), (losses <= losses[:, None]) @ chances
    assert_close(law.mean(), losses @ chances, atol=1e-10)
    with pytest.warns(gl.AccuracyWarning, match="no common unit"):
        assert_close(law.cdf(losses), exact, atol=law.error)
    for x in random.random(3) * losses.max():
        with collect_warnings() as warnings:
            above = law.sf(x)
        assert warnings or abs(above - (losses > x) @ chances) < 2e-10
    # The worst points are the losses of single names.
    attach, detach = np.sort(losses[[1, 2]])
    with collect_warnings() as warnings:
        prices = gl.price(model, gl.Tranche(attach, detach), maturity=1, frequency=1)
    assert bool(warnings) == (prices.error > 1e-10)
    expected = np.clip((losses - attach) / (detach - attach), 0, 1) @ chances
    assert_close(prices.expected_loss, [[expected]], atol=prices.error)


def test_a_rounded_lattice_meets_a_modest_tolerance_in_prices(backend):
    recovery = np.array([[0.4, 0.3, 0.2], [0.4, 1 / np.e, 1 / np.pi]])
    model = gl.GaussianCopula(
        hazards=[0.02, 0.05, 0.1], correlation=0.4, recovery=recovery, points=300
    )
    sets, chances = enumerated(-np.expm1(-np.array([0.02, 0.05, 0.1])), np.full(3, 0.4**0.5))
    losses = (1 - recovery) @ sets.T / 3
    prices = gl.price(model, gl.Tranche(0.1, 0.3), maturity=1, frequency=1)
    expected = np.clip((losses - 0.1) / 0.2, 0, 1) @ chances
    assert_close(prices.expected_loss[:, 0, 0], expected, atol=1e-10)
    law = model.loss(1)
    with pytest.warns(gl.AccuracyWarning, match="no common unit"):
        law.sf(losses[1, 1])
    assert_close(law.sf(0.1), (losses > 0.1) @ chances, atol=1e-10)
    assert host(law.error)[0] <= 1e-10 < host(law.error)[1]
    assert_close(law.quantile(0.999), [losses[0, -1], losses[1, -1]], atol=0.01)


def test_real_looking_names_price_to_a_basis_point_and_warn_of_any_finer_tolerance():
    random = np.random.default_rng(3)
    alike = gl.GaussianCopula(hazards=HAZARDS[::4], correlation=0.3)
    amounts = {
        "recovery": random.integers(200, 550, alike.size) / 1000,
        "notionals": random.integers(2000, 25000, alike.size) * 1e3,
    }
    model, terms = alike.replace(**amounts, tolerance=1e-4), {"maturity": 1, "frequency": 1}
    assert model.defaults(1).error < 1e-10
    prices = gl.price(model, TRANCHES[:2], **terms)
    finer = gl.price(model.replace(points=2**19), TRANCHES[:2], **terms)
    assert_close(prices.expected_loss, finer.expected_loss, atol=prices.error)
    with pytest.warns(gl.AccuracyWarning, match="above tolerance = 1e-10"):
        gl.price(alike.replace(**amounts), TRANCHES[:2], **terms)


@pytest.mark.parametrize("kind", [gl.PiecewiseConstant, gl.PiecewiseLinear])
@pytest.mark.parametrize("knots", [[2], [1, 3, 4], [0, 3, 4]])
def test_a_table_of_curves_equals_the_list_of_them(kind, knots):
    knots = np.maximum(knots, 0.1 * (kind is gl.PiecewiseConstant))
    rates = np.random.default_rng(0).random((2, len(knots)))
    table, each = kind(times=knots, rates=rates), [kind(times=knots, rates=r) for r in rates]
    one, other = (
        gl.GaussianCopula(hazards=hazards, correlation=0).defaults([0, 0.5, 3, 3.5, 9])
        for hazards in (table, each)
    )
    assert_close(one.probabilities, other.probabilities, atol=1e-15)


@given(seeds, st.integers(1, 200))
def test_the_coarsest_common_unit_is_found(random, count):
    whole = random.integers(1, 101, count) * random.integers(1, 12, count)
    grid = lattice_for((whole / 100 * random.random())[None], 2**17, 100)
    assert grid.exact.all()
    assert grid.sizes[0].tolist() == (whole // np.gcd.reduce(whole)).tolist()


@pytest.mark.parametrize("correlation", [0.01, 0.3, 0.999])
def test_the_large_pool_is_vasiceks_law(backend, correlation):
    model = gl.GaussianCopula(hazards=0.02, names=100, correlation=correlation, method="large-pool")
    law, x, p = model.loss(5), np.array([1e-3, 0.05, 0.3]), -np.expm1(-0.1)

    def sf(x):
        inner = special.ndtri(p) - np.sqrt(1 - correlation) * special.ndtri(x / 0.6)
        return special.ndtr(inner / np.sqrt(correlation))

    def integral(f, low):
        return integrate.quad(f, low, 0.6, epsabs=1e-12, epsrel=1e-12, limit=300)[0]

    assert_close(law.sf(x), sf(x), atol=1e-13)
    assert_close(law.cdf([-1, 0, 0.6, np.inf]), [0, 0, 1, 1], atol=1e-15)
    assert_close(law.stop_loss(x), [integral(sf, low) for low in x], atol=1e-11)
    assert_close(law.stop_loss([-1, 0, 0.7, np.inf]), [1 + 0.6 * p, 0.6 * p, 0, 0], atol=1e-14)
    assert_close(
        law.std(), np.sqrt(integral(lambda x: 2 * x * sf(x), 0) - (0.6 * p) ** 2), atol=1e-9
    )
    assert sf(host(law.quantile(0.9))) == pytest.approx(0.1, abs=1e-12)


def test_the_large_pool_is_the_limit_of_split_names(backend):
    pool = {"hazards": [0.01, 0.04], "loadings": [0.3, 0.7], "recovery": [0.2, 0.6]}
    limit = gl.price(gl.GaussianCopula(**pool, method="large-pool"), TRANCHES, maturity=1)
    with gl.use_backend("numpy"):
        split = [gl.GaussianCopula(**{k: v * n for k, v in pool.items()}) for n in (200, 400)]
        coarse, fine = (gl.price(model, TRANCHES, maturity=1).expected_loss for model in split)
    assert_close(limit.expected_loss, 2 * fine - coarse, atol=1e-5)


def test_the_large_pool_at_both_ends_of_correlation():
    model = gl.GaussianCopula(hazards=[0.01, 0.2], correlation=[0, 1], method="large-pool")
    law, (low, high) = model.loss([0, 1]), -np.expm1([-0.01, -0.2])
    mean = 0.3 * (low + high)
    expected = [[[0] * 4, [1, 1, 0, 0]], [[0] * 4, [high, high, low, 0]]]
    assert_close(law.sf([0, 0.05, 0.3, 0.6]), expected, atol=1e-14)
    expected = [[0, mean - 0.05], [0, 0.25 * high + 0.3 * low]]
    assert_close(law.stop_loss(0.05), expected, atol=1e-14)
    assert_close(law.quantile([0, 0.9, 0.999])[:, 1], [[mean] * 3, [0, 0.3, 0.6]], atol=1e-14)


RATES = np.array([[0.01, 0.03], [0.02, 0.02], [0.1, 0.0]])
CURVES = {
    "steps": gl.PiecewiseConstant(times=[1, 3], rates=RATES),
    "batch of ramps": gl.PiecewiseLinear(times=[1, 3], rates=[RATES, 2 * RATES]),
    "decays": gl.ExponentialDecay(level=RATES[:, 0], decay=[[0.5], [0.1]]),
    "flat": gl.bootstrap_hazards(5, RATES[:, :1], shape="flat"),
}


@pytest.mark.parametrize("curves", CURVES.values(), ids=CURVES)
def test_the_last_batch_axis_of_a_curve_counts_the_names(backend, curves, tmp_path):
    model = gl.GaussianCopula(hazards=curves, correlation=0.4)
    assert (model.size, model.batch_shape) == (3, curves.batch_shape[:-1])
    flat = model.replace(hazards=host(curves.integral(2)) / 2)
    assert_close(model.defaults(2).probabilities, host(flat.defaults(2).probabilities), atol=1e-14)
    gl.save_model(model, tmp_path / "model.json")
    assert gl.load_model(tmp_path / "model.json") == model == pickle.loads(pickle.dumps(model))


def test_a_list_may_mix_rates_and_curves_and_the_index_needs_only_means(backend):
    hazards = [0.02, gl.PiecewiseConstant(times=[1, 3], rates=[0.01, 0.03]), lambda t: 0.01 * t]
    model = gl.GaussianCopula(hazards=hazards, correlation=0.5, notionals=[1, 2, 1])
    mean = -0.6 * np.expm1([-0.04, -0.04, -0.02]) @ [0.25, 0.5, 0.25]
    assert_close(model.loss(2).mean(), mean, atol=1e-12)
    assert_close(gl.price(model, gl.Index(), maturity=2).expected_loss[0, -1], mean, atol=1e-12)


def test_a_batch_of_common_recoveries_is_a_column():
    model = gl.GaussianCopula(hazards=[0.01, 0.02], correlation=0.3, recovery=[[0.2], [1.0]])
    assert_close(
        model.loss(1).mean(), -np.expm1([-0.01, -0.02]).mean() * np.array([0.8, 0]), atol=1e-12
    )
    assert model.replace(recovery=[0.2, 1.0]).batch_shape == ()


def test_calibration_and_sensitivities_leave_the_lattice_alone():
    model = gl.GaussianCopula(hazards=[0.01, 0.02, 0.03], correlation=0.4, notionals=[1, 2, 3])
    tranches = [gl.Tranche(0, 0.13), gl.Tranche(0.13, 1)]
    quotes = [
        gl.Quote(tranche, spread=spread)
        for tranche, spread in zip(
            tranches, gl.price(model, tranches, maturity=5).spread, strict=True
        )
    ]
    start = model.replace(correlation=0.1, recovery=0.3)
    fit = gl.calibrate(start, quotes, free=["correlation", "recovery"], maturity=5)
    np.testing.assert_allclose([fit.model.correlation, *fit.model.recovery], 0.4, atol=1e-6)
    moved = gl.sensitivities(model, tranches, maturity=5).parameters
    assert {name.partition("[")[0] for name in moved} == {
        "recovery",
        "hazards.rates",
        "correlation",
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"correlation": None}, "either correlation or loadings"),
        ({"loadings": 0.5}, "either correlation or loadings"),
        ({"correlation": 30}, r"correlation = 30.0 .* \[0, 1\]"),
        ({"hazards": [0.01, -0.01, 0]}, r"hazards\[1\] = -0.01"),
        ({"hazards": []}, "not empty"),
        ({"hazards": "high"}, "hazards"),
        ({"hazards": gl.Poisson(mean=1)}, "hazard curves"),
        ({"hazards": np.zeros(10_001)}, "number of names = 10001"),
        ({"hazards": 0.01}, "give the number of names"),
        ({"names": 4}, "number of hazards = 3"),
        ({"recovery": 40}, "recovery = 40"),
        ({"recovery": [0.3, 0.4]}, r"their number, 3, or 1; .* recovery\[:, None\]"),
        ({"notionals": [0, 0, 0]}, "sum of notionals"),
        ({"method": "large-pool", "correlation": None, "loadings": -0.1}, "at least 0"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(gl.InputError, match=message):
        gl.GaussianCopula(**{"hazards": [0.01, 0.02, 0.03], "correlation": 0.3} | changes)


def test_what_a_model_cannot_price_is_refused():
    model = gl.GaussianCopula(hazards=[0.01, 0.02], correlation=0.3, recovery=[0.4, 0.2])
    with pytest.raises(gl.InputError, match="recoveries or notionals differ"):
        gl.price(model, gl.Basket(1), maturity=1)
    with pytest.raises(gl.InputError, match="counts no defaults"):
        model.replace(method="large-pool").defaults(1)


@pytest.mark.parametrize("method", ["recursion", "large-pool"])
def test_minus_zero_is_zero(method):
    hazards = -np.log([1.0, 0.9])
    one, other = (
        gl.GaussianCopula(hazards=own, correlation=0.3, method=method).loss([start, 1.0])
        for own, start in ((hazards, -0.0), (abs(hazards), 0.0))
    )
    assert_close(one.stop_loss(0.01), host(other.stop_loss(0.01)), atol=1e-15)
