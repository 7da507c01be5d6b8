"""The command ``loss`` for compound laws and recovery processes."""

import math

import numpy as np
import pytest

import gpuloss as gl
from support.command import json_of, refusal_of, run
from support.market import ROOT

COMPOUND = """
[model]
kind = "compound"
count = { kind = "poisson", mean = 2 }
severity = { kind = "lomax", shape = 0.9, scale = 1 }
step = 0.5
points = 400

[loss]
quantiles = ["90%"]
"""
RECOVERY = """
[model]
kind = "recovery"
debt = 10
rate = "5%"
intensity = 5
payment = { kind = "exponential", mean = 2 }
cells = 100

[loss]
times = 1
"""


@pytest.fixture
def job(tmp_path):
    def write(text):
        (tmp_path / "job.toml").write_text(text)
        return tmp_path / "job.toml"

    return write


def test_the_lognormal_example_gives_the_published_quantile():
    found = json_of("loss", ROOT / "examples" / "poisson-lognormal.toml")
    assert found["quantiles"][-1] == pytest.approx(5853.1, rel=5e-4)
    assert found["mean"] == pytest.approx(738.9056, abs=5e-5)
    assert found["step"] * found["points"] > found["quantiles"][-1]
    assert 0 < found["mass_beyond"] < 1e-4


def test_the_layer_example_equals_the_library_by_fft():
    found = json_of("loss", ROOT / "examples" / "excess-layer.toml")
    loss = gl.Mixture([gl.Gamma(shape=1.5, scale=1e5), gl.Lomax(shape=1.6, scale=9e5)], [0.9, 0.1])
    claim = gl.Layer(loss, deductible=1e6, limit=4e6)
    law = gl.compound(gl.NegativeBinomial(mean=40, size=8), claim, step=5000, points=16384)
    np.testing.assert_allclose(found["probabilities"], law.probabilities, atol=1e-10)
    np.testing.assert_allclose(
        found["expected_shortfall"], law.expected_shortfall(found["levels"]), rtol=1e-5
    )


def test_the_recovery_example_gives_the_converged_values():
    found = json_of("loss", ROOT / "examples" / "debt-recovery.toml")
    assert found["times"] == [0.25, 1, 3]
    assert found["mean"][1] == pytest.approx(0.53940062, abs=1e-7)
    assert found["completion_probability"][1] == pytest.approx(0.19457641, abs=1e-7)
    assert found["no_recovery_probability"][1] == pytest.approx(math.exp(5 * math.expm1(-1)))
    distance = np.abs(np.subtract(found["simulation"]["mean"], found["mean"]))
    assert (distance < 4 * np.array(found["simulation"]["standard_error"])).all()


def test_infinite_moments_are_spelt_out(job):
    found = json_of("loss", job(COMPOUND))
    assert [found["mean"], found["std"], *found["expected_shortfall"]] == ["inf"] * 3
    assert "400 points 0.5 apart" in run("loss", job(COMPOUND)).out


def test_the_table_of_the_remaining_debt_is_that_of_the_paper(job):
    status, out, _ = run("loss", job(RECOVERY + 'quantity = "remaining-debt"'))
    assert status == 0
    assert all(text in out for text in ("2.702981", "3.139094", "paid off", "shortfall 99%"))


@pytest.mark.parametrize("text", [COMPOUND, RECOVERY], ids=["compound", "recovery"])
def test_plots_are_drawn(job, tmp_path, text):
    assert run("loss", job(text), "--plot", tmp_path / "plot.svg")[::2] == (0, "")
    label = "recovery rate (%)" if text is RECOVERY else "probability of more than x"
    assert label in (tmp_path / "plot.svg").read_text()


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("loss", COMPOUND.replace("lomax", "lomex"), "severity: unknown kind 'lomex'; did you"),
        ("loss", COMPOUND.replace("mean = 2", "mean = [2, 3]"), "one parameter set"),
        ("loss", COMPOUND + "times = 1", "loss.times does not apply"),
        ("loss", RECOVERY.replace("times = 1", ""), "loss.times is missing"),
        ("loss", RECOVERY + 'quantity = "loss"', "recovery-rate, remaining-debt"),
        ("price", RECOVERY + "[[tranches]]\nattach = 0\ndetach = 0.1", "use gpuloss loss"),
    ],
    ids=["kind", "batch", "times", "no times", "quantity", "price"],
)
def test_bad_jobs_are_refused_in_one_line(job, command, text, message):
    assert message in refusal_of(command, job(text))


def test_a_quantile_beyond_the_grid_says_how_to_widen_it(job):
    status, out, err = run("loss", job(COMPOUND.replace("90%", "99.9%")))
    assert (status != 0, out) == (True, "")
    assert "more points than 400" in err
