"""The model-free recursion, against mixtures of binomial laws."""

import functools
import itertools
import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import gpuloss as gl
from support.backends import assert_close, host

WEIGHTS = [0.25, 0.75]


def chances(groups):
    """The probability that a name survives, by scenario and group."""
    return np.array([np.linspace(0.55, 0.8, groups), np.linspace(0.99, 0.9, groups)])


def exact(survive):
    def survival(*counts):
        powers = ([mpmath.mpf(p) ** k for p, k in zip(row, counts, strict=True)] for row in survive)
        return mpmath.fdot(WEIGHTS, map(mpmath.fprod, powers))

    return survival


def mixture(survive, sizes, factor):
    parts = (functools.reduce(np.multiply.outer, map(factor, sizes, row)) for row in survive)
    return sum(weight * part for weight, part in zip(WEIGHTS, parts, strict=True))


def joint(survive, sizes):
    return mixture(survive, sizes, lambda n, p: binom.pmf(np.arange(n + 1), n, 1 - p))


def floats(survive, sizes):
    return mixture(survive, sizes, lambda n, p: p ** np.arange(n + 1))


def total(law):
    return np.bincount(np.indices(law.shape).sum(axis=0).ravel(), law.ravel())


@pytest.mark.parametrize("sizes", [(125,), (50, 50), (7, 12, 3), (2, 3, 1, 4), (1,) * 9])
def test_a_function_gives_the_exact_law(backend, sizes):
    survive = chances(len(sizes))
    law, expected = gl.counts_from_survival(exact(survive), names=sizes), joint(survive, sizes)
    assert host(law.error) <= 1e-12
    assert_close(law.joint, expected, atol=1e-12)
    assert_close(law.probabilities, total(expected), atol=1e-12)
    assert_close(law.marginal(0).mean(), sizes[0] * (1 - WEIGHTS @ survive[:, 0]), atol=1e-10)
    assert mpmath.mp.prec == 53


@given(st.lists(st.integers(1, 8), min_size=1, max_size=3), st.data())
def test_floats_stay_within_their_bound(sizes, data):
    row = st.lists(st.just(0.0) | st.floats(1e-9, 1), min_size=len(sizes), max_size=len(sizes))
    survive = np.array([data.draw(row), data.draw(row)])
    law = gl.counts_from_survival(floats(survive, sizes), sizes, tolerance=1e-2)
    assert np.abs(law.joint - joint(survive, sizes)).sum() <= law.error + 1e-14


def test_floats_are_batched(backend):
    rows = [chances(2), chances(2) ** 3, chances(2) ** 0]
    table = backend.asarray(np.array([[floats(row, (4, 5))] for row in rows]))
    law = gl.counts_from_survival(table, (4, 5))
    assert_close(law.joint, [[joint(row, (4, 5))] for row in rows], atol=1e-11)
    assert_close(law.cdf(2), [[total(joint(row, (4, 5)))[:3].sum()] for row in rows], atol=1e-11)
    assert gl.counts_from_survival(np.ones((0, 4)), 3).mean().shape == (0,)


def test_twenty_names_that_all_differ():
    survive, sizes = chances(20), (1,) * 20
    law = gl.counts_from_survival(floats(survive, sizes), sizes, tolerance=1e-6)
    assert np.abs(law.probabilities - total(joint(survive, sizes))).sum() <= law.error


@pytest.mark.parametrize(
    "survival",
    [
        lambda n: 0.97 ** np.arange(n + 1),
        lambda n: lambda k: math.pow(0.97, k),
        lambda n: lambda k: mpmath.mpf(math.exp(-0.03 * k)),
    ],
)
def test_rounded_inputs_warn_and_then_are_refused(survival):
    with pytest.warns(gl.AccuracyWarning, match=r"3\*\*20"):
        gl.counts_from_survival(survival(20), 20)
    for names in 60, 700:
        with pytest.raises(gl.AccuracyError, match=r"noise.*mpmath"):
            gl.counts_from_survival(survival(names), names)


@pytest.mark.parametrize("chance", [Fraction(9, 10), mpmath.mpf(0.875), mpmath.mpf(0.5), 1, 0])
@pytest.mark.parametrize("names", [17, 60])
def test_short_exact_numbers_are_not_taken_for_rounded_ones(chance, names):
    law = gl.counts_from_survival(lambda k: chance**k, names)
    assert_close(
        law.probabilities, binom.pmf(range(names + 1), names, 1 - float(chance)), atol=1e-12
    )
    together = gl.counts_from_survival(lambda k: 0.9 if k else 1, names)
    assert_close(together.probabilities[[0, -1]], [0.9, 0.1], atol=1e-12)


def test_a_function_that_cancels_digits_is_given_more():
    law = gl.counts_from_survival(lambda k: (mpmath.mpf(0.9) ** k + 10**40) - 10**40, 40)
    assert_close(law.probabilities, binom.pmf(range(41), 40, 0.1), atol=1e-12)


@pytest.mark.parametrize(
    "survival", [lambda k: mpmath.exp(-0.05 * k), lambda k: math.exp(-0.05) ** k]
)
def test_float_parameters_do_not_round_the_counts_products(survival):
    law = gl.counts_from_survival(survival, 125)
    assert_close(law.probabilities, binom.pmf(range(126), 125, -math.expm1(-0.05)), atol=1e-12)


@pytest.mark.parametrize(
    "exponent",
    [
        lambda m, k: 0.3 * m.log1p(k / 2),
        lambda m, k: 0.1 * m.sqrt(k),
        lambda m, k: -mpmath.log((mpmath.mpf(0.9) ** k + m.exp(-k)) / 2),
    ],
)
def test_floats_inside_a_function_count_in_the_error(exponent):
    expected = gl.counts_from_survival(lambda k: mpmath.exp(-exponent(mpmath, k)), 20)
    with pytest.warns(gl.AccuracyWarning, match="wholly in mpmath"):
        law = gl.counts_from_survival(lambda k: mpmath.exp(-exponent(math, k)), 20)
    assert 1e-13 < np.abs(law.probabilities - expected.probabilities).sum() <= law.error


def test_a_few_rounded_values_of_many_arguments_are_noticed():
    values = np.exp(-0.01 * np.sqrt(np.arange(10))).tolist()
    with pytest.warns(gl.AccuracyWarning):
        gl.counts_from_survival(lambda *k: values[sum(k)], (1,) * 9, tolerance=1e-12)


@pytest.mark.parametrize("chance", [Fraction(9, 10), mpmath.mpf(0.9)])
def test_a_table_of_exact_numbers(chance):
    with mpmath.workprec(200):
        table = [chance**k for k in range(61)]
    law = gl.counts_from_survival(table, 60)
    assert_close(law.probabilities, binom.pmf(range(61), 60, 0.1), atol=1e-12)


def at_most(survive, sizes, known):
    def factor(n, p):
        return binom.cdf(np.arange(known + 1), np.arange(n + 1)[:, None], 1 - p)

    axes = [*range(0, 2 * len(sizes), 2), *range(1, 2 * len(sizes), 2)]
    return mixture(survive, sizes, factor).transpose(axes)


@pytest.mark.parametrize(("sizes", "known"), [((9,), 1), ((9,), 9), ((5, 4), 2), ((1, 3, 4), 3)])
def test_larger_sets_of_initial_conditions(backend, sizes, known):
    survive = chances(len(sizes))
    table = at_most(survive, sizes, known)
    for survival in table, lambda *index: table[index]:
        law = gl.counts_from_survival(survival, sizes, known_defaults=known)
        assert_close(law.joint, joint(survive, sizes), atol=1e-11)


def test_larger_sets_in_extended_precision():
    def survival(k, m):
        p = mpmath.mpf(0.9)
        return sum(math.comb(k, d) * (1 - p) ** d * p ** (k - d) for d in range(m + 1))

    law = gl.counts_from_survival(survival, 125, known_defaults=2)
    assert_close(law.probabilities, binom.pmf(range(126), 125, 0.1), atol=1e-12)


def test_initial_conditions_that_contradict_each_other_are_refused():
    for k, m in itertools.product(range(5), range(3)):
        table = at_most(chances(1), (4,), 2)
        table[k, m] -= 1e-4
        with pytest.raises(gl.InputError):
            gl.counts_from_survival(table, 4, known_defaults=2)


@pytest.mark.parametrize(
    ("survival", "names", "message"),
    [
        ([1, 0.9, 0.5], 2, "no distribution"),
        ([[1, 0.9, 0.81], [1, 0.5, 0.6]], 2, r"no distribution .* survival\[1\]"),
        (lambda k: mpmath.exp(-(mpmath.mpf(k) ** 2) / 100), 30, "no distribution"),
        ([0.9, 0.8], 1, "no names = 0.9"),
        (lambda k: 0.5, 3, "no names = 0.5"),
        ([1, math.nan], 1, r"survival\[1\] = nan"),
        (lambda k: 1 + k, 3, r"survival\(1\) = 2"),
        (lambda k: None, 3, "None"),
        (lambda k: mpmath.nan, 3, "nan"),
        ([1, 0.9], 2, "shape of survival"),
        ([Fraction(1), Fraction(1, 2)], 2, "shape of survival"),
        (lambda k: 1, (2, 2), r"survival\(k\) .* must take 2 numbers"),
        ([1], 0, "names = 0"),
        (min, (1,) * 23, "1 to 22"),
        (min, (300, 300, 300), "limit is 4,194,304"),
    ],
)
def test_bad_input_is_refused(survival, names, message):
    with pytest.raises(gl.InputError, match=message):
        gl.counts_from_survival(survival, names)
