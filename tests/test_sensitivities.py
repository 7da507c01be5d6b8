import numpy as np
import pytest
import scipy.linalg

import gpuloss as gl
from support import oracles
from support.backends import assert_close

MODEL = gl.MarkovModulated._example().replace(names=6)


@pytest.mark.parametrize("intensity", [0.0, 1e-33, 1e-13, 0.02, 3.0])
def test_index_spread_has_its_closed_form_derivatives(backend, intensity):
    # With a flat hazard h, the period-end spread is 4 (1 - R) (exp(h / 4) - 1).
    recovery = np.array([0.0, 0.4, 1.0])
    pool = gl.MarkovModulated(
        names=5, generator=[[0]], intensities=[intensity], initial=[1], recovery=recovery
    )
    names = ["intensities", "recovery"]
    found = gl.sensitivities(
        pool, gl.Index(), parameters=names, maturity=2, convention="period-end"
    )
    by_intensity = (1 - recovery) * np.exp(intensity / 4)
    expected = np.stack([by_intensity, np.full(3, -4 * np.expm1(intensity / 4))], axis=1)
    assert found.parameters == ("intensities[0]", "recovery")
    assert_close(found.spread, expected[:, None, :], rtol=1e-6, atol=1e-12)


def test_legs_match_the_frechet_derivative_of_the_exponential(backend):
    tranche, dates = gl.Tranche(0.05, 0.25, running=0.05), [1.0, 2.0]
    names = ["generator[0, 2]", "intensities[1]"]
    found = gl.sensitivities(MODEL, tranche, parameters=names, maturity=2, frequency=1, rate=0.03)
    chain = oracles.full_generator(6, MODEL.generator, MODEL.intensities)
    directions = [
        oracles.full_generator(6, np.outer([1, 0, 0], [-1, 0, 1]), np.zeros(3)),
        oracles.full_generator(6, np.zeros((3, 3)), [0, 1, 0]),
    ]
    payoff = np.repeat(np.clip(0.1 * np.arange(7) - 0.05, 0, 0.2) / 0.2, 3)

    def legs(curve):
        return np.array(
            oracles.legs(dates, curve, curve, lambda t: np.exp(-0.03 * t), "mid-period")
        )

    def slope(direction):
        frechet = [scipy.linalg.expm_frechet(chain * t, direction * t)[1] for t in dates]
        return legs([MODEL.initial @ f[:3] @ payoff for f in frechet]) - legs([0, 0])

    protection, annuity = np.transpose([slope(direction) for direction in directions])
    assert_close(found.protection_leg, [protection], rtol=1e-6)
    assert_close(found.annuity, [annuity], rtol=1e-6)
    assert_close(found.upfront, [protection - 0.05 * annuity], rtol=1e-6)


def test_a_starting_probability_moves_at_the_expense_of_all_the_others():
    tranche = gl.Tranche(0, 0.2)
    found = gl.sensitivities(MODEL, tranche, parameters="initial", maturity=3).protection_leg[0]
    by_start = gl.price(MODEL.by_starting_regime(), tranche, maturity=3).protection_leg[:, 0]
    assert_close(found, by_start - MODEL.initial @ by_start, rtol=1e-6)


def test_all_parameters_by_default_and_batch_axes_first():
    found = gl.sensitivities(MODEL, [gl.Index()] * 2, maturity=1, rate=np.zeros((3, 1)))
    assert found.spread.shape == (3, 1, 2, 1 + 6 + 3 + 3)


def test_a_transition_with_no_dwell_law_takes_no_time():
    stay, model = gl.Exponential(mean=1), gl.SemiMarkovShocks._example()

    def slopes(absent):
        own = model.replace(dwell=[stay, [stay, absent, stay], stay])
        names = ["transitions[1, 0]", "transitions[1, 1]"]
        return gl.sensitivities(own, gl.Tranche(0, 3), parameters=names, maturity=1).upfront

    assert_close(slopes(None), slopes(gl.Exponential(mean=1e-9)), atol=1e-7)
