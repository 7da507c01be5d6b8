import json

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuloss as gl
from gpuloss.jobs.plots import save_plot
from gpuloss.jobs.systemic_report import systemic_report
from support import frailty
from support.backends import assert_close, host
from support.frailty import EXPONENTS, PAPER, constrained

each_subordinator = pytest.mark.parametrize("subordinator", EXPONENTS)

PATHS = 100_000
CURVES = 0.08, gl.PiecewiseLinear(times=[3, 5], rates=[0.1, 0.4]), 0.15


def three_classes(subordinator, hazards=CURVES):
    keywords = {"names": (3, 2, 4), "loadings": (1, 0.5, 1.3), "eta": 0.9}
    return constrained(0.9, hazards=hazards, subordinator=subordinator, **keywords)


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) <= 4.5 * samples.std() / np.sqrt(samples.size) + 1e-12


@each_subordinator
def test_every_measure_against_simulation(subordinator):
    model, time, later = three_classes(subordinator), 2.0, 4.5
    times, risk = model.default_times(5, paths=PATHS, seed=1), model.systemic_risk(time, later)
    seen, then = (np.split(times <= t, [3, 5], axis=1) for t in (time, later))
    total, correlation = (times <= later).sum(axis=1), model.default_correlation(later)
    for i, j in np.ndindex(3, 3):
        assert_mean(then[i].sum(axis=1)[seen[j].any(axis=1)], risk.stability_index[i, j])
        assert_mean(then[i][seen[j][:, 0], 1], risk.distress_dependence[i, j])
        assert_mean(then[i].any(axis=1)[seen[j][:, 0]], risk.cascade_effects[i, j])
        assert_mean(total[seen[j][:, 0]] > 1, risk.pool_cascade_effects[j])
        assert abs(np.corrcoef(then[i][:, 0], then[j][:, 1])[0, 1] - correlation[i, j]) < 0.015
    assert_mean(total[(times <= time).any(axis=1)], risk.pool_stability_index)
    assert_mean(total == 9, risk.joint_distress)
    for count, probability in enumerate(model.defaults(later).probabilities):
        assert_mean(total == count, probability)
    dates = [1, 0, 2, 3, 0.5, 0, 1, 4, 0]
    assert_mean((times > dates).all(axis=1), model.joint_survival(dates))
    last = model.subpool(2).defaults_given(later, seen_at=time, defaults=1)
    assert_mean(then[2].sum(axis=1)[seen[2].sum(axis=1) == 1] > 2, last.sf(2))


@each_subordinator
def test_defaults_coincide_as_often_as_shocks_hit_both(subordinator):
    model = three_classes(subordinator, hazards=0.3)
    times = model.default_times(paths=PATHS // 4)

    def rate(theta):
        return model.beta * float(EXPONENTS[subordinator](theta, model.eta))

    both = rate(1) + rate(0.5) - rate(1.5)
    assert np.isfinite(times).all()
    assert_mean(times[:, 0] == times[:, 3], both / (2 - both))
    assert_mean(times[:, 8], 1 / 0.3)
    counts = [(part <= 2).sum(axis=1) for part in np.split(times, [3, 5], axis=1)]
    chosen = (counts[0] == 1) & (counts[1] == 0) & (counts[2] == 2)
    law = model.defaults_given(4, seen_at=2, defaults=(1, 0, 2))
    assert_mean((times[chosen] <= 4).sum(axis=1) > 6, law.sf(6))


def test_a_path_is_the_same_in_any_batch_and_on_any_backend(backend):
    model = three_classes("gamma")
    found = model.replace(eta=[0.9, 3]).default_times(6, paths=40, seed=7)
    with gl.use_backend("numpy", memory=20_000):
        rows = [model.replace(eta=eta).default_times(6, paths=60, seed=7)[:40] for eta in (0.9, 3)]
    assert_close(found, rows, rtol=1e-11)
    assert np.isinf(rows).any()


@each_subordinator
@given(data=st.data(), time=st.floats(0.01, 30), lag=st.just(0.0) | st.floats(0, 10))
def test_measures_of_any_model_follow_from_the_survival_function(subordinator, data, time, lag):
    model, later = data.draw(frailty.models(subordinator, classes=3)), time + lag
    sizes, classes = np.array(model.names), list(range(len(model.names)))
    i, j = data.draw(st.sampled_from(classes)), data.draw(st.sampled_from(classes))
    risk, other = model.systemic_risk(time, later), int(i != j)
    assert_close(risk.joint_distress, frailty.closed_formula(model, later)[-1], atol=1e-11)
    if model.hazards[j].integral(time) == 0:
        assert all(np.isfinite(field).all() for field in vars(risk).values())
        return
    alive, pair = frailty.survival(model, [i, j], [later, time]), pytest.approx
    with mpmath.workdps(60):

        def conditional(rows, columns, both):
            return float((1 - alive(rows, 0) - alive(0, columns) + both) / (1 - alive(0, columns)))

        index = sizes[i] * conditional(1, sizes[j], alive(1, sizes[j] - 1 + other))
        cascade = conditional(sizes[i], 1, alive(sizes[i], other))
        dependence = conditional(1, 1, alive(1, int(other or sizes[i] > 1)))
    assert risk.stability_index[i, j] == pair(index, rel=1e-8, abs=1e-13)
    assert risk.cascade_effects[i, j] == pair(cascade, rel=1e-8, abs=1e-13)
    assert risk.distress_dependence[i, j] == pair(dependence, rel=1e-8, abs=1e-13)


def test_measures_take_batches_and_times(backend):
    model = three_classes("gamma")
    found = model.replace(eta=[0.9, 3]).systemic_risk([[1], [2]], [2, 3, 4])
    correlation = model.replace(eta=[0.9, 3]).default_correlation([1, 2])
    with gl.use_backend("numpy"):
        alone = model.replace(eta=3).systemic_risk(2, 3)
        expected = model.replace(eta=3).default_correlation(2)
    for name, field in vars(alone).items():
        np.testing.assert_allclose(host(getattr(found, name))[1, 1, 1], field, atol=1e-10)
    np.testing.assert_allclose(host(correlation)[1, 1], expected)


def test_the_report(tmp_path):
    model, times = gl.LevyFrailty(**PAPER), [0.5, 1.0, 5.0]
    report = systemic_report(model, times, 0.5)
    data, alone = json.loads(report.json()), vars(model.systemic_risk(1.0, 1.5))
    assert data["later"] == [time + 0.5 for time in times]
    np.testing.assert_allclose(data["stability_index"][times.index(1.0)], alone["stability_index"])
    assert f"{100 * alone['distress_dependence'][0][1]:.4f}%" in report.text()
    save_plot(systemic_report(model, 1).draw, tmp_path / "risk.png")
    with pytest.raises(gl.InputError, match="lag = -1"):
        systemic_report(model, times, -1)
