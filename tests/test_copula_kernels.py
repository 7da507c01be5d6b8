"""The copula's rule against its bound, and the forms of its kernels against each other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from gpuloss.numerics.factor_rule import FactorRule, rule_error
from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels import factor_map, factor_recursion, name_effects, normal_threshold
from gpuloss_backends.kernels.factor_map import LARGEST_U, calm, growth
from support import cuda
from support.backends import assert_close

seeds = st.integers(0, 10**6).map(np.random.default_rng)


def test_the_growth_of_a_names_probabilities_off_the_real_line_is_bounded():
    x, u = np.linspace(0, 12, 241)[:, None], np.linspace(0.05, 8, 160)
    hit = special.ndtr(-x + 1j * u)
    found = np.log1p(abs(hit) + (abs(hit) ** 2 - 2 * hit.real) / (abs(1 - hit) + 1)) / (u * u / 2)
    assert (found < 1).all()
    assert (found < growth(u) * calm(x))[:, u <= LARGEST_U].all()


@given(seeds, st.sampled_from([1, 3, 30, 300]), st.floats(0, 0.995), st.floats(-13, -2))
def test_the_rule_keeps_its_bound_for_the_worst_event(random, names, loading, digits):
    loadings = np.where(random.random(names) < random.random(), loading, random.uniform(-0.9, 0.9))
    apart = random.uniform(-4, 4) * (random.random(names) < random.random())
    thresholds = random.uniform(-5, 3) + apart + random.choice([0, 1]) * random.normal(size=names)
    offsets, slopes = np.array([[thresholds], [loadings]]) / np.sqrt(1 - loadings**2)
    z, step = np.linspace(-9, 9, int(30 * np.linalg.norm(slopes)) + 80, retstep=True)
    rule = FactorRule(Backend(), offsets, slopes, 10**digits).of(slice(None))
    found, expected = (
        factor_recursion(Backend(), offsets, slopes, None, *nodes, names + 1, 1e-24)
        for nodes in (rule, (z[None], step * stats.norm.pdf(z)[None]))
    )
    assert abs(found - expected).sum() / 2 < rule_error(10**digits, names)


def test_thresholds_have_all_their_digits_in_both_tails(backend):
    x = np.linspace(-37, 37, 741)
    found = normal_threshold(backend, backend.asarray(-special.log_ndtr(-x)))
    assert_close(found, x, atol=1e-15, rtol=2e-15)


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    cuda.need_compiler()
    return cuda.EmulatedCuda(folder=str(tmp_path_factory.mktemp("cuda")))


@given(seeds, st.integers(1, 12), st.integers(1, 20), st.integers(1, 30), st.booleans())
def test_kernel_forms_agree_on_any_shape_and_layout(emulated, random, names, nodes, levels, ones):
    offsets, slopes = np.asfortranarray(random.normal(0, 4, (2, 3, names)))
    sizes = None if ones else np.round(random.exponential(1.5, (3, names)) ** 2 * 2) / 2
    rule = random.normal(size=(3, nodes)), np.broadcast_to(random.random(nodes) / nodes, (3, nodes))
    pool, portable = (offsets, slopes, sizes, *rule), Backend(form="portable", memory=20_000)
    expected = factor_recursion(portable, *pool, levels, 1e-24)
    assert_close(factor_recursion(Backend(), *pool, levels, 1e-24), expected, atol=1e-14)
    assert_close(factor_recursion(emulated, *pool, levels, 1e-24), expected, atol=1e-14)
    more = random.normal(0, 4, (3, 2, names)), random.random((3, 2, levels))
    expected = name_effects(portable, *pool, *more)
    assert_close(name_effects(Backend(), *pool, *more), expected, atol=1e-14)


@given(seeds, st.integers(9, 40), st.sampled_from([0, 1, 5, 30]), st.sampled_from([0.3, 3, 1e100]))
def test_the_cpu_shortcuts_for_like_names_and_long_laws_agree(random, names, size, slope):
    offsets = random.choice([-2, -40, 0.5], (2, names)) + random.uniform(-0.124, 0.124, (2, names))
    sizes = np.round(random.exponential(size, (2, names)) * 2) / 2 if size else None
    if size == 5:
        sizes = random.choice([1.0, 2.0, 3.0, 16.0], (2, names))
    rule = random.normal(0, 3, (2, 11)), random.random((2, 11)) / 11
    pool = offsets * max(slope, 1), np.full((2, names), float(slope)), sizes, *rule
    levels = int(random.integers(1, names * max(size, 1) + 9))
    found, expected = (
        factor_recursion(Backend(form=form), *pool, levels, 1e-24)
        for form in ("compiled", "portable")
    )
    assert found.min() >= 0
    assert_close(found, expected, atol=1e-14)


@given(seeds, st.integers(1, 200), st.sampled_from([0, 0.7, 30, 1e100]), st.booleans())
def test_the_forms_of_the_rules_map_agree(emulated, random, names, slope, alike):
    offsets = random.normal(-2, random.choice([0.1, 3]), (2, names)) * max(slope, 1)
    slopes = slope * (np.ones((2, names)) if alike else random.choice([-1, 0.5, 1], (2, names)))
    expected = factor_map(Backend(form="portable"), offsets, slopes, 7.0, 26.0)
    for backend in Backend(), emulated:
        found = factor_map(backend, offsets, slopes, 7.0, 26.0)
        # The rule for steps is never used; it need only be too long.
        if slope > 30:
            assert (found[:, 4] > 1e90).all()
        else:
            assert_close(found, expected, atol=1e-12)
