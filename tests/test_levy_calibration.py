import numpy as np
import pytest
from scipy import optimize

import gpuloss as gl
from support import itraxx_europe as europe
from support.backends import assert_close, host
from support.frailty import EXPONENTS, constrained
from support.market import quoted_values, quotes_of

TRANCHES = [quote.instrument for quote in europe.quotes_on("2007-06-26")]
TERMS = {"maturity": 5, "rate": 0.03, "convention": "average", "frequency": 1}


def quotes_from(model):
    return quotes_of(quoted_values(model, TRANCHES, **TERMS), TRANCHES)


@pytest.mark.parametrize("subordinator", EXPONENTS)
def test_two_steps_recover_known_parameters(subordinator):
    rates = [[0.006, 0.012], [0.012, 0.02]]
    curves, keywords = gl.PiecewiseLinear(times=[3, 5], rates=rates), {"names": (10, 30)}
    keywords["subordinator"] = subordinator
    true = constrained(0.7, hazards=curves, loadings=(1, 0.8), eta=2.5, **keywords)
    spreads = gl.price_cds(curves, [3, 5], rate=0.03).spread[:, None, :] * [[0.8], [1.2]]
    fitted = gl.fit_hazard([3, 5], spreads, rate=0.03, shape="piecewise-linear")
    start = gl.LevyFrailty(hazards=fitted, eta=1, beta=0.5, **keywords)
    equity, *others = quotes_from(true)
    quotes = [equity.replace(exact=True), *others]
    fit = gl.calibrate(start, quotes, free=["eta", "beta", "loadings[1]"], **TERMS)
    assert fit.matched
    np.testing.assert_allclose([curve.rates for curve in fit.model.hazards], rates, rtol=1e-10)
    found = [fit.model.eta, fit.model.beta, *fit.model.loadings]
    np.testing.assert_allclose(found, [2.5, true.beta, 1, 0.8], rtol=1e-5)


def test_hazards_are_fitted_with_the_rest(backend):
    curve = gl.PiecewiseConstant(times=[2, 5], rates=[0.01, 0.02])
    true = gl.LevyFrailty(names=40, hazards=curve, eta=2, beta=1.5)
    start = true.replace(hazards=curve.replace(rates=[0.005, 0.005]), eta=1, beta=1)
    fit = gl.calibrate(start, quotes_from(true), free=["hazards", "eta", "beta"], **TERMS)
    np.testing.assert_allclose(fit.parameters["hazards[0].rates"], curve.rates, rtol=1e-5)


def test_a_prefix_frees_every_parameter_below_it():
    model = gl.LevyFrailty(
        names=(2, 3), hazards=(0.01, gl.ExponentialDecay(level=0.1, decay=1)), eta=1, beta=1
    )

    def names(*parameters):
        return gl.sensitivities(model, TRANCHES[0], parameters=parameters, maturity=1).parameters

    assert names("hazards[1]") == ("hazards[1].level", "hazards[1].decay")
    assert names("hazards") == ("hazards[0].level", *names("hazards[1]"))
    with pytest.raises(gl.InputError, match="did you mean 'hazards'"):
        names("hazard")
    with pytest.raises(gl.InputError, match="named twice"):
        names("hazards", "hazards[0]")


@pytest.mark.parametrize("subordinator", EXPONENTS)
@pytest.mark.parametrize("free", ["beta", "eta", "loadings"])
def test_a_fit_stops_at_the_constraint_and_can_leave_it(subordinator, free):
    inside = constrained(0.7, names=20, hazards=0.02, subordinator=subordinator, eta=2)
    out_of_reach = gl.Quote(gl.Tranche(0.4, 0.6), spread=0.1)
    edge = gl.calibrate(inside, out_of_reach, free=free, **TERMS)
    assert edge.converged
    assert edge.model.beta == pytest.approx(edge.model.highest_beta, rel=1e-6)
    back = gl.calibrate(edge.model, quotes_from(inside), free=free, **TERMS)
    np.testing.assert_allclose(back.parameters[free], getattr(inside, free), rtol=1e-6)


def test_sensitivities_at_the_constraint_are_one_sided(backend):
    model = constrained(1, names=20, hazards=0.02, eta=2)
    found = gl.sensitivities(model, TRANCHES, parameters=["beta", "eta", "loadings"], **TERMS)

    def slope(name, step):
        value = np.squeeze(getattr(model, name))
        moved = model.replace(names=20, **{name: value + step * np.arange(3)})
        return [-1.5, 2, -0.5] @ host(gl.price(moved, TRANCHES, **TERMS).upfront) / step

    expected = [slope("beta", -1e-4), slope("eta", 1e-4), slope("loadings", -1e-4)]
    assert_close(found.upfront, np.transpose(expected), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("date", "most"),
    [(date, day.printed_rmse) for date, day in list(europe.DAYS.items())[:5]]
    + [("2010-05-27", 476), ("2010-11-30", 358)],  # The paper does better on the last two.
)
def test_itraxx_europe(date, most):
    fit = gl.calibrate(europe.START, europe.quotes_on(date), free=europe.FREE, **europe.OPTIONS)
    assert fit.converged
    assert abs(fit.residuals[0]) < 1e-9
    assert europe.rmse(fit) < most


@pytest.mark.parametrize("errors", ["relative", "absolute"])
def test_an_exact_quote_gives_the_constrained_minimum(backend, errors):
    model = gl.LevyFrailty(names=20, hazards=0.01, eta=2, beta=1)
    equity, *others = europe.quotes_on("2008-05-30")
    quotes = [equity.replace(upfront=[0.3403, 0.3]), *others]
    fit = gl.calibrate(model, quotes, free=["hazards", "beta"], errors=errors, **TERMS)
    market = np.array(europe.DAYS["2008-05-30"].market)

    def misses(hazard, beta):
        return quoted_values(model.replace(hazards=hazard, beta=beta), TRANCHES, **TERMS) - market

    def cost(beta):
        hazard = optimize.brentq(lambda hazard: misses(hazard, beta)[0], 1e-3, 0.1)
        return np.sum((misses(hazard, beta) / (market if errors == "relative" else 1))[1:] ** 2)

    with gl.use_backend("numpy"):
        best = optimize.minimize_scalar(
            cost, bounds=(0, model.highest_beta), options={"xatol": 1e-7}
        )
    assert np.all(np.abs(host(fit.residuals)[:, 0]) < 1e-9)
    assert host(fit.cost)[0] == pytest.approx(best.fun, rel=1e-6)


def test_a_fit_whose_eta_collapses_still_converges():
    model = gl.LevyFrailty(names=(5, 20), hazards=(0.019, 0.0274), eta=1, beta=0.8)
    quotes, options = europe.quotes_on("2008-11-25"), europe.OPTIONS | {"frequency": 2}
    fit = gl.calibrate(model, quotes, free=["eta", "beta", "loadings[1]"], **options)
    assert fit.converged
    assert abs(fit.residuals[0]) < 1e-9
    assert fit.model.eta < 1e-4


def test_an_exact_quote_out_of_reach_is_a_failure():
    model = gl.LevyFrailty(names=20, hazards=0.001, eta=2, beta=1)
    with pytest.warns(gl.AccuracyWarning, match="an exact quote could not be matched"):
        fit = gl.calibrate(model, europe.quotes_on("2008-11-25"), free="beta", starts=2, **TERMS)
    assert not fit.converged
    with pytest.raises(gl.InputError, match="exact = 'yes'"):
        gl.Quote(TRANCHES[1], spread=0.01, exact="yes")
