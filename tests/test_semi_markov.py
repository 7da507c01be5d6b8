"""Semi-Markov shocks, against reference values, a phase chain, compound laws and simulation."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, special, stats

import gpuloss as gl
from support.backends import STRICT, assert_close, host
from support.command import json_of, run
from support.market import ROOT
from support.phase_type import count_law, gamma_mixture, phase_chain
from support.strategies import log_uniform

PAPER = gl.SemiMarkovShocks._example()
TERMS = {"maturity": 5, "rate": 0.03, "convention": "period-end"}
POINTS = [0, 3, 6, 10, 20, 30]
TRANCHES = list(map(gl.Tranche, POINTS, POINTS[1:]))
SPREADS = [0.409903092323, 0.129677417909, 0.0380179348524, 0.00347458100264, 2.1774161703e-05]
GAMMA = PAPER.replace(
    dwell=[gl.Gamma(shape=a, scale=b) for a, b in ((0.5, 2), (2.5, 0.5), (7.3, 0.1))],
    intensities=[5, 1, 0.2],
)
EXAMPLE = ROOT / "examples" / "semi-markov-shocks.toml"


def counts_of(model, times, jumps=None):
    return count_law(model.transitions, model.dwell, model.intensities, model.initial, times, jumps)


def poisson(intensity, severity, **keywords):
    """One state, so that the loss is compound Poisson whatever the dwell law."""
    one = {"transitions": [[1]], "dwell": gl.Erlang(shape=2, rate=1), "initial": [1]}
    return gl.SemiMarkovShocks(**one, intensities=[intensity], severity=severity, **keywords)


def test_the_reference_values(backend):
    law = PAPER.loss([1, 2, 5])
    above = [
        [0.347682125706, 0.610302183572, 0.936802017021],
        [0.0237109981335, 0.0888188752606, 0.44870797533],
        [0.000588126745565, 0.00443473255157, 0.0803497503791],
        [2.12919427255e-07, 4.65158137284e-06, 0.000642124660532],
    ]
    assert_close(law.mass_at_zero, [0.366022925414, 0.133381203006, 0.00654286691301], atol=1e-11)
    assert_close(law.mean(), [1.00681574052, 2.02746543572, 5.10314188742], atol=1e-10)
    assert_close(law.sf([1, 5, 10, 20]), np.transpose(above), atol=1e-11)
    prices = gl.price(PAPER, TRANCHES, **TERMS)
    annuities = [2.02036012069, 3.62644473724, 4.36325172554, 4.60640773594, 4.62559243583]
    assert_close(prices.spread, SPREADS, atol=1e-11)
    assert_close(prices.annuity, annuities, atol=1e-10)
    assert 0 < host(prices.error) < 1e-10


def test_a_ring_of_states_beside_one_that_is_never_visited(backend):
    moves = np.eye(9)
    moves[:8, :8] = 0.7 * np.roll(np.eye(8), 1, axis=1) + 0.3 * np.roll(np.eye(8), -1, axis=1)
    dwell = [gl.Exponential(mean=0.1 * (1 + i)) for i in range(9)]
    ring = PAPER.replace(
        transitions=moves, dwell=dwell, intensities=np.linspace(2, 0.5, 9), initial=np.eye(9)[2]
    )
    expected = gamma_mixture(counts_of(ring, [2.0]), [1.0, 6.0])[0]
    # Only the idle state differs between the rows, so the solution has a single row.
    batch = ring.replace(dwell=[*dwell[:8], gl.Exponential(mean=[1, 2])])
    assert_close(batch.loss(2).sf([1, 6]), np.tile(expected, (2, 1)), atol=1e-10)


@st.composite
def phase_type_laws(draw):
    rates = draw(st.lists(log_uniform(0.05, 30), min_size=2, max_size=3))
    return draw(
        st.sampled_from(
            [
                gl.Exponential(mean=1 / rates[0]),
                gl.Erlang(shape=len(rates) + 1, rate=rates[0]),
                gl.Hypoexponential(rates=rates),
                gl.Hyperexponential(rates=rates[:2], weights=[0.3, 0.7]),
            ]
        )
    )


@given(data=st.data(), states=st.integers(1, 4), horizon=log_uniform(1 / 365, 30))
def test_random_models_agree_with_the_phase_chain(data, states, horizon):
    def some(strategy):
        return st.lists(strategy, min_size=states, max_size=states)

    chances = some(st.integers(0, 3)).filter(any).map(lambda row: np.divide(row, sum(row)))
    transitions, initial = data.draw(some(chances)), data.draw(chances)
    dwell = data.draw(some(phase_type_laws() | some(phase_type_laws())))
    shocks, unit = data.draw(log_uniform(0.1, 400)), data.draw(log_uniform(1e-2, 1e7))
    rates = shocks / horizon * np.array(data.draw(some(st.just(0.0) | st.floats(0.05, 1))))
    shape = data.draw(st.just(1.0) | log_uniform(0.3, 8))
    severity = gl.Exponential(mean=unit) if shape == 1 else gl.Gamma(shape=shape, scale=unit)
    keywords = {"transitions": transitions, "dwell": dwell, "initial": initial}
    times, size = horizon * np.array([0.3, 1]), unit * shape * (1 + rates.max() * horizon)
    law = gl.SemiMarkovShocks(**keywords, intensities=rates, severity=severity).loss(times)
    counts, x = (
        count_law(**keywords, intensities=rates, times=times),
        size * np.array([0.25, 0.6, 1.1]),
    )
    above, excess = gamma_mixture(counts, x, shape, unit)
    assert_close(law.sf(x), above, atol=law.error.max())
    assert_close(law.mass_at_zero, counts[:, 0], atol=1e-10)
    assert_close(law.stop_loss(x), excess, atol=1e-10 * size)


def test_density_moments_and_risk_figures(backend):
    times, x, levels = (
        [1 / 365, 2.0, 30.0],
        np.array([0, 1e-8, 0.5, 4.0, 40.0]),
        np.array([0.5, 0.999]),
    )
    law, counts = PAPER.loss(times), counts_of(PAPER, times)
    n = np.arange(counts.shape[1])
    assert_close(law.density(x), counts[:, 1:] @ stats.gamma.pdf(x, n[1:, None]), atol=1e-7)
    assert_close(law.std(), np.sqrt(counts @ (n + n * n) - (counts @ n) ** 2), rtol=1e-9)
    quantiles, shortfalls = host(law.quantile(levels)), host(law.expected_shortfall(levels))
    assert quantiles[0, 0] == 0
    for row, quantile, shortfall in zip(counts, quantiles, shortfalls, strict=True):
        (above,), (excess,) = gamma_mixture(row[None], quantile)
        np.testing.assert_allclose(above, np.minimum(1 - levels, 1 - row[0]), atol=1e-10)
        np.testing.assert_allclose(shortfall, quantile + excess / (1 - levels), rtol=1e-8)


def test_the_edges_of_times_and_losses(backend):
    law, x = PAPER.loss([[2.0, 0.0]]), [-np.inf, -1, 0, 1e9, np.inf]
    mean, positive = 2.02746543572, 1 - 0.133381203006
    assert_close(law.sf(x), [[[1, 1, positive, 0, 0], [1, 1, 0, 0, 0]]], atol=1e-11)
    excess = [[[np.inf, mean + 1, mean, 0, 0], [np.inf, 1, 0, 0, 0]]]
    assert_close(law.stop_loss(x), excess, atol=1e-10)
    assert_close(law.density([-1, np.inf]), np.zeros((1, 2, 2)))
    assert law.cdf([]).shape == (1, 2, 0)
    with pytest.warns(gl.AccuracyWarning, match="too thin"):
        assert_close(law.quantile([0, 1]), [[[0, np.inf], [0, 0]]])
    idle = PAPER.replace(intensities=[0, 0, 0]).loss(1)
    assert [host(a) for a in (idle.std(), idle.quantile(0.9), idle.stop_loss(1), idle.sf(1))] == [
        0
    ] * 4


def test_thin_thick_and_remote_tranches():
    attach, detach = np.array([[4, 4, 1e-3, 0, 2, 1e6], [4 + 1e-7, 4.01, 9, 1e-5, 1e9, 2e6]])
    found = gl.price(PAPER, map(gl.Tranche, attach, detach), maturity=3, frequency=1)
    counts = counts_of(PAPER, [1, 2, 3])
    expected = (gamma_mixture(counts, attach)[1] - gamma_mixture(counts, detach)[1]) / (
        detach - attach
    )
    for thin in 0, 3:
        expected[:, thin] = gamma_mixture(counts, [(attach[thin] + detach[thin]) / 2])[0][:, 0]
    assert_close(found.expected_loss, expected.T, atol=1e-10)


def test_a_batch_of_very_different_rows_equals_each_alone():
    scales, means = np.array([0.01, 1, 40]), np.array([[1e-3], [1e6]])
    model = PAPER._example(scales).replace(severity=gl.Exponential(mean=means))
    found = model.loss(5).quantile(0.99) / means
    alone = [PAPER._example(scale).loss(5).quantile(0.99) for scale in scales]
    assert_close(found, [alone] * 2, rtol=1e-7)


def test_severities_by_state():
    """A sum of k exponential stages adds k to the count of the chain."""
    model = PAPER.replace(severity=[gl.Erlang(shape=k, rate=0.5) for k in (3, 1, 2)])
    x = [0.5, 10, 40]
    above, _ = gamma_mixture(counts_of(model, [1, 5], jumps=[3, 1, 2]), x, scale=2)
    assert_close(model.loss([1, 5]).sf(x), above, atol=1e-11)


def test_fast_switching_loses_no_digits():
    model = PAPER.replace(dwell=[gl.Exponential(mean=mean) for mean in (1e-7, 2e-7, 5e-7)])
    rate = np.average([1.2, 1, 0.8], weights=[0.6 * 1, 2, 0.4 * 5])
    assert_close(model.long_run_loss_rate(), rate, rtol=1e-13)
    assert_close(model.loss(10).mean(), 10 * rate + model.long_run_intercept(), atol=1e-10)


def test_nearly_regular_dwell_times_and_losses_are_resolved():
    """The alternation has a period of a year, and is still plain to see after eight."""
    dwell, times = [gl.Erlang(shape=40, rate=80)] * 2, [7.3, 8.0]
    keywords = {"transitions": [[0, 1], [1, 0]], "dwell": dwell, "initial": [1, 0]}
    severity, x = gl.Gamma(shape=900, scale=1 / 900), [7.8, 8.0, 8.4]
    law = gl.SemiMarkovShocks(**keywords, intensities=[2, 0], severity=severity).loss(times)
    above, _ = gamma_mixture(
        count_law(**keywords, intensities=[2, 0], times=times), x, 900, 1 / 900
    )
    assert_close(law.sf(x), above, atol=1e-10)


def test_gamma_dwell_times_against_their_density():
    """With one sojourn of shocks and then none, the atom is an integral."""
    dwell = stats.gamma(0.4, scale=3)
    model = gl.SemiMarkovShocks(
        transitions=[[0, 1], [0, 1]],
        dwell=gl.Gamma(shape=0.4, scale=3),
        intensities=[2, 0],
        severity=gl.Exponential(mean=1),
        initial=[1, 0],
    )
    times = np.array([1 / 365, 1, 30])
    expected = dwell.sf(times) * np.exp(-2 * times) + 7**-0.4 * special.gammainc(0.4, times * 7 / 3)
    assert_close(model.loss(times).mass_at_zero, expected, atol=1e-11)
    assert_close(model.long_run_loss_rate(), 0.0, atol=1e-30)
    assert_close(model.long_run_intercept(), 2 * dwell.mean(), rtol=1e-12)


def test_the_long_run_rate_and_intercept(backend):
    generator, first, state = phase_chain(PAPER.transitions, PAPER.dwell, PAPER.initial)
    (stationary,) = linalg.null_space(generator.T).T
    stationary, rates = stationary / stationary.sum(), PAPER.intensities[state]
    deviation = np.linalg.inv(stationary - generator) - stationary
    assert_close(PAPER.long_run_loss_rate(), stationary @ rates, rtol=1e-13)
    assert_close(PAPER.long_run_intercept(), first @ deviation @ rates, rtol=1e-11)


def test_quadrature_of_a_severity_equals_its_closed_form(backend):
    x, law = [0.01, 2, 9], gl.Weibull(shape=1, scale=[1.0, 2.0])
    expected = [gamma_mixture(counts_of(PAPER, [5]), x, scale=scale)[0][0] for scale in (1, 2)]
    assert_close(PAPER.replace(severity=law).loss(5).sf(x), expected, atol=1e-11)


def test_a_published_quantile_of_poisson_lognormal():
    law = poisson(100, gl.Lognormal(mu=0, sigma=2)).loss(1)
    assert law.quantile(0.999) == pytest.approx(5853.1, abs=0.05)
    assert law.std() == pytest.approx(10 * np.exp(4), rel=1e-9)


@pytest.mark.parametrize("severity", [gl.Lomax(shape=1.5, scale=1), gl.Lognormal(mu=0, sigma=0.4)])
def test_the_lattice_converges_to_the_series(severity):
    def lost(step):
        model = PAPER.replace(severity=severity, step=step)
        return gl.price(model, TRANCHES[:3], maturity=5, frequency=1).expected_loss

    assert_close(lost(None), (4 * lost(1 / 128) - lost(1 / 64)) / 3, atol=2e-9)


def test_a_step_gives_the_compound_law_of_that_lattice():
    claims, x, levels = gl.Lognormal(mu=0, sigma=1), [0, 0.1, 0.25, 7.3], [0.14, 0.15, 0.99]
    grid = {"step": 0.25, "points": 4096, "discretisation": "mean-preserving"}
    law, expected = (
        poisson(2, claims, step=0.25).loss(1),
        gl.compound(gl.Poisson(mean=2), claims, **grid),
    )
    assert_close(law.sf(x), expected.sf(x), atol=1e-10)
    assert_close(law.quantile(levels), expected.quantile(levels))
    assert_close(law.expected_shortfall(levels), expected.expected_shortfall(levels), rtol=1e-7)


def test_infinite_moments_count_only_in_states_that_are_reached():
    laws = [gl.Lomax(shape=0.8, scale=1), gl.Lomax(shape=1.5, scale=1), gl.Exponential(mean=1)]
    model = PAPER.replace(transitions=np.eye(3), severity=laws, initial=np.eye(3))
    law = model.loss(2)
    assert_close(law.mean(), [np.inf, 4, 1.6], rtol=1e-10)
    assert_close(law.std(), [np.inf, np.inf, np.sqrt(3.2)], rtol=1e-10)
    assert_close(model.long_run_loss_rate(), [np.inf, 2, 0.8], rtol=1e-12)
    assert list(np.isinf(law.expected_shortfall(0.9))) == [True, False, False]


def test_discrete_severities_are_exact_on_their_lattice(backend):
    model = PAPER.replace(severity=[gl.SeverityTable([0.1 * k], [1]) for k in (3, 1, 2)])
    counts, x = counts_of(model, [1, 5], jumps=[3, 1, 2]), np.array([0.05, 0.1, 0.3, 0.72, 2])
    law, support = model.loss([1, 5]), np.arange(counts.shape[1]) / 10
    assert_close(law.sf(x), counts @ (support[:, None] > x), atol=1e-10)
    assert_close(law.stop_loss(x), counts @ np.maximum(support[:, None] - x, 0), atol=1e-10)
    levels = np.array([0.4, 0.99])
    quantiles = (counts.cumsum(axis=1)[:, :, None] < levels).sum(axis=1) / 10
    assert_close(law.quantile(levels), quantiles, atol=1e-12)
    with pytest.raises(gl.InputError, match="no density"):
        law.density(1.0)


def test_an_empirical_sample_reports_the_error_of_its_lattice():
    values = np.array([np.pi / 3, np.e])
    counts = stats.poisson.pmf(np.arange(30), 2.0)
    sums, masses = np.add.outer(*np.outer(values, np.arange(30))), np.outer(counts, counts)
    model, tranche = poisson(4, gl.Empirical(values)), gl.Tranche(2, 7.7)
    with pytest.warns(gl.AccuracyWarning, match="estimated error"):
        found = gl.price(model.replace(tolerance=1e-13), tranche, maturity=1, frequency=1)
    expected = (masses * np.clip((sums - 2) / 5.7, 0, 1)).sum()
    assert abs(found.expected_loss.item() - expected) <= found.error < 1e-5


@pytest.mark.parametrize(
    "model",
    [
        GAMMA.replace(severity=gl.Lognormal(mu=0, sigma=0.8)),
        PAPER.replace(
            dwell=[
                PAPER.dwell[0],
                [gl.Exponential(mean=0.1), None, gl.Erlang(shape=3, rate=1)],
                GAMMA.dwell[0],
            ],
            intensities=[6, 1, 0],
            severity=[
                gl.Hypoexponential(rates=(2, 2)),
                stats.invgauss(0.5),
                gl.Exponential(mean=9),
            ],
        ),
        PAPER.replace(
            severity=gl.Layer(gl.Lomax(shape=2, scale=3), deductible=0.5, limit=2), tolerance=1e-4
        ),
    ],
    ids=["gamma-lognormal", "by-transition", "layer"],
)
def test_simulation_agrees(model):
    times, x = [0.5, 4.0], [0.0, 2.0, 4.5]
    law, found = model.loss(times), model.simulate(times, points=x, paths=40_000, seed=1)
    pairs = (found, law.mean()), (found.sf, law.sf(x)), (found.stop_loss, law.stop_loss(x))
    for simulated, exact in pairs:
        assert np.all(np.abs(simulated.mean - exact) < 4 * simulated.standard_error)
    np.testing.assert_allclose(found.std, law.std(), rtol=0.04)


def test_paths_ignore_backend_batch_and_chunks():
    options = {"points": 2.0, "paths": 300, "seed": 7}
    alone = PAPER.simulate([2, 1], **options)
    with gl.use_backend(STRICT):
        both = PAPER._example([1, 2]).simulate([2, 1], **options)
        np.testing.assert_allclose(host(both.stop_loss.mean)[0], alone.stop_loss.mean, rtol=1e-12)
    assert np.all(PAPER.simulate([2, 1], paths=300, seed=8).mean != alone.mean)


def test_calibration_recovers_parameters():
    start = PAPER.replace(intensities=[0.6, 1, 0.8], severity=gl.Exponential(mean=1.4))
    quotes = [gl.Quote(t, spread=s) for t, s in zip(TRANCHES[:4], SPREADS, strict=False)]
    fit = gl.calibrate(start, quotes, free=["intensities[0]", "severity.mean"], **TERMS)
    assert fit.converged
    np.testing.assert_allclose(
        [fit.model.intensities[0], fit.model.severity.mean], [1.2, 1], rtol=1e-6
    )


def test_laws_by_transition_save_pickle_and_calibrate(tmp_path):
    row = [gl.Hyperexponential(rates=(1, 5), weights=(0.5, 0.5)), None, gl.Erlang(shape=2, rate=3)]
    model = PAPER.replace(dwell=[PAPER.dwell[0], row, PAPER.dwell[2]], intensities=[3, 1, 0])
    gl.save_model(model, tmp_path / "model.json")
    assert gl.load_model(tmp_path / "model.json") == model
    assert pickle.loads(pickle.dumps(model.loss(1))).sf(1) == model.loss(1).sf(1)
    quote = gl.Quote(TRANCHES[1], spread=1.02 * gl.price(model, TRANCHES[1], **TERMS).spread.item())
    assert gl.calibrate(model, [quote], free="dwell[1].laws[2].rate", **TERMS).converged


def test_the_largest_grid_fits_its_memory():
    tracemalloc.start()
    series = PAPER.survival_series(30, 5, order=2048)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert series.dagger.shape == (2048, 2048)
    assert peak < 400e6
    assert_close(series([1, 20], 5), [0.936802017021, 0.000642124660532], atol=1e-10)


def test_the_series_chooses_its_own_orders(backend):
    assert_close(
        PAPER.survival_series(30, 5)(5, [1, 5]), [0.0237109981335, 0.44870797533], atol=1e-10
    )


@pytest.mark.parametrize("rates", [(1.0, 1.0, 1.0), (0.5, 3.0, 1e4)])
def test_stage_laws_serve_as_severities(rates):
    claims = gl.compound(
        gl.Binomial(trials=1, probability=1),
        gl.Hypoexponential(rates=rates),
        step=0.25,
        points=200,
        discretisation="right",
    )
    inner = np.diag(rates[:-1], 1) - np.diag(rates)
    above = [linalg.expm(inner * x)[0].sum() for x in (0.25, 2, 9)]
    assert_close(claims.sf([0.25, 2, 9]), above, atol=1e-10)
    assert claims.std() == pytest.approx(np.linalg.norm(np.reciprocal(rates)))


def test_a_density_with_a_power_at_zero_integrates_to_the_probabilities():
    law = PAPER.replace(severity=gl.Gamma(shape=0.5, scale=1)).loss(1)
    mass, _ = integrate.fixed_quad(law.density, 1, 3, n=20)
    assert mass == pytest.approx(law.sf(1) - law.sf(3), abs=1e-9)
    assert law.density(0) == np.inf


def test_the_example_job(tmp_path):
    spreads = [tranche["spread"] for tranche in json_of("price", EXAMPLE)["tranches"]]
    np.testing.assert_allclose(spreads, SPREADS[:4], atol=1e-11)
    assert json_of("loss", EXAMPLE)["mean"][2] == pytest.approx(5.10314188742, abs=1e-10)
    assert run("loss", EXAMPLE, "--plot", tmp_path / "shocks.svg")[::2] == (0, "")
    assert "asymptotic expansion" in (tmp_path / "shocks.svg").read_text()
