"""Every result prints as a table and converts to a DataFrame with its own numbers."""

import pickle
import sys

import numpy as np
import pytest

import gpuloss as gl
from gpuloss.display import number
from gpuloss.models import MODELS
from gpuloss.models.specimens import SPECIMENS
from support.backends import host

BOOK = [gl.Tranche(0, 0.1, running=0.05), gl.Tranche(0.1, 0.3)]
QUOTES = [gl.Quote(BOOK[0], upfront=[0.1, 0.11]), gl.Quote(BOOK[1], spread=0.004)]
POOL = gl.GaussianCopula(hazards=np.linspace(0.01, 0.03, 6), correlation=0.3)
LEVY = gl.LevyFrailty(names=(2, 3), hazards=(0.01, 0.02), eta=[1.2, 2], beta=1)
LOANS = gl.CreditRiskPlus(
    exposures=[1, 2, 5], default_probabilities=[0.1, 0.2, 0.1], variances=[[0.5], [1]]
)
DEBT = gl.RecoveryProcess(debt=10, intensity=5, payment=gl.Exponential(mean=2))

# For each result: how to make it, and a field of it.
RESULTS = {
    "prices": (lambda: gl.price(LEVY, BOOK, maturity=1), "spread"),
    "cds": (lambda: gl.price_cds([0.01, 0.02], [1, 3, 5]), "annuity"),
    "fit": (lambda: gl.calibrate(POOL, QUOTES, free="correlation", maturity=2), "residuals"),
    "sensitivities": (lambda: gl.sensitivities(LEVY, BOOK, maturity=1), "upfront"),
    "name risk": (lambda: gl.name_risk(POOL, BOOK, maturity=1), "jump_to_default"),
    "base": (
        lambda: gl.base_correlation(POOL, gl.Quote(BOOK[0], spread=0.08), maturity=1),
        "correlation",
    ),
    "systemic": (lambda: LEVY.systemic_risk([1, 2, 3]), "distress_dependence"),
    "contributions": (lambda: LOANS.contributions([0.9, 0.99, 0.995]), "expected_shortfall"),
    "simulation": (lambda: DEBT.simulate([1, 2], paths=100, seed=0), "standard_error"),
    "regimes": (lambda: gl.Ehrenfest._example().regimes_and_defaults(1), "probabilities"),
}
COLUMNS = {"residuals": "residual", "probabilities": "probability"}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_a_table_of_its_numbers(name):
    make, field = RESULTS[name]
    result, column = make(), COLUMNS.get(field, field)
    values, frame = host(getattr(result, field)), result.to_pandas()
    assert list(frame[column]) == list(values.ravel())
    assert frame.index.nlevels == values.ndim
    for text in repr(result), result._repr_html_():
        assert column in text
        assert f"{values.ravel()[-1]:z.7g}" in text
    assert len(repr(result).splitlines()) < 32


def test_rows_are_labelled_and_come_from_any_backend(backend):
    prices = gl.price(POOL.replace(correlation=[0.1, 0.5]), BOOK, maturity=1)
    assert prices.to_pandas().loc[(1, "10-30%"), "spread"] == host(prices.spread)[1, 1]
    assert list(LEVY.to_pandas()["eta"]) == [1.2, 2]


def test_instruments_are_printed_by_name():
    for result in (
        gl.sensitivities(POOL, BOOK, parameters="correlation", maturity=1),
        gl.name_risk(POOL, BOOK, maturity=1),
        gl.compound_correlation(POOL, gl.Quote(BOOK[0], spread=0.08), maturity=1),
    ):
        assert "0-10%" in repr(result)
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert "0-10%" in result._repr_html_()
        assert result.to_pandas().index.get_level_values(0)[0] == 0


def test_a_sweep_shows_its_tables_in_a_notebook(tmp_path):
    grid = {"correlation": [0.1, 2]}
    sweep = gl.sweep(POOL, BOOK, out=tmp_path / "<a>", grid=grid, maturity=1, progress=False)
    shown = sweep._repr_html_()
    assert (shown.count("<table>"), "&lt;a&gt;" in shown) == (2, True)


def test_amounts_in_one_column_are_written_alike():
    found = map(number, [0.001234, 5853.0, 712973.14, 999999.99, -2294000.4, 1e20])
    assert list(found) == ["0.001234", "5853", "712,973.1", "1,000,000", "-2,294,000", "1e+20"]


def test_a_missing_pandas_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        POOL.to_pandas()


@pytest.mark.parametrize("kind", MODELS)
def test_a_loss_prints_its_times(kind):
    model, times = SPECIMENS[kind](np.ones(2)), np.array([0.75, 0.25])
    law = model.loss(times=times)
    times[:] = 0
    head, _, *rows = (line.split()[:2] for line in repr(law).splitlines()[1:])
    assert head == ["row", "time"]
    assert [row[1] for row in rows] == ["0.75", "0.25"] * 2
    assert repr(pickle.loads(pickle.dumps(law))) == repr(law)
    assert "time" not in repr(model.loss([[0.75, 0.25]]))


def test_other_results_print_their_times_or_maturities():
    simulation = DEBT.simulate([0.5, 2], paths=4, seed=0, keep_paths=True)
    for result in simulation, DEBT.recovery_rate([0.5, 2]), gl.price_cds(0.01, [0.5, 2]):
        assert [line.split()[0] for line in repr(result).splitlines()[3:]] == ["0.5", "2"]
    assert simulation.paths.to_pandas().loc[(3, 0), "mark"] == simulation.paths.marks[3, 0]


def test_a_frame_holds_the_lists_that_no_batch_varies():
    assert LEVY.to_pandas()["names[1]"].tolist() == [3, 3]
    assert gl.DiscountCurve(times=[1, 2], rates=[0.01, 0.02]).to_pandas().loc[0, "times[1]"] == 2
    assert sorted(gl.Empirical([3, 1, 2]).to_pandas()["sample"]) == [1, 2, 3]
