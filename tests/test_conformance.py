"""What every kind of model must satisfy; and, of those with tranches, what their prices must."""

import dataclasses
import functools
import pickle

import numpy as np
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import gpuloss as gl
from gpuloss.jobs.quantities import checked_quantity, distribution_of, has_times
from gpuloss.models import KINDS, MODELS
from gpuloss.models.specimens import SPECIMENS
from gpuloss.values import build, named_parameters, with_parameters
from support import strategies
from support.backends import STRICT, assert_close, host
from support.routes import ROUTES
from support.traffic import traffic
from support.variants import VARIANTS

TRANCHES = [gl.Tranche(0, 0.03), gl.Tranche(0.03, 0.1)]
POINTS = [0.0, 0.0101, 0.0503, 0.2001]

MAKERS = {kind: SPECIMENS[kind] for kind in KINDS} | {k: make for k, (make, _) in VARIANTS.items()}
CHECKS = ROUTES | {kind: route for kind, (_, route) in VARIANTS.items()}
PORTFOLIOS = [kind for kind, make in MAKERS.items() if isinstance(make(), gl.Model)]

every_kind = pytest.mark.parametrize("kind", MAKERS)
every_portfolio = pytest.mark.parametrize("kind", PORTFOLIOS)
every_usual_portfolio = pytest.mark.parametrize("kind", MODELS)


def law_of(model, times):
    return distribution_of(model, checked_quantity("quantity", model, None), times)


@every_kind
def test_the_result_is_a_law_that_grows_with_time(backend, kind):
    model = MAKERS[kind]()
    law, x = law_of(model, [0, 0.5, 2, 5]), np.linspace(-0.01, 1, 50)
    below, above = host(law.cdf(x)), host(law.sf(x))
    np.testing.assert_allclose(below + above, 1, atol=model.tolerance)
    assert min(below.min(), above.min(), np.diff(below).min()) >= -model.tolerance
    assert host(law.error).max() <= model.tolerance
    if hasattr(law, "probabilities"):
        assert host(law.probabilities).min() >= 0
        np.testing.assert_allclose(host(law.probabilities).sum(axis=-1), 1, atol=model.tolerance)
    if has_times(model):
        assert np.diff(above, axis=0).min() >= -model.tolerance
        assert_close(law.cdf(0)[0], 1.0, atol=model.tolerance)


@functools.cache
def by_another_route(kind):
    return CHECKS[kind](MAKERS[kind](1.7), 2.5, POINTS)


@every_kind
def test_an_independent_route_agrees(backend, kind):
    model = MAKERS[kind](1.7)
    assert_close(law_of(model, 2.5).sf(POINTS), by_another_route(kind), atol=model.tolerance)


@every_kind
def test_a_batch_of_laws_equals_its_rows(backend, kind):
    rows = [host(law_of(MAKERS[kind](scale), [1.0]).sf(POINTS)) for scale in (0.5, 3.0)]
    model = MAKERS[kind](np.array([0.5, 3.0]))
    assert_close(law_of(model, [1.0]).sf(POINTS), rows, atol=model.tolerance)


@every_kind
def test_every_parameter_takes_a_batch(backend, kind):
    model = MAKERS[kind]()
    alone = host(law_of(model, [1, 2]).stop_loss(POINTS))
    for path, _, value in named_parameters(model):
        twice = with_parameters(model, {path: np.stack([value, value])}, build)
        assert_close(law_of(twice, [1, 2]).stop_loss(POINTS), [alone] * 2, atol=1e-10)


@every_kind
@pytest.mark.parametrize("shape", [(0,), (1,), (2, 0), (1, 1)])
def test_empty_and_single_batches(backend, kind, shape):
    model = MAKERS[kind](np.ones(shape))
    times = (3,) * has_times(model)
    assert law_of(model, [1, 2, 3]).quantile([0.5, 0.9]).shape == (*shape, *times, 2)
    if kind in PORTFOLIOS:
        assert gl.price(model, TRANCHES, maturity=1).expected_loss.shape == (*shape, 2, 4)


@every_kind
@pytest.mark.parametrize("scale", [1.0, [[0.3, 0.7]]])
def test_models_are_immutable_values_that_save_and_pickle(backend, kind, scale, tmp_path):
    model = MAKERS[kind](scale)
    assert pickle.loads(pickle.dumps(model)) == model
    if not isinstance(model, gl.CustomPool):
        gl.save_model(model, tmp_path / "model.json")
        assert gl.load_model(tmp_path / "model.json") == model
    assert model != MAKERS[kind](2.0)
    assert hash(model) == hash(MAKERS[kind](scale))
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.tolerance = 1e-3
    assert not any(v.flags.writeable for _, _, v in named_parameters(model) if np.ndim(v))


@every_kind
def test_models_and_laws_print_pickle_and_convert(backend, kind):
    model = MAKERS[kind](np.array([0.5, 1.0]))
    law = law_of(model, [1.0])
    for shown in model, law:
        assert type(shown).__name__ in repr(shown)
        assert "<table>" in shown._repr_html_()
        assert len(shown.to_pandas()) == 2
    assert list(law.to_pandas()["mean"]) == list(host(law.mean()).ravel())
    if backend is not STRICT:
        assert_close(pickle.loads(pickle.dumps(law)).sf(POINTS), host(law.sf(POINTS)))


@every_kind
def test_bad_input_is_refused_by_name(backend, kind):
    model = MAKERS[kind]()
    for path, _, value in named_parameters(model):
        for bad in value * np.nan, "text":
            with pytest.raises(gl.InputError, match=path.rpartition(".")[2]):
                with_parameters(model, {path: bad}, build)
    for times in (-1, np.nan, []) if has_times(model) else ():
        with pytest.raises(gl.InputError, match=r"times|horizon"):
            law_of(model, times)
    with pytest.raises(gl.InputError, match=r"p = 1\.5"):
        law_of(model, 1).quantile(1.5)


@every_portfolio
def test_a_batch_of_prices_equals_its_rows(backend, kind):
    scales, rates, make = np.array([[0.5], [3.0]]), [0.0, 0.02, -0.01], MAKERS[kind]
    found = gl.price(make(scales), TRANCHES, maturity=2, rate=rates)
    rows = [
        [host(gl.price(make(s), TRANCHES, maturity=2, rate=r).upfront) for r in rates]
        for s in scales[:, 0]
    ]
    assert_close(found.upfront, rows, atol=1e-10)


@every_usual_portfolio
def test_results_ignore_threads_and_chunks(kind):
    model = MAKERS[kind](np.linspace(0.1, 5, 150))
    with gl.use_backend(threads=1):
        whole = gl.price(model, TRANCHES, maturity=5, frequency=1).expected_loss
    with gl.use_backend(threads=3, memory=200_000):
        found = gl.price(model, TRANCHES, maturity=5, frequency=1).expected_loss
    assert_close(found, whole, atol=1e-10)


@every_portfolio
def test_tranche_losses_add_up_to_the_portfolio(backend, kind):
    model, points = MAKERS[kind](2.0), np.array([0, 0.013, 0.05, 0.2, 1.0])
    law = model.loss([1.0, 2.0])
    expected = host(law.mean()) - host(law.stop_loss(1.0))
    prices = gl.price(model, map(gl.Tranche, points, points[1:]), maturity=2, frequency=1)
    np.testing.assert_allclose(np.diff(points) @ host(prices.expected_loss), expected, atol=1e-10)
    junior = gl.price(model, gl.Tranche(0.013, 0.05), maturity=2, frequency=1)
    assert_close(junior.expected_loss, host(prices.expected_loss)[1:2], atol=1e-10)


@every_usual_portfolio
def test_waits_for_the_device_do_not_grow_with_the_terms(kind):
    def waits(maturity):
        with traffic() as counts:
            gl.price(MAKERS[kind](np.array([0.9, 1])), TRANCHES, maturity=maturity)
        return counts["waits"]

    assert waits(1) == waits(5) <= 6


@every_usual_portfolio
@given(data=st.data())
def test_any_numbers_in_the_domains_give_a_law(kind, data):
    model = MAKERS[kind]()
    scalars = {
        path: data.draw(strategies.numbers_in(domain), label=path)
        for path, domain, _ in named_parameters(model)
        if not domain.axes
    }
    try:
        model = with_parameters(model, scalars, build)
    except gl.InputError:
        assert model._limited  # only a joint constraint may refuse numbers in their domains
        reject()
    law = model.loss(data.draw(strategies.times))
    if not isinstance(law, gl.LatticeDistribution):
        above = law.sf([-1, 0, 1e-3, 1, 1e3, np.inf])
        assert (above[0], above[-1]) == (1, 0)
        assert np.diff(above).max() <= 2 * law.error <= 2e-10
        return
    assert law.probabilities.min() >= 0
    assert abs(law.probabilities.sum() - 1) <= law.error <= 1e-10
