"""What semi-Markov shocks and their dwell laws refuse."""

import pytest

import gpuloss as gl

PAPER = gl.SemiMarkovShocks._example()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": [[0.5, 0.4], [0, 1]]}, "the sum of transitions"),
        ({"transitions": [[1, 0]]}, "square matrix"),
        ({"intensities": [1, 2]}, "the length of intensities = 2"),
        ({"intensities": [1, -2, 1]}, r"intensities\[1\] = -2"),
        ({"dwell": PAPER.dwell[:2]}, "the length of dwell = 2"),
        ({"dwell": gl.Lognormal(mu=0, sigma=1)}, "a dwell law"),
        ({"dwell": [[None] * 3] * 3}, r"dwell\[0\]\[1\] has no law"),
        ({"dwell": [[PAPER.dwell[0]]] * 3}, r"the length of dwell\[0\] = 1"),
        ({"severity": [gl.Exponential(mean=1)]}, "the length of severity = 1"),
        ({"severity": 1.0}, "a severity"),
        ({"step": 0}, "step = 0"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(gl.InputError, match=message):
        PAPER.replace(**changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PAPER.loss(-1), "times = -1"),
        (lambda: PAPER.simulate(1, paths=1), "paths = 1"),
        (lambda: PAPER._example(1e5).simulate(30), "intensity times the last time"),
        (lambda: PAPER._example([1, 2]).survival_series(30, 5), "one parameter set"),
        (lambda: gl.price(PAPER, gl.Index(), maturity=1), "no index"),
        (lambda: gl.Erlang(shape=1.5, rate=1), "shape = 1.5"),
        (lambda: gl.Hyperexponential(rates=(1, 2), weights=(1,)), "the length of weights"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(gl.InputError, match=message):
        call()
