"""Semi-Markov shocks with samples, limits and kinks, against one long FFT."""

import numpy as np
import pytest
from scipy import stats

import gpuloss as gl
from support.backends import assert_close

PAPER = gl.SemiMarkovShocks._example()
SAMPLE = np.rint(np.random.default_rng(0).lognormal(6, 0.8, 300)).astype(int)


def poisson(intensity, severity, tolerance=1e-4):
    one = {"transitions": [[1]], "dwell": gl.Exponential(mean=1), "initial": [1]}
    return gl.SemiMarkovShocks(
        **one, intensities=[intensity], severity=severity, tolerance=tolerance
    )


def test_hundreds_of_claims_from_a_sample_in_millions():
    claims = np.fft.rfft(np.bincount(SAMPLE) / SAMPLE.size, 2**19)
    above = 1 - np.fft.irfft(np.exp(400 * (claims - 1))).cumsum()
    points = (400 * SAMPLE.mean() * np.array([0.9, 1.0, 1.15])).astype(int)
    model = poisson(400, gl.Empirical(1000.0 * SAMPLE))
    law = model.loss(1)
    assert_close(law.sf(1000 * points), above[points], atol=2e-6)
    assert above[int(law.quantile(0.999) / 1000)] == pytest.approx(0.001, abs=2e-6)
    found = gl.price(model, gl.Tranche(*1000 * points[1:]), maturity=1, frequency=1)
    assert abs(found.expected_loss.item() - above[slice(*points[1:])].mean()) < found.error < 5e-6


def test_a_single_claim_jumps_exactly_at_limits_with_no_common_unit(backend):
    """Up to the limit the claims are exponential, but for one that reaches it alone."""
    limits, paid = np.array([1.0, np.pi / 2]), 0.5 * np.exp(-0.7)
    law = poisson(0.5, gl.Layer(gl.Exponential(mean=1), deductible=0.7, limit=limits)).loss(1)
    counts = np.arange(1, 20)
    below = stats.poisson.pmf(counts, paid) @ stats.gamma.cdf(1.0, counts) + np.exp(-paid)
    assert_close(law.cdf(1.0), [below + paid * np.exp(-paid - 1), below], atol=1e-5)


def test_a_law_with_kinks():
    """Up to 1, a sum of n uniform claims has the distribution function x**n / n!."""
    x, counts = np.array([0.3, 1.0]), np.arange(20)[:, None]
    terms = stats.poisson.pmf(counts, 2) * stats.poisson.pmf(counts, x) * np.exp(x)
    assert_close(poisson(2, stats.uniform()).loss(1).cdf(x), terms.sum(axis=0), atol=1e-6)


def test_claims_of_nothing_thin_the_others():
    claims = gl.Mixture([gl.SeverityTable([0], [1]), gl.Exponential(mean=1)], [0.25, 0.75])
    law, thinned = (
        poisson(4, claims, 1e-10).loss(1),
        poisson(3, gl.Exponential(mean=1), 1e-10).loss(1),
    )
    assert_close(law.sf([0, 2]), thinned.sf([0, 2]), atol=1e-10)
    assert_close(law.density(2), thinned.density(2), atol=1e-7)


def test_a_rough_severity_says_that_it_misses_the_default_tolerance():
    rough, tranche = PAPER.replace(severity=gl.Empirical(SAMPLE + np.pi)), gl.Tranche(500, 2000)
    with pytest.warns(gl.AccuracyWarning, match="pass a larger tolerance"):
        found = gl.price(rough, tranche, maturity=1)
    quiet = gl.price(rough.replace(tolerance=1e-4), tranche, maturity=1)
    assert_close(found.expected_loss, quiet.expected_loss, atol=found.error + quiet.error)
