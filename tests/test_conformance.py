"""What every model in the registry must satisfy."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import gpuloss as gl
from gpuloss.models import MODELS
from gpuloss.values import build, named_parameters, with_parameters
from support import strategies
from support.backends import STRICT, assert_close, count_waits, host

TRANCHES = [gl.Tranche(0, 0.03), gl.Tranche(0.03, 0.1)]

pytestmark = pytest.mark.parametrize("kind", MODELS.values(), ids=MODELS)


def test_the_loss_is_a_law_that_grows_with_time(backend, kind):
    law = kind._example().loss([0, 0.5, 2, 5])
    x = np.linspace(-0.01, 1, 50)
    below, above = host(law.cdf(x)), host(law.sf(x))
    np.testing.assert_allclose(below + above, 1, atol=1e-10)
    assert np.all(np.diff(below, axis=1) >= -1e-10)
    assert np.all(np.diff(above, axis=0) >= -1e-10)
    assert_close(law.cdf(0)[0], 1.0, atol=1e-10)
    assert host(law.error).max() <= 1e-10


def test_a_batch_equals_its_rows(backend, kind):
    scales, rates = np.array([[0.5], [3.0]]), [0.0, 0.02, -0.01]
    found = gl.price(kind._example(scales), TRANCHES, maturity=2, rate=rates)
    rows = [
        [host(gl.price(kind._example(s), TRANCHES, maturity=2, rate=r).upfront) for r in rates]
        for s in scales[:, 0]
    ]
    assert_close(found.upfront, rows, atol=1e-10)


def test_every_parameter_takes_a_batch(kind):
    model = kind._example()
    alone = model.loss([1, 2]).stop_loss([0.0, 0.01, 0.02])
    for path, _, value in named_parameters(model):
        twice = with_parameters(model, {path: np.stack([value, value])}, build)
        assert_close(twice.loss([1, 2]).stop_loss([0.0, 0.01, 0.02]), [alone] * 2, atol=1e-10)


@pytest.mark.parametrize("shape", [(0,), (1,), (2, 0), (1, 1)])
def test_empty_and_single_batches(backend, kind, shape):
    model = kind._example(np.ones(shape))
    assert model.loss([1, 2, 3]).quantile([0.5, 0.9]).shape == (*shape, 3, 2)
    assert gl.price(model, TRANCHES, maturity=1).expected_loss.shape == (*shape, 2, 4)


def test_results_ignore_threads_and_chunks(kind):
    model = kind._example(np.linspace(0.1, 5, 150))
    with gl.use_backend(threads=1):
        whole = gl.price(model, TRANCHES, maturity=5).expected_loss
    with gl.use_backend(threads=3, memory=200_000):
        assert_close(gl.price(model, TRANCHES, maturity=5).expected_loss, whole, atol=1e-10)


def test_tranche_losses_add_up_to_the_portfolio(backend, kind):
    model, points = kind._example(2.0), np.array([0, 0.013, 0.05, 0.2, 1.0])
    law = model.loss([1.0, 2.0])
    expected = host(law.mean()) - host(law.stop_loss(1.0))
    prices = gl.price(model, map(gl.Tranche, points, points[1:]), maturity=2, frequency=1)
    np.testing.assert_allclose(np.diff(points) @ host(prices.expected_loss), expected, atol=1e-10)
    junior = gl.price(model, gl.Tranche(0.013, 0.05), maturity=2, frequency=1)
    assert_close(junior.expected_loss, host(prices.expected_loss)[1:2], atol=1e-10)


def test_waits_for_the_device_do_not_grow_with_batch_or_terms(kind):
    def waits(rows, maturity):
        with gl.use_backend(STRICT), count_waits() as calls:
            gl.price(kind._example(np.linspace(0.9, 1, rows)), TRANCHES, maturity=maturity)
        return len(calls)

    assert waits(2, 1) == waits(50, 1) == waits(2, 5) <= 6


@pytest.mark.parametrize("scale", [1.0, [[0.3, 0.7]]])
def test_models_are_immutable_values_that_save_and_pickle(kind, scale, tmp_path):
    model = kind._example(scale)
    gl.save_model(model, tmp_path / "model.json")
    assert gl.load_model(tmp_path / "model.json") == model == pickle.loads(pickle.dumps(model))
    assert model != kind._example(2.0)
    assert hash(model) == hash(kind._example(scale))
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.tolerance = 1e-3
    assert not any(v.flags.writeable for _, _, v in named_parameters(model) if np.ndim(v))


def test_nan_is_refused_in_every_parameter(kind):
    model = kind._example()
    for path, _, value in named_parameters(model):
        with pytest.raises(gl.InputError, match=path.rpartition(".")[2]):
            with_parameters(model, {path: value * np.nan}, build)


@given(data=st.data())
def test_any_numbers_in_the_domains_give_a_law(kind, data):
    model = kind._example()
    scalars = {
        path: data.draw(strategies.numbers_in(domain), label=path)
        for path, domain, _ in named_parameters(model)
        if not domain.axes
    }
    try:
        model = with_parameters(model, scalars, build)
    except gl.InputError:
        assert kind._limited  # only a joint constraint may refuse numbers in their domains
        reject()
    law = model.loss(data.draw(strategies.times))
    if not isinstance(law, gl.LatticeDistribution):
        above = law.sf([-1, 0, 1e-3, 1, 1e3, np.inf])
        assert (above[0], above[-1]) == (1, 0)
        assert np.diff(above).max() <= 2 * law.error <= 2e-10
        return
    assert law.probabilities.min() >= 0
    assert abs(law.probabilities.sum() - 1) <= law.error <= 1e-10
