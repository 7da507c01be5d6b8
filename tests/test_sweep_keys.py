"""A swept value gives the very model that its keywords would, or is refused."""

import numpy as np
import pytest

import gpuloss as gl
from gpuloss.jobs.sweep.run import make_plan
from gpuloss.values import named_parameters
from support.command import refusal_of, run
from support.market import ROOT

GROUPS = gl.MarkovModulated(
    names=(3, 2),
    generator=[[-1, 1, 0], [1, -2, 1], [0, 1, -1]],
    intensities=[[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]],
    initial=[0.2, 0.2, 0.6],
)
COPULA = gl.GaussianCopula(hazards=[0.01, 0.02], recovery=[0.4, 0.3], correlation=0.3)
RAMP = gl.PiecewiseLinear(times=[1, 2], rates=[0.01, 0.02])
LEVY = gl.LevyFrailty(names=(3, 2), hazards=(RAMP, 0.01), eta=1.2, beta=1.5)
LAW = gl.Exponential(mean=1)
SHOCKS = gl.SemiMarkovShocks(
    transitions=[[0, 1], [1, 0]], dwell=[LAW, LAW], intensities=[1, 2], severity=LAW, initial=[1, 0]
)


def applied(model, point, **terms):
    table = {key: [value] for key, value in point.items()}
    plan = make_plan(model, [gl.Tranche(0, 0.1)], table=table, **{"maturity": 1} | terms)[0]
    return plan.keys.apply(plan.cases[0], plan.points.at(np.arange(1))[1])


@pytest.mark.parametrize(
    ("model", "point", "keywords"),
    [
        (GROUPS, {"initial[0]": 0.6}, {"initial": [0.6, 0.1, 0.3]}),
        (GROUPS, {"initial[0]": 0.6, "initial[2]": 0.1}, {"initial": [0.6, 0.3, 0.1]}),
        (GROUPS, {"generator": 2}, {"generator": 2 * GROUPS.generator}),
        (GROUPS, {"intensities[1]": 1}, {"intensities": [[0.1, 0.2, 0.3], [1, 1, 1]]}),
        (GROUPS, {"names[1]": 5, "recovery": 0.1}, {"names": (3, 5), "recovery": 0.1}),
        (COPULA, {"recovery[1]": 0.5}, {"recovery": [0.4, 0.5]}),
        (COPULA, {"recovery": 0.5}, {"recovery": [0.5, 0.5]}),
        (COPULA.replace(hazards=[0.1] * 600, recovery=0), {"hazards": 1}, {"hazards": [1] * 600}),
        (LEVY, {"hazards[1]": RAMP}, {"hazards": (RAMP, RAMP)}),
        (LEVY, {"hazards[1]": 0.5}, {"hazards": (RAMP, 0.5)}),
        # The old beta is too high for the new subordinator.
        (
            LEVY.replace(subordinator="compound-poisson", eta=1, beta=2),
            *[{"subordinator": "gamma", "beta": 0.5}] * 2,
        ),
        (SHOCKS, {"transitions[0, 1]": 0.7}, {"transitions": [[0.3, 0.7], [1, 0]]}),
        (SHOCKS, {"dwell[1]": LAW.replace(mean=3)}, {"dwell": [LAW, LAW.replace(mean=3)]}),
    ],
)
def test_a_key_sets_what_its_keyword_would(model, point, keywords):
    found, wanted = applied(model, point).model, model.replace(**keywords)
    assert getattr(found, "names", None) == getattr(wanted, "names", None)
    pairs = zip(named_parameters(found), named_parameters(wanted), strict=True)
    for (path, _, array), (wanted_path, _, wanted_array) in pairs:
        assert (path, np.shape(array)) == (wanted_path, np.shape(wanted_array))
        np.testing.assert_allclose(array, wanted_array, rtol=1e-14)


def test_a_curve_and_a_valuation_date_can_be_swept():
    curve = gl.DiscountCurve(times=[1, 2], rates=[0.01, 0.02])
    point = {"rate.rates[1]": 0.05, "valuation": np.datetime64("2024-01-02")}
    case = applied(GROUPS, point, rate=curve, maturity="2026-06-20")
    assert case.curve == curve.replace(rates=[0.01, 0.05])
    assert case.terms["valuation"] == point["valuation"]


@pytest.mark.parametrize(
    ("model", "point", "message"),
    [
        (GROUPS, {"initial": 0.5}, "must add up to 1"),
        (GROUPS, {"initial[0]": 0.7, "initial[1]": 0.7}, "the sum of initial"),
        (GROUPS, {"generator[0, 0]": -1}, "follows from other entries"),
        (GROUPS, {"recovery[0]": 0.1}, "one number for all"),
        (GROUPS, {"intensities[2, 0]": 1}, "the shape is"),
        (GROUPS, {"intensities": 1, "intensities[0, 0]": 2}, "the same number"),
        (LEVY, {"hazards": 0.02}, "no single number"),
        (LEVY, {"eta": [2, 3]}, "not a batch"),
        (LEVY, {"beta": 9}, "shocks alone"),
        (SHOCKS, {"severity": 2}, "severity.mean"),
    ],
)
def test_a_key_that_could_not_take_effect_is_refused(model, point, message):
    with pytest.raises(gl.InputError, match=message):
        applied(model, point)


def test_a_key_never_hides_behind_a_column_of_results():
    class Own(gl.Ehrenfest):
        spread: float = gl.values.declare(gl.domains.FRACTION, default=0.0)

    with pytest.raises(gl.InputError, match="a column of results"):
        applied(Own(**vars(gl.Ehrenfest._example())), {"spread": 0.1})


def test_a_job_says_what_its_sweep_does_not_follow(tmp_path):
    path, out = tmp_path / "job.toml", tmp_path / "out"
    job = '[model]\nkind = "gaussian-copula"\ncorrelation = 0.3\n'
    job += "[contract]\nmaturity = 1\n[[index]]\n"
    job += '[[cds]]\nname = "A"\nspreads = { 1Y = "45bp" }\n[sweep]\ngrid.recovery = [0.2]\n'
    path.write_text(job + "[base_correlation]\n")
    assert "[base_correlation]" in refusal_of("sweep", path, "--out", out)
    path.write_text(
        job
        + "[[history]]\ndate = 2024-01-02\nmodel.correlation = 7\n[[history]]\ndate = 2024-01-03"
    )
    status, summary, err = run("sweep", path, "--out", out)
    assert (status, "not again for each recovery" in err) == (0, True)
    assert "2024-01-02: model: correlation = 7" in summary


def test_a_job_sweeps_laws(tmp_path):
    job = (ROOT / "examples" / "semi-markov-shocks.toml").read_text()
    path = tmp_path / "job.toml"
    path.write_text(job + '[sweep]\ngrid.severity = [{ kind = "exponential", mean = 2 }]')
    assert " 0 failed" in run("sweep", path, "--out", tmp_path / "out").out
