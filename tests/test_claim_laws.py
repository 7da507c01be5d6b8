"""Severities and counts against SciPy and quadrature."""

import itertools
import weakref

import numpy as np
import pytest
from hypothesis import given
from scipy import integrate, stats

import gpuloss as gl
from gpuloss.batch import map_batch
from gpuloss.laws.from_scipy import SEVERITY
from gpuloss_backends.selector import current_backend
from support.backends import assert_close, host
from support.claims import ONE, severities

TABLE = gl.SeverityTable([3, 0, 0.5, 7], [0.2, 0.1, 0.4, 0.3])
POINTS = np.array([0, 1e-3, 0.5, 0.9, 2.5, 3, 11])
KINKS = [0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7]


def table_sf(x):
    return 0.4 * (x < 0.5) + 0.2 * (x < 3) + 0.3 * (x < 7)


def frozen(law):
    return law, law.sf


CASES = {
    "exponential": (gl.Exponential(mean=2), stats.expon(scale=2).sf),
    "gamma": (gl.Gamma(shape=0.6, scale=3), stats.gamma(0.6, scale=3).sf),
    "lognormal": (gl.Lognormal(mu=0.3, sigma=0.8), stats.lognorm(0.8, scale=np.exp(0.3)).sf),
    "weibull": (gl.Weibull(shape=1.7, scale=2), stats.weibull_min(1.7, scale=2).sf),
    "lomax": (gl.Lomax(shape=4.475, scale=7.234), stats.lomax(4.475, scale=7.234).sf),
    "table": (TABLE, table_sf),
    "empirical": (gl.Empirical([0.5, 3, 7, 0, 7, 0.5, 0.5, 3, 7, 0.5]), table_sf),
    "mixture": (
        gl.Mixture([TABLE, gl.Exponential(mean=2), stats.uniform(1, 3)], [0.5, 0.3, 0.2]),
        lambda x: 0.5 * table_sf(x) + 0.3 * np.exp(-x / 2) + 0.2 * np.clip((4 - x) / 3, 0, 1),
    ),
    "deductible": (
        gl.Layer(gl.Lomax(shape=5, scale=4), deductible=1),
        lambda x: (4 / (5 + x)) ** 5,
    ),
    "layer of no mean": (
        gl.Layer(gl.Lomax(shape=1, scale=4), deductible=1, limit=3),
        lambda x: (x < 3) * 4 / (5 + x),
    ),
    "layer of a table": (
        gl.Layer(TABLE, deductible=1, limit=5),
        lambda x: (x < 5) * table_sf(x + 1),
    ),
    "scipy": frozen(stats.invgauss(0.7, scale=2)),
    "scipy, shifted power": frozen(stats.pareto(4.5)),
    "scipy, bounded": frozen(stats.triang(0.25, 1, 4)),
    "scipy, discrete": frozen(stats.binom(6, 0.4, loc=1)),
}
each_severity = pytest.mark.parametrize(("law", "sf"), CASES.values(), ids=CASES)


def evaluated(law, method, x, *arguments):
    """Call a method of the flat law at the points x; a pair of results is stacked."""

    def task(backend, flat):
        found = getattr(flat, method)(backend, backend.asarray(np.array([x])), *arguments)
        return list(found) if isinstance(found, tuple) else [found]

    shapes = [(len(x),)] * (2 if method == "_split_moment" else 1)
    found = map_batch(current_backend(), task, [SEVERITY.check("law", law)], shapes, 1)
    return np.squeeze([host(part) for part in found])


def moments_of(severity):
    law = gl.compound(gl.CountTable([0, 1]), severity, step=1, points=1)
    return np.array([host(law.mean()), host(law.std())])


@each_severity
def test_the_survival_function_and_its_integrals(backend, law, sf):
    np.testing.assert_allclose(evaluated(law, "_sf", POINTS), sf(POINTS), atol=1e-13, rtol=0)
    edges = np.unique([*POINTS, *KINKS, np.inf])
    for order in 1, 2:

        def weighted(x, n=order):
            return n * x ** (n - 1) * sf(x)

        pieces = itertools.pairwise(edges)
        sums = np.cumsum([0, *(integrate.quad(weighted, *p, epsrel=1e-12)[0] for p in pieces)])
        heads = sums[edges.searchsorted(POINTS)]
        found = evaluated(law, "_split_moment", POINTS, order)
        np.testing.assert_allclose(found, [heads, sums[-1] - heads], atol=1e-9, rtol=0)


@each_severity
def test_draws_follow_the_law(backend, law, sf):
    draws = evaluated(law, "_draw", (np.arange(2000) + 0.5) / 2000)
    x = POINTS + 1e-6
    np.testing.assert_allclose((draws[:, None] > x).mean(axis=0), sf(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize("law", [stats.gamma(2), stats.pareto(0.7), stats.triang(0.3)])
def test_draws_of_a_scipy_law_invert_its_survival_function(backend, law):
    uniform = np.append(np.linspace(1e-3, 0.999, 50), 1e-6)
    draws = evaluated(gl.Layer(law), "_draw", uniform)
    np.testing.assert_allclose(law.sf(draws), uniform, atol=1e-12, rtol=0)


@given(severities)
def test_any_severity_is_consistent(law):
    typical = evaluated(law, "_draw", [0.9, 0.5, 0.1, 1e-4])
    x = np.unique(np.append(typical, 0.0))
    if x.size == 1:
        x = np.array([0.0, 1.0])
    sf, (head, tail) = evaluated(law, "_sf", x), evaluated(law, "_split_moment", x, 1)
    assert (np.diff(sf, prepend=1.0, append=0.0) <= 1e-15).all()
    # The area under the survival function lies between its rectangles.
    slack = 1e-12 * head[-1] + 1e-300  # subnormals have no digits
    assert (np.diff(head) <= np.diff(x) * sf[:-1] + slack).all()
    assert (np.diff(head) >= np.diff(x) * sf[1:] - slack).all()
    np.testing.assert_allclose(head + tail, tail[0], rtol=1e-9)


@pytest.mark.parametrize(
    ("law", "finite"),
    [
        (gl.Lomax(shape=1, scale=1), 0),
        (gl.Lomax(shape=2, scale=1), 1),
        (gl.Layer(gl.Lomax(shape=0.5, scale=1), deductible=2), 0),
        (gl.Layer(gl.Lomax(shape=1.5, scale=1), deductible=2), 1),
        (gl.Mixture([ONE, gl.Lomax(shape=0.5, scale=1)], [1 - 1e-12, 1e-12]), 0),
        (gl.Mixture([ONE, gl.Lomax(shape=0.5, scale=1)], [1, 0]), 2),
        (stats.halfcauchy(), 0),
        (stats.invweibull(0.4), 0),  # SciPy gives it a mean of 2.36
        (stats.invweibull(1.5), 1),
        (stats.lognorm(5), 2),
    ],
)
def test_an_infinite_moment_is_infinite(backend, law, finite):
    moments = moments_of(law)
    assert np.isfinite(moments[:finite]).all()
    assert (moments[finite:] == np.inf).all()


@pytest.mark.parametrize(
    "law",
    [
        stats.lomax(2.05),
        stats.gamma(0.05),
        stats.expon(1e3),
        stats.yulesimon(3.2),
        stats.poisson(1e4),
        stats.rv_discrete(values=([0.5, 2, 9], [0.2, 0.5, 0.3]))(loc=1),
    ],
    ids=["heavy", "singular", "far from zero", "discrete power", "large count", "own table"],
)
def test_a_scipy_law_keeps_its_moments(law):
    np.testing.assert_allclose(moments_of(law), [law.mean(), law.std()], rtol=1e-8)


def test_a_thin_layer_keeps_its_deviation(backend):
    layer = gl.Layer(gl.Lognormal(mu=0, sigma=1), deductible=1, limit=1e-7)
    law = gl.compound(gl.Poisson(mean=2), layer, step=1e-7, points=32)
    assert_close(law.std(), 1e-7, rtol=1e-6)  # half the claims pay the limit


def test_a_sample_is_tallied_once_and_let_go_with_its_law():
    law, backend = gl.Empirical([3, 1, 3]), current_backend()
    tally = weakref.ref(law._atoms(backend).values)
    assert law._atoms(backend).values is tally()
    assert_close(law.replace(sample=[2, 5])._atoms(backend).values, [[2, 5]])
    del law
    assert tally() is None


def test_the_rows_of_a_severity_equal_those_computed_alone(backend):
    def law(weights, mean, limit):
        parts = [gl.SeverityTable([1, 2], weights), gl.Exponential(mean=mean)]
        return gl.Layer(gl.Mixture(parts, weights), deductible=0.5, limit=limit)

    rows = [([0.2, 0.8], 1, 1.2), ([1, 0], 2, 9), ([0, 1], 3, 2)]
    for arguments in ("_sf", POINTS), ("_split_moment", POINTS, 2), ("_draw", [0.1, 0.5, 0.97]):
        alone = np.stack([evaluated(law(*row), *arguments) for row in rows], axis=-2)
        np.testing.assert_allclose(evaluated(law(*zip(*rows, strict=True)), *arguments), alone)


def modified(pmf, zero):
    return np.append(zero, pmf[1:] * (1 - zero) / pmf[1:].sum())


N = np.arange(400)
COUNTS = {
    "poisson": (gl.Poisson(mean=7), stats.poisson.pmf(N, 7)),
    "no claims": (gl.Poisson(mean=0), N == 0),
    "binomial": (gl.Binomial(trials=30, probability=0.3), stats.binom.pmf(N, 30, 0.3)),
    "certain": (gl.Binomial(trials=9, probability=1), N == 9),
    "negative binomial": (gl.NegativeBinomial(mean=3, size=0.5), stats.nbinom.pmf(N, 0.5, 1 / 7)),
    "nearly poisson": (gl.NegativeBinomial(mean=7, size=1e15), stats.poisson.pmf(N, 7)),
    "geometric": (gl.Geometric(mean=3), stats.geom.pmf(N + 1, 0.25)),
    "zero-truncated": (
        gl.ZeroModified(gl.Poisson(mean=0.2), zero=0),
        modified(stats.poisson.pmf(N, 0.2), 0),
    ),
    "modified binomial": (
        gl.ZeroModified(gl.Binomial(trials=5, probability=0.9), zero=0.6),
        modified(stats.binom.pmf(N, 5, 0.9), 0.6),
    ),
    "modified geometric": (
        gl.ZeroModified(gl.Geometric(mean=3), zero=0.1),
        modified(stats.geom.pmf(N + 1, 0.25), 0.1),
    ),
    "table": (gl.CountTable([0.1, 0, 0.6, 0.3]), np.pad([0.1, 0, 0.6, 0.3], (0, 396))),
}


@pytest.mark.parametrize(("count", "pmf"), COUNTS.values(), ids=COUNTS)
def test_each_count_gives_its_mixture_of_convolutions(backend, count, pmf):
    masses, points = [0.25, 0.35, 0, 0.4], 60
    expected, power = np.zeros(points), np.eye(points)[0]
    for probability in pmf:
        expected, power = expected + probability * power, np.convolve(power, masses)[:points]
    mean, variance = pmf @ N, pmf @ (N - pmf @ N) ** 2
    for method in ["fft"] if isinstance(count, gl.CountTable) else ["fft", "panjer"]:
        claim = gl.SeverityTable(range(4), masses)
        law = gl.compound(count, claim, step=1, points=points, method=method)
        assert_close(law.probabilities, expected, atol=float(host(law.error)) + 1e-14)
        assert_close(law.mean(), 1.55 * mean, rtol=1e-12)
        assert_close(law.std(), np.sqrt(mean * 1.5475 + variance * 1.55**2), rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gl.Binomial(trials=2.5, probability=0.1), "trials = 2.5 .* whole"),
        (lambda: gl.ZeroModified(gl.Poisson(mean=0), zero=0.1), "mean of count"),
        (lambda: gl.ZeroModified(gl.CountTable([0, 1]), zero=0.1), "Poisson, Binomial"),
        (lambda: gl.CountTable([0.5, 0.6]), "sum of probabilities"),
        (lambda: gl.SeverityTable([1, 2], [1]), "length of probabilities"),
        (lambda: gl.Empirical([1, -2]), r"sample\[1\] = -2"),
        (lambda: gl.Mixture([ONE], [0.5, 0.5]), "length of weights"),
        (lambda: gl.Layer(stats.norm()), "no negative value"),
        (lambda: gl.Layer(stats.expon(scale=[1, 2])), "one valid law"),
        (lambda: gl.Layer(stats.gamma(-1)), "one valid law"),
        (lambda: gl.Layer(stats.yulesimon(0.5)), "too long-tailed"),
        (lambda: gl.Layer(2.0), "a severity, such as"),
    ],
)
def test_bad_laws_are_refused(make, message):
    with pytest.raises(gl.InputError, match=message):
        make()
