"""Simulation by thinning: its laws, its fixed paths, its memory and its refusals."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpuloss as gl
from gpuloss_backends.backend import Backend
from support.backends import assert_close, host
from support.claims import ONE
from support.strategies import log_uniform
from support.traffic import traffic

UNIT = gl.Exponential(mean=1)
DECAY = gl.ExponentialDecay(level=5, decay=1)
STEPS = gl.PiecewiseConstant(times=[1, 2, 3], rates=[1, 5, 90])
PAPER = gl.RecoveryProcess(debt=10, rate=0.05, intensity=DECAY, payment=gl.Exponential(mean=2))
ROUTES = {
    "fused": gl.MarkedPoisson(intensity=DECAY, marks=gl.Weibull(shape=[0.7, 2], scale=1)),
    "general": gl.MarkedPoisson(intensity=STEPS, marks=gl.Lognormal(mu=[0, 1], sigma=1)),
}
each_route = pytest.mark.parametrize("process", ROUTES.values(), ids=ROUTES)


def assert_within_four_errors(estimate, exact):
    assert (np.abs(host(estimate.mean) - exact) <= 4 * host(estimate.standard_error)).all()


def test_the_example_of_the_paper():
    found = PAPER.simulate(1.0, paths=10**6)
    assert_within_four_errors(found, 0.53940062)
    assert_within_four_errors(found.remaining_debt, 4.84214810)
    assert_within_four_errors(found.completion_probability, 0.19457641)
    assert_close(found.standard_error, 0.33876655e-3, rtol=2e-3)


@pytest.mark.parametrize(
    ("intensity", "events"),
    [
        (3, [6, 0, 3]),
        (gl.ExponentialDecay(level=1, decay=-1), np.expm1([2, 0, 1])),
        (STEPS, [6, 0, 1]),  # a higher rate begins at the very horizon
        (lambda t: 3 + 3 * np.sin(np.pi * t), [6, 0, 3 + 6 / np.pi]),
    ],
    ids=["constant", "growth", "piecewise", "function"],
)
def test_the_sum_has_the_mean_and_variance_of_a_compound_poisson_law(backend, intensity, events):
    process = gl.MarkedPoisson(intensity=intensity, marks=gl.Weibull(shape=2, scale=1))
    found = process.simulate([2, 0, 1], paths=6000)
    assert_within_four_errors(found, np.multiply(events, math.gamma(1.5)))
    assert_close(found.std, np.sqrt(events), rtol=0.05)


def test_kept_paths_are_a_marked_poisson_process(backend):
    process = gl.MarkedPoisson(intensity=DECAY, marks=gl.Gamma(shape=2, scale=1))
    found = process.simulate([0.5, 2], paths=3000, seed=1, keep_paths=True)
    times, marks, counts = map(host, (found.paths.times, found.paths.marks, found.paths.counts))
    real = np.arange(counts.max()) < counts[:, None]
    assert np.array_equal(np.isfinite(times), real)
    assert np.array_equal(marks > 0, real)
    assert np.array_equal(times, np.sort(times, axis=1))
    assert stats.kstest(times[real], stats.truncexpon(2).cdf).pvalue > 1e-3
    assert stats.kstest(marks[real], stats.gamma(2).cdf).pvalue > 1e-3
    shares = np.bincount(counts) / counts.size
    expected = stats.poisson.pmf(np.arange(shares.size), -5 * math.expm1(-2))
    assert np.abs(shares - expected).max() < 0.025
    sums = np.array([(marks * (times <= time)).sum(axis=1) for time in (0.5, 2)])
    assert_close(found.mean, sums.mean(axis=1), rtol=1e-13)
    assert_close(found.std, sums.std(axis=1, ddof=1), rtol=1e-13)


@each_route
@pytest.mark.parametrize("shared", [True, False])
def test_a_seed_fixes_the_paths_on_every_backend(backend, process, shared):
    options = {"paths": 301, "seed": 2**64 - 1, "shared": shared, "keep_paths": True}
    found = process.simulate([1, 2], **options)
    with gl.use_backend(Backend(threads=3, memory=2**16)):
        expected = process.simulate([1, 2], **options)
    assert np.array_equal(host(found.paths.counts), expected.paths.counts)
    assert_close(found.paths.times, expected.paths.times, rtol=1e-13)
    assert_close(found.paths.marks, expected.paths.marks, rtol=1e-13)
    assert_close(found.mean, expected.mean, rtol=1e-13)
    assert_close(found.std, expected.std, rtol=1e-13)


@each_route
def test_more_paths_extend_the_first_and_another_seed_changes_them(process):
    def first_marks(**options):
        return process.simulate(2, keep_paths=True, **options).paths.marks[:, :20, :2]

    assert np.array_equal(first_marks(paths=20), first_marks(paths=500))
    assert not np.array_equal(first_marks(paths=20), first_marks(paths=20, seed=2**32))


@given(
    level=st.just(0.0) | log_uniform(1e-3, 100),
    decay=st.floats(-1, 30),
    shape=st.just(1.0) | log_uniform(0.05, 100),
    rate=st.floats(-0.99, 0.99),
    time=log_uniform(1e-3, 3),
    memory=st.sampled_from([2**16, 2**28]),
)
def test_the_fused_kernel_equals_the_general_route(level, decay, shape, rate, time, memory):
    payment, intensity = (
        gl.Weibull(shape=shape, scale=1),
        gl.ExponentialDecay(level=level, decay=decay),
    )
    fused = gl.RecoveryProcess(debt=1 + level, rate=rate, intensity=intensity, payment=payment)
    general = fused.replace(payment=gl.Layer(payment))
    with gl.use_backend(Backend(memory=memory)):
        one, other = (p.simulate([time, time / 3], paths=37) for p in (fused, general))
    assert_close(one.mean, other.mean, rtol=1e-12)
    assert_close(one.std, other.std, atol=1e-13)


def test_rows_share_their_random_numbers_unless_told_not_to(backend):
    process = gl.MarkedPoisson(intensity=4, marks=gl.Exponential(mean=[[1, 2], [3, 4]]))
    alone = host(process.replace(marks=UNIT).simulate(1, paths=500).mean)
    assert_close(process.simulate(1, paths=500).mean, alone * process.marks.mean, rtol=1e-13)
    apart = process.simulate(1, paths=500, shared=False)
    assert np.unique((host(apart.mean) / process.marks.mean).round(9)).size == 4
    assert_within_four_errors(apart, 4 * process.marks.mean)


def peak_memory(process, time, paths):
    process.simulate(1e-3, paths=2)  # compiled before the count begins
    tracemalloc.start()
    try:
        with gl.use_backend(Backend(memory=2**22)):
            return process.simulate(time, paths=paths), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@each_route
def test_memory_does_not_grow_with_the_paths(process):
    assert peak_memory(process, 1, 400_000)[1] < 2**22


@pytest.mark.parametrize("marks", [UNIT, ONE], ids=ROUTES)
def test_a_path_may_hold_millions_of_events(marks):
    found, peak = peak_memory(gl.MarkedPoisson(intensity=2e6, marks=marks), 1, 2)
    assert abs(found.mean - 2e6) < 4 * math.sqrt(2e6)
    assert peak < 2**23


def test_a_higher_bound_changes_the_paths_and_not_the_law(backend):
    found = PAPER.simulate(1, paths=4000, bound=[5, 20])
    assert_within_four_errors(found, 0.53940062)
    assert host(found.mean)[0] != host(found.mean)[1]


@pytest.mark.parametrize(
    ("intensity", "options", "message"),
    [
        (5, {"bound": 4}, "is 5 at t = 0, above its bound of 4"),
        (gl.PiecewiseConstant(times=[0.5, 2], rates=[5, 0]), {"bound": 0}, "above its bound"),
        (gl.PiecewiseConstant(times=[0.3, 0.3001, 2], rates=[1, 5, 1]), {"bound": 2}, "t = 0.3,"),
        (lambda t: 1 + 9 * (abs(t - 0.3) < 1e-4), {"bound": 2, "paths": 10**5}, "is 10 at t = 0"),
        (lambda t: 0.9 - t, {"bound": 2}, r"intensity\(0.9.*\) = -"),
        (lambda t: np.nan * t, {}, "nan"),
        (lambda: 3, {}, "must take a time"),
        (1e9, {"bound": 1e10}, "the limit is 1e\\+09"),
        (5, {"paths": 1}, "paths = 1"),
        (5, {"seed": -1}, "seed = -1"),
    ],
)
def test_what_would_bias_the_result_is_refused(backend, intensity, options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.MarkedPoisson(intensity=intensity, marks=UNIT).simulate(1, **{"paths": 10} | options)


def test_a_simulation_downloads_no_array():
    process = gl.MarkedPoisson(intensity=[2, 3], marks=gl.Lomax(shape=3, scale=1))
    with traffic() as counts:
        process.simulate([1, 2], paths=100)
    assert 0 < counts["bytes down"] <= 8 * counts["waits"]
