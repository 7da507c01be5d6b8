"""Markov-modulated pools of several groups, and the loss with unequal recoveries."""

import functools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import gpuloss as gl
from gpuloss.models import groups
from gpuloss.numerics import grids
from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels import uniformize_grid
from gpuloss_backends.kernels.grid_uniformization import Layout
from support import cuda, group_chains, strategies
from support.backends import assert_close, host
from support.command import run
from support.market import ROOT
from support.traffic import traffic

MODEL = gl.MarkovModulated(
    names=(6, 4),
    generator=[[-0.25, 0.2, 0.05], [0.6, -0.9, 0.3], [0.1, 1.4, -1.5]],
    intensities=[[0.01, 0.05, 0.4], [0.03, 0.02, 0.7]],
    initial=[0.8, 0.2, 0],
    recovery=[0.4, 0.7],
)
TIMES = [3, 0, 0.5]


def losses(model):
    counts = np.indices(np.add(model.names, 1))
    return np.tensordot(1 - model.recovery * np.ones(len(model.names)), counts, 1) / model.size


@functools.cache
def full_chain(*times):
    return group_chains.modulated(MODEL, times).sum(axis=1)


def expectation(times, values):
    """Return E[values] under `MODEL`, for values with the axes of the groups' counts last."""
    joint = full_chain(*times)
    return np.einsum("tc,...c->t...", joint.reshape(len(times), -1), values)


@pytest.mark.parametrize("speed", [1, 2000], ids=["slow", "stiff"])
def test_counts_equal_the_full_chain(backend, speed):
    model = MODEL.replace(generator=MODEL.generator * speed)
    expected = group_chains.modulated(model, TIMES)
    joint, law = expected.sum(axis=1), model.defaults_by_group(TIMES)
    assert_close(law.joint, joint, atol=1e-11)
    assert_close(law.marginal(1).probabilities, joint.sum(axis=1), atol=1e-11)
    for found in law, model.defaults(TIMES):
        assert_close(found.probabilities, list(map(group_chains.total, joint)), atol=1e-11)
    by_regime = [list(map(group_chains.total, laws)) for laws in expected]
    assert_close(model.regimes_and_defaults(TIMES).probabilities, by_regime, atol=1e-11)


@given(
    strategies.markov_models(regimes=5), st.lists(st.integers(1, 6), max_size=2), strategies.times
)
def test_like_groups_are_one_group_at_any_rates(whole, more, time):
    names = whole.names, *more
    split = whole.replace(names=names, intensities=[whole.intensities] * len(names))
    one, other = split.defaults(time), whole.replace(names=sum(names)).defaults(time)
    assert np.abs(one.probabilities - other.probabilities).sum() <= one.error + other.error


@given(strategies.markov_models(names=4, fastest=1e12), st.data(), strategies.times)
def test_each_group_alone_is_a_pool(first, data, time):
    rate = st.just(0.0) | strategies.log_uniform(1e-4, 1e4)
    own = data.draw(st.lists(rate, min_size=first.regimes, max_size=first.regimes))
    second = first.replace(names=3, intensities=own)
    law = first.replace(names=(first.names, 3), intensities=[first.intensities, own])
    for group, pool in enumerate([first, second]):
        found = law.defaults_by_group(time).marginal(group).probabilities
        assert_close(found, pool.defaults(time).probabilities, atol=1e-10)


def test_one_regime_gives_independent_binomials_far_into_the_tail(backend):
    model = gl.MarkovModulated(
        names=(80, 40), generator=[[0]], intensities=[[0.01], [0]], initial=[1]
    )
    expected = np.outer(binom.pmf(range(81), 80, -np.expm1(-0.05)), np.eye(41)[0])
    assert_close(model.defaults_by_group(5).joint, expected, atol=1e-11)
    assert_close(model.defaults(0).probabilities, np.eye(121)[0])


@given(st.integers(1, 3000), st.floats(0, 1), strategies.log_uniform(1e-18, 1e-3))
def test_counts_are_cut_only_where_the_tail_is_negligible(trials, chance, neglected):
    assert binom.sf(grids.binomial_reach(trials, chance, neglected), trials, chance) <= neglected


@pytest.mark.parametrize("recovery", [[0.4, 0.7], [1, 0.123], [0.3, 0.3]])
def test_the_loss_is_exact(backend, recovery):
    model = MODEL.replace(recovery=recovery)
    law, points = model.loss(TIMES), losses(model).ravel()
    x = np.array([-0.1, 0, 0.03, 0.06, 0.1, 0.18, 0.47, 2, np.inf])[:, None]
    assert_close(law.cdf(x[:, 0]), expectation(TIMES, points <= x + 1e-14), atol=1e-10)
    assert_close(law.sf(x[:, 0]), expectation(TIMES, points > x + 1e-14), atol=1e-10)
    excess = expectation(TIMES, np.maximum(points - x, 0))
    assert_close(law.stop_loss(x[:, 0]), excess, atol=1e-10)
    mean, square = expectation(TIMES, np.array([points, points**2])).T
    assert_close(law.mean(), mean, atol=1e-10)
    assert_close(law.std(), np.sqrt(square - mean**2), atol=1e-10)
    support = np.unique(points.round(13))
    if isinstance(law, gl.DiscreteDistribution):
        assert_close(law.support, support, atol=1e-13)
    below = expectation(TIMES, points <= support[:, None] + 1e-12)
    quantile = support[(below < 0.99).sum(axis=1)]
    assert_close(law.quantile(0.99), quantile, atol=1e-13)
    beyond = expectation(TIMES, np.maximum(points - quantile[:, None], 0)).diagonal()
    assert_close(law.expected_shortfall(0.99), quantile + beyond / 0.01, atol=1e-8)


@pytest.mark.parametrize("recovery", [[0.4, 0.7], [1, 0.123], 0.3])
def test_tranches_index_and_baskets(backend, recovery):
    model, dates = MODEL.replace(recovery=recovery), [1, 2]
    points, counts = losses(model).ravel(), np.indices((7, 5)).sum(axis=0).ravel()
    instruments = [gl.Tranche(0.02, 0.07), gl.Index(), gl.Basket(2, recovery=0.5)]
    payouts = np.array([np.clip((points - 0.02) / 0.05, 0, 1), points, 0.5 * (counts >= 2)])
    prices = gl.price(model, instruments, maturity=2, frequency=1)
    assert_close(prices.expected_loss, expectation(dates, payouts).T, atol=1e-10)


def test_a_basket_takes_the_models_recovery_only_if_it_is_common():
    with pytest.raises(gl.InputError, match=r"recoveries differ: \[0.4, 0.7\]"):
        gl.price(MODEL, gl.Basket(1), maturity=1)
    found = gl.price(MODEL.replace(recovery=[0.3, 0.3]), gl.Basket(1), maturity=1)
    assert_close(
        found.spread, gl.price(MODEL, gl.Basket(1, recovery=0.3), maturity=1).spread, rtol=1e-12
    )


def test_a_batch_of_recoveries_and_rates_equals_its_rows(backend):
    recoveries, speeds = [[0.4, 0.7], [0.5, 0.5], [0.11, 1]], [1, 10]

    def results(model):
        law, price = model.loss([[1, 2]]), gl.price(model, gl.Tranche(0.02, 0.1), maturity=1)
        return law.sf([0.05, 0.12]), law.quantile(0.9), law.stop_loss(0.1), law.std(), price.upfront

    generators = np.multiply.outer(speeds, MODEL.generator)
    batch = MODEL.replace(recovery=np.array(recoveries)[:, None], generator=generators)
    rows = [
        [results(MODEL.replace(recovery=r, generator=g)) for g in generators] for r in recoveries
    ]
    for i, found in enumerate(results(batch)):
        assert_close(found, [[host(row[i]) for row in line] for line in rows], atol=1e-10)
    assert batch.loss(1).support.shape == batch.loss(1).probabilities.shape
    assert MODEL.replace(recovery=np.ones((0, 2))).loss([1, 2]).mean().shape == (0, 2)
    assert MODEL.replace(initial=np.ones((0, 3))).loss([1, 2]).mean().shape == (0, 2)


def test_stiff_and_slow_rows_share_a_batch():
    generators = np.multiply.outer([1e5, 1, 1e4], MODEL.generator)
    rows = [MODEL.replace(generator=g).defaults_by_group(2).joint for g in generators]
    assert_close(MODEL.replace(generator=generators).defaults_by_group(2).joint, rows, atol=1e-11)


def test_many_times_are_taken_in_blocks(monkeypatch):
    whole = MODEL.defaults_by_group(TIMES).joint
    monkeypatch.setattr(groups, "_JOINT_ENTRIES", 70)
    assert_close(MODEL.defaults_by_group(TIMES).joint, whole, atol=1e-11)


def test_a_single_group_may_be_listed_or_not(backend):
    plain = MODEL.replace(names=6, intensities=MODEL.intensities[0], recovery=0.4)
    listed = MODEL.replace(names=[6], intensities=MODEL.intensities[:1], recovery=0.4)
    expected = group_chains.modulated(listed, TIMES).sum(axis=1)
    assert_close(plain.defaults_by_group(TIMES).joint, expected, atol=1e-11)
    assert_close(listed.loss(TIMES).probabilities, expected, atol=1e-11)


def test_starting_regimes_mix_to_the_model():
    conditional = MODEL.by_starting_regime().loss(2).sf(0.1)
    assert_close(MODEL.initial @ conditional, MODEL.loss(2).sf(0.1), atol=1e-10)


def test_waits_for_the_device_do_not_grow_with_batch_or_terms():
    def waits(rows, maturity):
        intensities = np.multiply.outer(np.linspace(0.9, 1, rows), MODEL.intensities)
        with traffic() as counts:
            gl.price(MODEL.replace(intensities=intensities), gl.Tranche(0, 0.1), maturity=maturity)
        return counts["waits"]

    assert waits(2, 1) == waits(30, 1) == waits(2, 5)


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 70), st.booleans())
def test_the_grid_kernels_forms_agree_on_any_moves(seed, phases, cells, joint):
    random = np.random.default_rng(seed)
    shifts = random.integers(0, cells + 1, 6)
    ends = random.integers(0, phases, (2, 6))
    slots, scales = random.integers(0, 4, 6), random.integers(1, 3, 6)
    factors = random.random((6, cells)) * (np.arange(cells) + shifts[:, None] < cells)
    factors[:, 0] = factors.max(axis=1)
    layout = Layout.of(list(zip(*ends, range(6), shifts, slots, scales, strict=True)), factors)
    chain = layout, random.random((3, 4)) / 12, random.random((3, phases))
    arguments = *chain, random.random(1 + seed % 11) * 100, 1e-3, 15.0, joint
    expected, error = uniformize_grid(Backend(form="portable"), *arguments)
    law, own_error = uniformize_grid(Backend(), *arguments)
    np.testing.assert_allclose(own_error, error, atol=1e-17, rtol=0)
    is_mild = error[:, 0] < np.inf
    assert_close(law[is_mild], expected[is_mild], atol=1e-14)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.integers(1, 25))
def test_totals_on_any_grid_lump_the_last_count(levels, counts):
    sums = np.minimum(np.indices(levels).sum(axis=0).ravel(), counts - 1)
    laws = np.random.default_rng(counts).random((2, sums.size))
    for form in "portable", "compiled":
        found = grids.totals(Backend(form=form), laws, tuple(levels), counts)
        assert_close(found, [np.bincount(sums, law, counts) for law in laws], rtol=1e-14)


def test_stiff_groups_through_the_cuda_source(tmp_path):
    cuda.need_compiler()
    generators = np.multiply.outer([2e3, 1e6], MODEL.generator)
    intensities = [*MODEL.intensities, [0.2, 0, 0.1]]
    model = MODEL.replace(
        names=(2, 1, 3), generator=generators, intensities=intensities, recovery=0
    )
    expected = model.defaults_by_group(TIMES).joint
    with gl.use_backend(cuda.EmulatedCuda(folder=str(tmp_path))):
        assert_close(model.defaults_by_group(TIMES).joint, expected, atol=1e-13)


def test_unlikely_counts_are_left_out_of_a_tranche_with_unequal_recoveries():
    model = MODEL.replace(names=(60, 40), intensities=MODEL.intensities / 50)
    law, price = model.loss(1), gl.price(model, gl.Tranche(0.01, 1), maturity=1, frequency=1)
    assert_close(price.expected_loss[0, 0], law.stop_loss(0.01) / 0.99, atol=1e-11)


@pytest.mark.parametrize("recovery", [0.4, [0.4, 0.7], [[0.1], [0.2]]])
def test_grouped_models_save_and_pickle(recovery, tmp_path):
    model = MODEL.replace(names=np.array([6, 4]), recovery=recovery)
    gl.save_model(model, tmp_path / "model.json")
    assert gl.load_model(tmp_path / "model.json") == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"names": (6, 4, 2), "recovery": 0.4}, "rows of intensities = 2"),
        ({"names": (6, 0)}, r"names\[1\] = 0"),
        ({"names": ()}, "a list of from 1 to"),
        ({"names": (9999, 2)}, "add up to at most 10,000"),
        ({"names": (1200, 1200)}, "4,327,203 states"),
        ({"intensities": [0.1, 0.2, 0.3]}, "a matrix"),
        ({"recovery": [0.1, 0.2, 0.3]}, "length of recovery = 3"),
        ({"recovery": [0.1, 2]}, r"recovery\[1\] = 2"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(gl.InputError, match=message):
        MODEL.replace(**changes)


@pytest.mark.parametrize("command", ["loss", "price"])
def test_the_example_with_groups_runs(command):
    status, output, errors = run(command, ROOT / "examples" / "rating-groups.toml")
    assert (status, errors) == (0, "")
    assert ("group 0, " in output) == (command == "loss")
