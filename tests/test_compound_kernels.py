"""Philox, the functions of lanes, and the Panjer and thinning kernels in all their forms."""

import math

import mpmath
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpuloss as gl
from gpuloss_backends import philox
from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels import (
    lane_math,
    lognormal_tail,
    normal_cdf,
    panjer_recursion,
    thinned_sums,
    thinning_candidates,
)
from gpuloss_backends.kernels.complex_exp import complex_exp
from gpuloss_backends.kernels.lanes import WIDTH, load, store
from gpuloss_backends.kernels.tilted_sum import PROBES, SECTIONS, tilted_sum, tilting
from support import cuda
from support.backends import assert_close, host
from support.strategies import log_uniform

PORTABLE = Backend(form="portable")
ONES = 0xFFFFFFFF
seeds = st.integers(0, 2**64 - 1)


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    cuda.need_compiler()
    return cuda.EmulatedCuda(folder=str(tmp_path_factory.mktemp("cuda")))


# The known answers that Random123 publishes for philox4x32 with ten rounds.
@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((ONES,) * 4, (ONES, ONES), (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_its_published_answers(backend, counter, key, answer):
    xp = backend.xp
    words = [xp.asarray([word], dtype=xp.uint64, device=backend.device) for word in counter]
    found = philox.philox(key[0] | key[1] << 32, *words)
    assert tuple(int(host(word)[0]) for word in found) == answer


def test_uniforms_are_uniform_and_uncorrelated():
    events, paths = np.arange(200)[:, None], np.arange(250)
    draws = np.reshape(philox.uniforms(PORTABLE, 7, events, np.array(3), paths), (3, -1))
    assert 0 < draws.min() < draws.max() < 1
    assert min(stats.kstest(row, "uniform").pvalue for row in draws) > 1e-3
    neighbours = np.vstack([draws, np.roll(draws, 1, axis=1), np.roll(draws, 250, axis=1)])
    assert np.abs(np.corrcoef(neighbours) - np.eye(9)).max() < 4 / math.sqrt(draws.shape[1])


@pytest.mark.parametrize(
    ("name", "x", "units"),
    [
        ("exp", np.append(np.linspace(-700, 700, 1000), np.linspace(-1, 1, 1000)), 2),
        ("exp_of_tiny", np.linspace(-lane_math.TINY, lane_math.TINY, 400), 1),
        ("log", np.append(np.geomspace(1e-300, 1e300, 1000), np.linspace(0.5, 2, 1000)), 3),
    ],
)
def test_lane_functions_are_right_to_their_last_places(name, x, units):
    function = getattr(lane_math, name)

    @numba.njit
    def in_place(values):
        for vector in range(values.size // WIDTH):
            store(values, vector, function(load(values, vector)))

    found = x.copy()
    in_place(found)
    with mpmath.workdps(30):
        exact = np.array([float(getattr(mpmath, name[:3])(value)) for value in x])
    assert (np.abs(found - exact) <= units * np.spacing(np.abs(exact))).all()


@pytest.mark.parametrize(
    ("factors", "rows", "points"), [(1, 1, 1), (3, 1, 13), (1, 2, 8), (3, 3, 999)]
)
def test_the_complex_exponential_equals_that_of_numpy(backend, factors, rows, points):
    random = np.random.default_rng(0)
    factor = 2.0 ** random.integers(-3, 3, (factors, 1))
    x, y = -60 * random.random((rows, points)), np.sinh(random.uniform(-15, 15, (rows, points)))
    found = complex_exp(
        backend, backend.asarray(factor), backend.asarray(y) * 1j + backend.asarray(x)
    )
    np.testing.assert_allclose(gl.to_numpy(found), np.exp(factor * (x + 1j * y)), rtol=2e-15)


@given(
    rows=st.integers(1, 3),
    places=st.sampled_from([1, 2, 3, 4, 5, 6, 8, 18, 32, 50]),
    share=st.floats(0, 1),
    tilt=st.floats(0, 5),
)
def test_tilted_sums_equal_a_wrapped_convolution(rows, places, share, tilt):
    length = SECTIONS * places
    points = 1 + int(share * (length - 1))
    masses = np.random.default_rng(points).dirichlet(np.ones(points + 1), rows)
    tails, masses = 1 - masses.cumsum(axis=1)[:, :-1], masses[:, :-1]
    twice = np.array([np.convolve(row, row) for row in masses])
    twice = np.pad(twice, ((0, 0), (0, 2 * length)))
    signed = (twice[:, :length] - np.exp(-tilt) * twice[:, length : 2 * length])[:, :points]
    law = np.maximum(signed, 0)
    probes = np.zeros((3, PROBES))
    probes[0, 0] = probes[1, -1] = -1
    for backend in PORTABLE, Backend():
        damping = tilting(backend, length, points, tilt / length)
        found, figures = tilted_sum(backend, tails, lambda u: (1 + u) ** 2, damping, probes)
        assert_close(found, law, atol=1e-14)
        assert_close(figures[:, [0, PROBES - 1]], (1 - tails[:, [0, -1]]) ** 2, atol=1e-15)
        assert_close(figures[:, PROBES:].T, [law.sum(1), (law - signed).sum(1)], atol=1e-13)


def test_the_normal_distribution_function_keeps_its_digits_in_the_tail(backend):
    x = np.linspace(-36.9, 9, 303)
    with mpmath.workdps(30):
        exact = np.array([float(mpmath.ncdf(value)) for value in x])
    found = host(normal_cdf(backend, backend.asarray(x.reshape(3, -1)))).ravel()
    # The rounding of x**2 / 2 in the exponent is all that may be lost.
    assert (np.abs(found / exact - 1) <= 4e-15 + 2.3e-16 * x * x).all()
    assert_close(normal_cdf(backend, backend.asarray([-1e6, 1e6])), [0, 1])


@pytest.mark.parametrize(("rows", "laws", "points"), [(1, 1, 1), (3, 1, 13), (1, 4, 8), (3, 3, 99)])
def test_the_lognormal_tail_equals_that_of_scipy(backend, rows, laws, points):
    random = np.random.default_rng(0)
    x = np.exp(random.uniform(-20, 20, (points, rows))).T
    x[0, -1] = 0.0
    mu, sigma = random.uniform([-3, 1], [3, 4], (laws, 2)).T
    found = lognormal_tail(backend, *map(backend.asarray, (x, mu, 1 / sigma, [0.5])))
    expected = stats.lognorm.sf(x, sigma[:, None], scale=np.exp(mu + sigma / 2)[:, None])
    assert_close(found, expected, rtol=2e-13)


@given(
    rows=st.integers(1, 4),
    support=st.integers(1, 80),
    points=st.integers(1, 300),
    mean=log_uniform(1e-3, 1e4),
    size=st.none() | log_uniform(1e-3, 1e4),
)
def test_panjer_forms_equal_the_plain_recursion(emulated, rows, support, points, mean, size):
    masses = np.random.default_rng(support).dirichlet(np.ones(support), rows)
    masses[:, 0] = 0
    means = mean * np.linspace(1, 0.1, rows)
    a = 0 * means if size is None else means / (size + means)
    b = means if size is None else (size - 1) * a
    # The plain recursion in logarithms needs no scaling. Its largest term is made 1.
    logs = np.zeros((rows, points))
    for k in range(1, points):
        j = np.arange(1, min(k + 1, support))
        terms = np.log((a[:, None] + b[:, None] * j / k) * masses[:, j]) + logs[:, k - j]
        logs[:, k] = np.logaddexp.reduce(terms, axis=1, initial=-np.inf)
    log_first = -logs.max(axis=1)
    for backend in PORTABLE, Backend(), emulated:
        found = panjer_recursion(backend, a, b, np.asfortranarray(masses), log_first, points)
        assert_close(found, np.exp(logs + log_first[:, None]), atol=1e-11)


@given(seeds, st.integers(1, 3), st.integers(1, 20), st.integers(0, 2**32 - 30), st.integers(1, 30))
def test_candidate_forms_agree_on_any_shape(emulated, seed, streams, paths, first, count):
    random = np.random.default_rng(seed)
    numbers = random.integers(0, 2**32, streams), random.integers(0, 2**51, paths)
    arguments = seed, *numbers, first, count, random.random((paths, streams)).T
    expected = thinning_candidates(PORTABLE, *arguments)
    for backend in Backend(), emulated:
        found = thinning_candidates(backend, *arguments)
        assert_close(found[0], expected[0], rtol=1e-14)
        assert_close(found[1:], expected[1:])


@given(seeds, st.integers(1, 3), st.sampled_from([1, 7, 8, 9, 129, 513]), st.integers(1, 4))
def test_thinned_sum_forms_agree_on_any_shape(emulated, seed, rows, paths, dates):
    random = np.random.default_rng(seed)
    process = random.uniform([5, 0, 0, 0.1, 0.3, -1], [9, 5, 3, 9, 3, 1], (rows, 6))
    process[0, 5] /= 10  # a mild discount takes a shorter route
    process[1:2, :3] = 7, 7, 0  # and so does a constant intensity
    first = int(random.integers(0, 2**50))
    numbers = random.integers(0, 2**32, rows), range(first, first + paths)
    arguments = seed, *numbers, np.sort(random.uniform(0, 3, dates)), process
    for backend in Backend(), emulated:
        expected = thinned_sums(PORTABLE, *arguments)
        assert_close(thinned_sums(backend, *arguments), expected, rtol=1e-13)


def test_models_give_the_same_numbers_through_the_cuda_source(emulated):
    def results():
        count, claim = gl.Poisson(mean=[3, 900]), gl.Gamma(shape=2, scale=0.5)
        law = gl.compound(count, claim, step=1, points=1100, method="panjer")
        processes = [gl.MarkedPoisson(intensity=[1, 9], marks=m) for m in (claim, exponential)]
        return [law.probabilities, *(p.simulate([1, 2], paths=50).mean for p in processes)]

    exponential = gl.Exponential(mean=2)
    expected = results()
    with gl.use_backend(emulated):
        for found, plain in zip(results(), expected, strict=True):
            assert_close(found, plain, atol=1e-12)
