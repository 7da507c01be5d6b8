"""CreditRisk+ against the manual, closed forms, and enumeration of the defaults."""

import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gpuloss as gl
from gpuloss.jobs.loan_book import read_loan_book
from gpuloss.jobs.tables import Source
from support.backends import assert_close, host
from support.tables import SHARED_DATA

SMALL = gl.CreditRiskPlus(
    exposures=[2, 4, 10],
    lgd=[0.5, 0.5, 0.5],
    default_probabilities=[0.2, 0.1, 0.05],
    weights=[[0.5, 0.25], [0, 1], [0.7, 0]],
    variances=[0.5, 1.5],
)
PARTS = "expected_loss", "std", "value_at_risk", "expected_shortfall"


def random_book(seed, obligors, **keywords):
    random = np.random.default_rng(seed)
    book = {
        "exposures": random.lognormal(0, 1, obligors),
        "default_probabilities": random.uniform(0, 0.1, obligors),
        "sectors": random.integers(0, 3, obligors),
        "variances": [0.3, 1.0, 2.0],
    }
    return gl.CreditRiskPlus(**book | keywords)


def enumerated(book, most=20):
    """Return each obligor's loss and the probability, for every vector of default counts."""
    counts = np.indices((most,) * book.obligors).reshape(book.obligors, -1).T
    rates = book.default_probabilities
    joint = stats.poisson.pmf(counts, rates * (1 - book.weights.sum(axis=1))).prod(axis=1)
    joint = joint.reshape((most,) * book.obligors)
    for weights, variance in zip(book.weights.T, book.variances, strict=True):
        # Given their negative binomial total, a sector's defaults are multinomial.
        own, total = rates * weights, counts.sum(axis=1)
        sector = stats.nbinom.pmf(total, 1 / variance, 1 / (1 + variance * own.sum()))
        split = (special.xlogy(counts, own / own.sum()) - special.gammaln(counts + 1)).sum(axis=1)
        sector *= np.exp(split + special.gammaln(total + 1))
        before, joint = joint, np.zeros_like(joint)
        for count, chance in zip(counts[sector > 0], sector[sector > 0], strict=True):
            kept = tuple(slice(most - c) for c in count)
            joint[tuple(slice(c, None) for c in count)] += chance * before[kept]
    return counts * book.exposures * book.lgd, joint.ravel()


def test_law_and_contributions_match_enumeration(backend):
    losses, chances = enumerated(SMALL)
    total, levels = losses.sum(axis=1), [0.5, 0.9, 0.99, 0.9999]
    found = SMALL.contributions(levels)
    law, expected = found.distribution, np.bincount(total.astype(int), chances)
    assert host(law.step) == 1
    assert_close(law.probabilities[:40], expected[:40], atol=1e-14)
    mean = chances @ losses
    covariance = (chances * total) @ losses - mean * mean.sum()
    assert_close(found.expected_loss, mean, rtol=1e-11)
    assert_close(found.std, covariance / math.sqrt(covariance.sum()), rtol=1e-11)
    for index, p in enumerate(levels):
        q = np.searchsorted(expected.cumsum(), p)
        at = (chances * (total == q)) @ losses / expected[q]
        worst = (chances * (total > q)) @ losses + (expected[: q + 1].sum() - p) * at
        assert_close(law.quantile(p), float(q))
        assert_close(law.expected_shortfall(p), worst.sum() / (1 - p), rtol=1e-9)
        assert_close(found.value_at_risk[index, :], at, atol=1e-9)
        assert_close(found.expected_shortfall[index, :], worst / (1 - p), atol=1e-9)


@pytest.mark.skipif(not SHARED_DATA.is_dir(), reason="the public data sets are absent")
def test_the_manuals_example(backend):
    book, _ = read_loan_book(
        Source(SHARED_DATA / "crp_portfolio.csv", columns={"sector": ""}),
        Source(SHARED_DATA / "crp_rating_pd.csv"),
        {"lgd": 1, "step": 202_389, "discretisation": "rounded-up", "interpolate": True},
    )
    levels, figures = [0.99, 0.995, 0.999], [55_311_503.0, 62_033_181, 77_133_478]
    found = book.contributions(levels)
    assert_close(found.distribution.mean(), 14_221_863.0, atol=1)
    assert_close(found.distribution.std(), 12_668_742.0, atol=1)
    assert_close(found.distribution.quantile(levels), figures, atol=1)
    np.testing.assert_allclose(host(found.value_at_risk).sum(axis=1), figures, atol=1)


@pytest.mark.parametrize("variance", [0, 0.04, 3])
def test_like_obligors_give_a_poisson_or_negative_binomial_count(variance):
    book = gl.CreditRiskPlus(
        exposures=np.full(200_000, 2.5), default_probabilities=0.01, variances=variance
    )
    count = (
        stats.nbinom(1 / variance, 1 / (1 + 2000 * variance)) if variance else stats.poisson(2e3)
    )
    law, points = book.loss(), count.ppf([0.01, 0.5, 0.999999])
    assert np.abs(law.cdf(2.5 * points) - count.cdf(points)).max() <= law.error <= 1e-10
    assert_close(law.quantile(0.999), 2.5 * count.ppf(0.999))


def test_rounding_up_and_interpolating():
    book = gl.CreditRiskPlus(exposures=[15], default_probabilities=0.4, variances=0, step=10)
    law = book.replace(discretisation="rounded-up", interpolate=True).loss()
    chances = stats.poisson.pmf([0, 1], 0.3)
    assert_close(law.probabilities[:3], [chances[0], 0, chances[1]], atol=1e-14)
    assert_close(law.quantile([0.5, chances[0] + chances[1] / 4]), [0, 12.5], atol=1e-11)
    assert_close(law.added_variance, 1 / 3, rtol=1e-12)
    assert_close(book.loss().added_variance, 1 / 9, rtol=1e-12)


def test_labels_are_weights_of_one(backend):
    book = random_book(1, 40, idiosyncratic=np.linspace(0, 1, 40), step=0.05)
    weights = np.eye(3)[book.sectors.astype(int)] * (1 - book.idiosyncratic[:, None])
    same = book.replace(sectors=None, weights=weights, idiosyncratic=0)
    one, other = (model.contributions([0.9, 0.999]) for model in (book, same))
    for name in PARTS:
        assert_close(getattr(one, name), host(getattr(other, name)), atol=1e-9)


def test_contributions_are_derivatives_of_the_expected_shortfall():
    book, move = random_book(2, 30, step=0.002), 0.02
    moved = book.replace(
        exposures=book.exposures * (1 + np.array([[move], [-move]]) * np.eye(30)[7])
    )
    up, down = moved.loss().expected_shortfall(0.99)
    part = book.contributions(0.99).expected_shortfall[7]
    assert part == pytest.approx((up - down) / (2 * move), rel=1e-3)


@pytest.mark.parametrize("step", [None, [0.25, 0.1]])
def test_a_row_of_a_batch_equals_that_row_alone(backend, step):
    exposures = np.array([[3.0, 1, 2, 7, 5], [0.5, 4, 6, 1, 1]])
    variances = np.array([[0.0, 0.5, 1], [2, 0.1, 0.3]])
    book = random_book(3, 5, exposures=exposures, variances=variances[:, None], step=step)
    found = book.contributions([[0.9, 0.99]])
    assert found.value_at_risk.shape == (2, 2, 1, 2, 5)
    for i, j in itertools.product(range(2), repeat=2):
        alone = book.replace(exposures=exposures[j], variances=variances[i], step=step and step[j])
        expected = alone.contributions([[0.9, 0.99]])
        for name in PARTS:
            assert_close(getattr(found, name)[i, j, ...], host(getattr(expected, name)), atol=1e-9)
        assert_close(found.distribution.sf(6)[i, j], host(alone.loss().sf(6)), atol=1e-11)


@pytest.mark.parametrize("name", ["lgd", "default_probabilities", "idiosyncratic", "variances"])
def test_any_one_parameter_may_be_the_batch(backend, name):
    values = [0.0, 0.5]
    found = SMALL.replace(**{name: np.array(values)[:, None]}).contributions(0.99)
    alone = [host(SMALL.replace(**{name: v}).contributions(0.99).value_at_risk) for v in values]
    assert_close(found.value_at_risk, alone, atol=1e-9)


@pytest.mark.filterwarnings("ignore:the lattice adds")
@given(
    seed=st.integers(0, 99),
    obligors=st.sampled_from([1, 7, 300]),
    scale=st.sampled_from([1e-9, 1.0, 1e20]),
    variances=st.lists(st.sampled_from([0, 1e-12, 0.3, 5, 100]), min_size=3, max_size=3),
    rate=st.sampled_from([1e-9, 0.02, 1.0]),
    idiosyncratic=st.sampled_from([0, 0.4, 1]),
    discretisation=st.sampled_from(["mean-preserving", "rounded-up"]),
)
def test_the_law_has_the_closed_form_transform(seed, obligors, scale, rate, **keywords):
    book = random_book(seed, obligors, default_probabilities=rate, **keywords)
    book = book.replace(exposures=scale * book.exposures, step=scale * 0.7)
    found, sizes = book.contributions([0.9, 0.999]), book.exposures / book.step
    law, t = found.distribution, -1 / (1 + rate * sizes.sum())
    if book.discretisation == "rounded-up":
        growth = np.expm1(t * np.ceil(sizes)) * sizes / np.ceil(sizes)
    else:
        growth = np.exp(t * np.floor(sizes)) * (1 + sizes % 1 * math.expm1(t)) - 1
    loads = np.bincount(book.sectors.astype(int), rate * (1 - book.idiosyncratic) * growth, 3)
    variances = np.maximum(book.variances, 1e-30)
    expected = rate * book.idiosyncratic[0] * growth.sum()
    expected -= (np.log1p(-variances * loads) / variances).sum()
    transform = law.probabilities @ np.exp(t * law.support / book.step)
    assert abs(transform - math.exp(expected)) <= law.error <= 1e-10
    assert_close(law.mean(), rate * book.exposures.sum(), rtol=1e-12)
    totals = law.mean(), law.std(), law.quantile([0.9, 0.999]), law.expected_shortfall([0.9, 0.999])
    for name, total in zip(PARTS, totals, strict=True):
        assert getattr(found, name).min() >= 0
        assert_close(getattr(found, name).sum(axis=-1), total, rtol=1e-7)


def test_a_chosen_lattice_agrees_with_a_simulation():
    book, paths, random = random_book(4, 100, idiosyncratic=0.2), 100_000, np.random.default_rng(0)
    factors = random.gamma(1 / book.variances, book.variances, (paths, 3))
    rates = book.default_probabilities * (0.2 + 0.8 * factors[:, book.sectors.astype(int)])
    losses, law = random.poisson(rates) @ book.exposures, book.loss()
    assert law.added_variance < 1e-6
    for p in 0.5, 0.99:
        share = (losses <= law.quantile(p)).mean()
        assert abs(share - p) < 4 * math.sqrt(p * (1 - p) / paths)


def test_books_that_cannot_lose():
    for change in {"default_probabilities": 0}, {"exposures": [0, 0, 0]}:
        found = SMALL.replace(**change).contributions(0.99)
        assert (found.distribution.cdf(0), found.distribution.expected_shortfall(0.99)) == (1, 0)
        assert not any(getattr(found, name).any() for name in PARTS)
    riskless = SMALL.replace(exposures=[2, 4, 1e30], default_probabilities=[0.2, 0.1, 0])
    assert riskless.loss().step == 1


def test_a_lattice_too_coarse_for_the_question_says_so():
    law = SMALL.replace(exposures=[1.1, 2.3, 1e9], default_probabilities=[0.2, 0.1, 1e-7]).loss()
    for query, argument in (law.quantile, 0.99), (law.sf, 0.5), (law.expected_shortfall, 0.9):
        with pytest.warns(gl.AccuracyWarning, match="give a smaller step"):
            query(argument)
    with pytest.warns(gl.AccuracyWarning, match="to the variance"):
        SMALL.replace(step=100).loss()


def test_model_and_law_pickle():
    assert pickle.loads(pickle.dumps(SMALL)) == SMALL
    assert pickle.loads(pickle.dumps(SMALL.loss())).sf(3) == SMALL.loss().sf(3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exposures": [1, -1, 1]}, r"exposures\[1\] = -1"),
        ({"exposures": []}, "not empty"),
        ({"lgd": 45}, "lgd = 45"),
        ({"lgd": "high"}, "lgd = 'high'"),
        ({"default_probabilities": [0.1, 0.1]}, "length of default_probabilities = 2"),
        ({"default_probabilities": [0.1, math.nan, 0.1]}, r"default_probabilities\[1\] = nan"),
        ({"variances": [1, 1, 1]}, "length of variances = 3"),
        ({"weights": [[0.7, 0.7]] * 3}, r"sum of weights\[0\] = 1.4"),
        ({"weights": np.zeros((3, 501)), "variances": 1}, "at most 500"),
        ({"sectors": [0, 1, 1]}, "either sectors or weights"),
        ({"sectors": [0, 1, 2], "weights": None}, "length of variances = 2"),
        ({"sectors": [0, 0.5, 1], "weights": None}, r"sectors\[1\] = 0.5"),
        ({"sector_names": ["one"]}, "length of sector_names = 1"),
        ({"step": 1e-9}, "use a larger step"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(gl.InputError, match=message):
        SMALL.replace(**change).loss()


def test_a_loss_far_below_the_rounding_of_the_largest_is_not_taken_for_zero_in_silence():
    book = gl.CreditRiskPlus(exposures=[1e-3, 1e12], default_probabilities=[0.5, 1e-9], variances=0)
    with pytest.warns(gl.AccuracyWarning, match="few digits"):
        book.loss().quantile(0.99)
