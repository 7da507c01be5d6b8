"""Jobs with tables, dates, baskets and histories, and the commands risk, compare and sweep."""

import csv
import hashlib
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import gpuloss as gl
from support import itraxx_europe
from support.command import json_of, refusal_of, run
from support.market import MARKET, QUOTES, ROOT, START, TERMS, TRANCHES

EXAMPLES = ROOT / "examples"
CDX = ROOT.parent / "shared" / "data" / "CDX_NA_IG_S7_SPREADS.csv"
EHRENFEST = (EXAMPLES / "itraxx-sweep.toml").read_text().partition("[quotes]")[0]
COPULA = '[model]\nkind = "gaussian-copula"\ncorrelation = 0.3\n'
LEVY = '[model]\nkind = "levy-frailty"\neta = 1.2\nbeta = 1\n'
FIVE_YEARS = "[contract]\nmaturity = 5\n[[tranches]]\nattach = 0\ndetach = 0.2\n"
NAMES = '[names]\nfile = "names.csv"\n'
CLASSES = "name,class,3Y,5Y\nA,banks,40bp,60bp\nB,firms,90bp,99bp\nC,banks,50bp,80bp\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def job(text, **tables):
    for name, content in {"job.toml": text, **{f"{k}.csv": v for k, v in tables.items()}}.items():
        with open(name, "w", encoding="utf-8") as file:
            file.write(content)
    return "job.toml"


def spreads(found, key="tranches"):
    return [row["spread"] for row in found[key]]


@pytest.mark.skipif(not CDX.exists(), reason="the CDX spreads are not in this repository")
def test_the_cdx_file_goes_to_financepys_prices():
    text = COPULA + f'[names]\nfile = {json.dumps(str(CDX))}\nunits = {{ spread = "bp" }}\n'
    text += '[contract]\nvaluation = "20 Mar 2007"\nmaturity = 2012-03-20\nrate = "5%"\n'
    quotes = "tranche\n0-3%\n3-6%\n6-9%\n9-12%\n12-22%\n22-100%\n"
    found = json_of("price", job(text + '[quotes]\nfile = "quotes.csv"', quotes=quotes))
    expected = [954.6, 228.7, 85.7, 36.6, 8.66, 0.099]
    np.testing.assert_allclose(1e4 * np.array(spreads(found)), expected, rtol=2e-3)


def test_a_table_of_names_gives_the_librarys_copula():
    table = pd.read_csv(EXAMPLES / "names.csv")
    recovery = table.Recovery.str.rstrip("%").astype(float).to_numpy() / 100
    terms = {"valuation": "2024-05-02", "rate": 0.04}
    hazards = gl.bootstrap_hazards(
        [3, 5, 7], table.iloc[:, 1:4].to_numpy() / 1e4, recovery=recovery, **terms
    )
    model = gl.GaussianCopula(hazards=hazards, recovery=recovery, correlation=0.3)
    held = gl.Tranche(0.03, 0.07, running=0.01, notional=1e7)
    terms["maturity"] = "2029-06-20"
    found = json_of("price", EXAMPLES / "names-to-tranches.toml")["tranches"][1]
    assert found["value"] == pytest.approx(gl.price(model, held, **terms).value[0])
    risk = json_of("risk", EXAMPLES / "names-to-tranches.toml")
    assert risk["names"] == list(table.Name)
    expected = gl.name_risk(model, held, **terms).jump_to_default[0]
    np.testing.assert_allclose(risk["name_risk"][1]["jump_to_default"], expected)


def test_classes_are_fitted_from_a_file_or_from_the_job_alike():
    from_file = json_of("price", job(LEVY + FIVE_YEARS + NAMES, names=CLASSES))
    banks = gl.fit_hazard([3, 5], [[0.004, 0.006], [0.005, 0.008]])
    hazards = banks, gl.fit_hazard([3, 5], [0.009, 0.0099])
    model = gl.LevyFrailty(names=(2, 1), hazards=hazards, eta=1.2, beta=1)
    assert spreads(from_file) == pytest.approx(
        gl.price(model, gl.Tranche(0, 0.2), maturity=5).spread
    )
    rows = [row.split(",") for row in CLASSES.splitlines()[1:]]
    entry = '[[cds]]\nname = "{}"\nclass = "{}"\nspreads = {{ 3Y = "{}", 5Y = "{}" }}\n'
    inline = job(LEVY + FIVE_YEARS + "".join(entry.format(*row) for row in rows))
    assert spreads(json_of("price", inline)) == spreads(from_file)
    assert "firms given banks" in run("risk", inline).out


def test_two_steps_recover_the_model_behind_the_quotes():
    hazard = gl.PiecewiseLinear(times=[3, 5], rates=[0.01, 0.03])
    model = gl.LevyFrailty(names=40, hazards=[hazard], eta=2.0, beta=1.5)
    three, five = gl.price_cds(hazard, [3, 5]).spread
    text = LEVY + 'names = 40\n[names]\nshape = "piecewise-linear"\n[contract]\nmaturity = 5\n'
    text += f'[[cds]]\nname = "all"\nspreads = {{ 3Y = {three}, 5Y = {five} }}\n'
    for tranche, spread in zip(TRANCHES, gl.price(model, TRANCHES, maturity=5).spread, strict=True):
        text += f"[[tranches]]\nattach = {tranche.attach}\ndetach = {tranche.detach}\n"
        text += f"spread = '{100 * spread}%'\n"
    found = json_of("calibrate", job(text + '[calibrate]\nfree = ["eta", "beta"]'))
    assert found["parameters"] == pytest.approx({"eta": 2.0, "beta": 1.5}, rel=1e-5)


def test_curves_samples_and_quotes_come_from_files():
    text = (
        EHRENFEST.replace('rate = "1%"', 'curve.file = "curve.csv"')
        + '[quotes]\nfile = "quotes.csv"'
    )
    quotes = (EXAMPLES / "itraxx-japan.csv").read_text()
    found = json_of("price", job(text, curve="Tenor;Rate\n6M;1,0%\n10Y;1,0%\n", quotes=quotes))
    assert spreads(found) == pytest.approx(gl.price(START, TRANCHES, **TERMS).spread)
    assert [row["market"] for row in found["tranches"]] == MARKET
    text = '[model]\nkind = "compound"\ncount = { kind = "poisson", mean = 3 }\n'
    text += 'severity = { kind = "empirical", file = "losses.csv" }'
    assert json_of("loss", job(text, losses="Loss\n1\n2\n6\n"))["mean"] == pytest.approx(9)


def test_baskets_are_priced_beside_tranches():
    found = json_of(
        "price", job(EHRENFEST + "[[baskets]]\nfirst = 2\n[[baskets]]\nfirst = 1\nlast = 3")
    )
    expected = gl.price(START, [gl.Basket(2), gl.Basket(1, 3)], **TERMS).spread
    assert spreads(found, "baskets") == pytest.approx(expected)


def test_base_correlation_reprices_its_quotes_and_prices_the_rest():
    text = (
        '[model]\nkind = "gaussian-copula"\nnames = 50\nhazards = "1%"\n[contract]\nmaturity = 5\n'
    )
    text += '[[tranches]]\nattach = "1%"\ndetach = "5%"\n[quotes]\nfile = "quotes.csv"\n'
    quotes = "tranche,spread\n0-3%,1500bp\n3-7%,300bp\n"
    found = json_of("price", job(text + "[base_correlation]", quotes=quotes))
    bespoke, *quoted = spreads(found)
    assert quoted == pytest.approx([0.15, 0.03])
    assert 0.03 < bespoke < 0.15
    curve = "".join(f"\n{key} = {value}" for key, value in found["base_correlation"].items())
    assert spreads(json_of("price", job(text + "[base_correlation]" + curve))) == spreads(found)


def test_risk_uses_the_base_correlations_and_loss_does_not_make_up_a_correlation():
    text = '[contract]\nmaturity = 1\n[quotes]\nfile = "quotes.csv"\n'
    text += '[model]\nkind = "gaussian-copula"\nnames = 10\nhazards = "2%"\n'
    quotes = "tranche,spread\n0-10%,1000bp\nindex,120bp\n"
    found = json_of("risk", job(text + "[base_correlation]", quotes=quotes))
    assert "correlation is missing" in run("loss", job(text + "[base_correlation]"))[2]
    (implied,) = found["base_correlation"]["correlations"]
    flat = json_of("risk", job(text + f"correlation = {implied}"))
    assert flat["notes"] == []
    for one, other in zip(found["name_risk"], flat["name_risk"], strict=True):
        assert one["spread_sensitivity"] == pytest.approx(other["spread_sensitivity"])


def test_a_dated_quote_that_matures_on_a_date_needs_no_contract():
    text = '[model]\nkind = "gaussian-copula"\nnames = 10\nhazards = "2%"\ncorrelation = 0.3\n'
    quotes = "date,maturity,tranche\n2007-03-20,2007-06-20,0-9%\n2007-03-21,2007-06-20,0-9%\n"
    found = json_of("price", job(text + '[quotes]\nfile = "quotes.csv"', quotes=quotes))
    assert [day["dates"] for day in found["history"]] == [[92 / 365], [91 / 365]]


def test_the_seven_dates_are_the_papers_and_beat_its_errors_on_five(folder):
    status, out, err = run("risk", EXAMPLES / "itraxx-europe.toml", "--json", "--csv", "risk.csv")
    assert (status, err) == (0, "")
    found = {day["date"]: day["calibration"] for day in json.loads(out)["history"]}
    assert list(found) == list(itraxx_europe.DAYS)
    for position, (date, day) in enumerate(itraxx_europe.DAYS.items()):
        rows = found[date]["tranches"]
        assert [row["market"] for row in rows] == pytest.approx(day.market)
        assert [row["running"] for row in rows] == day.running
        assert abs(rows[0]["residual"]) < 1e-8
        assert position >= 5 or 1e4 * found[date]["rmse"] < day.printed_rmse
    assert set(pd.read_csv(folder / "risk.csv").date) == set(found)


HISTORY = "date,tranche,spread\n2007-03-21,3-6%,20bp\n2007-03-20,3-6%,17bp\n"


def test_each_date_of_a_dated_contract_is_its_valuation_date():
    text = (
        EHRENFEST.replace("maturity = 5", "maturity = 2012-06-20")
        + '[quotes]\nfile = "quotes.csv"\n'
    )
    text += '[[history]]\ndate = 2007-03-21\ncontract.rate = "2%"\nmodel.names = 50\n'
    first, second = json_of("price", job(text, quotes=HISTORY))["history"]
    assert (first["date"], second["tranches"][0]["market"]) == ("2007-03-20", 0.002)
    terms = TERMS | {"maturity": "2012-06-20", "valuation": "2007-03-21", "rate": 0.02}
    assert spreads(second) == pytest.approx(
        gl.price(START.replace(names=50), TRANCHES[1], **terms).spread
    )


def test_a_sweep_fits_a_history_and_knows_its_input_files(folder):
    text = EHRENFEST + '[quotes]\nfile = "quotes.csv"\n[calibrate]\nfree = "alpha"\n'
    text += '[sweep]\ntask = "calibrate"\ntable.file = "points.csv"\ngrid.rate = ["0%", "1%"]'
    path = job(text, quotes=HISTORY, points="recovery\n30%\n40%\n")
    assert run("sweep", path, "--out", "out", "--plot", "plot.png").status == 0
    found = pd.read_parquet("out")
    assert list(found.recovery) == [0.3, 0.3, 0.4, 0.4] * 2
    np.testing.assert_allclose(found.spread, [0.0017] * 4 + [0.002] * 4)
    inputs = json.loads((folder / "out" / "_manifest.json").read_text())["inputs"]
    assert inputs["quotes.csv"] == hashlib.sha256((folder / "quotes.csv").read_bytes()).hexdigest()
    assert (
        json.loads(run("sweep", job("# a comment\n" + text), "--out", "out", "--json").out)[
            "computed"
        ]
        == 0
    )
    assert "inputs.points.csv differs" in refusal_of(
        "sweep", job(text, points="recovery\n0.2\n"), "--out", "out"
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("3-6%,2o bp", "row 4, column 'spread': '2o bp' is not allowed: it must be a number"),
        ("3-6%,", "the value is missing"),
        ("3-6%,20", "with no unit"),
        ("3-6%,0.2", "it has no unit, and others in the column do"),
        ("3_6%,20bp", "it must be a range"),
        ("6-9%,9bp", "appears twice"),
    ],
)
def test_a_faulty_quote_fails_only_its_date_of_a_sweep(row, message):
    # The faulty date is the one that shows the day to come first.
    quotes = "date,tranche,spread\n01/03/2007,3-6%,17bp\n13/03/2007,6-9%,5bp\n"
    quotes += f"13/03/2007,{row}\n02/04/2007,3-6%,18bp\n"
    path = job(EHRENFEST + '[quotes]\nfile = "quotes.csv"', quotes=quotes)
    assert run("sweep", path, "--out", "out").status == 0
    first, faulty, last = pd.read_parquet("out").itertuples()
    assert (first.status, first.market, last.status, last.market) == ("ok", 0.0017, "ok", 0.0018)
    assert (str(faulty.date), np.isnan(faulty.spread)) == ("2007-03-13", True)
    assert message in faulty.status
    assert message in refusal_of("price", path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tranche", "trnch", "there is no column 'tranche'"),
        ("2007-03-21", "soon", "it must be a date"),
        ("20bp\n2007-03-20,3-6%,17bp", "20\n2007-03-20,3-6%,0.2", "with no unit"),
        ("bp", "pb", "it must be a number"),
    ],
)
def test_a_fault_that_no_date_is_safe_from_refuses_a_sweep(old, new, message):
    path = job(EHRENFEST + '[quotes]\nfile = "quotes.csv"', quotes=HISTORY.replace(old, new))
    assert message in refusal_of("sweep", path, "--out", "out")


def test_a_faulty_cell_fails_only_its_point_and_a_swept_quote_needs_its_unit():
    text = EHRENFEST + '[[index]]\nspread = "9bp"\n[sweep]\ntable.file = "points.csv"'
    path = job(text, points="beta,tranches[0].spread\n1,5bp\n2,\nx,6bp\n3,7bp\n")
    status, _, err = run("sweep", path, "--out", "out", "--plot", "plot.png")
    assert (status, "row 4, column 'beta': 'x'" in err) == (0, True)
    assert list(pd.read_parquet("out").status == "ok") == [True, False, False, True]
    path = job(text, points="tranches[0].spread\n5\n")
    assert "with no unit" in refusal_of("sweep", path, "--out", "other")


DATED = "[contract]\nmaturity = 2008-06-20\n[[index]]\n"
DATED += "[[history]]\ndate = 2007-03-20\n[[history]]\ndate = 2007-04-20\n"


@pytest.mark.parametrize(
    ("command", "model", "title"),
    [
        ("loss", COPULA, "Loss at maturity (%)"),
        ("risk", COPULA, "Spread sensitivity, all names (bp of notional)"),
        ("risk", LEVY, "Stability Index at maturity (defaults)"),
    ],
    ids=["loss", "names", "systemic"],
)
def test_a_history_follows_one_series_to_a_dated_maturity(command, model, title):
    path = job(model + NAMES + DATED, names=CLASSES.replace("banks", "US$ \\x $"))
    status, out, _ = run(command, path, "--plot", "plot.svg")
    rows = out.partition(f"== All dates ==\n\n{title}\n")[2].splitlines()[2:4]
    assert (status, [row.split()[0] for row in rows]) == (0, ["2007-03-20", "2007-04-20"])
    assert len(rows[0].split()) == len(rows[1].split()) > 1


@pytest.mark.parametrize(
    ("example", "sweep"),
    [
        ("poisson-lognormal", "grid.count.mean = [5, 10]\ngrid.severity.sigma = [0.5, 1]"),
        ("loan-book", "grid.variances = [0.1, 0.5, 1, 2]"),
    ],
)
def test_models_without_tranches_are_swept_for_risk(example, sweep):
    assert run("example", example).status == 0
    with open(f"{example}.toml", "a") as file:
        file.write('\n[sweep]\ntask = "risk"\n' + sweep)
    assert run("sweep", f"{example}.toml", "--out", "out", "--plot", "plot.png").status == 0
    found = pd.read_parquet("out").drop_duplicates("point", keep="last")
    assert list(found.status) == ["ok"] * 4
    assert found["std"].iloc[0] < found["std"].iloc[1] < found["std"].iloc[3]


def test_compare_gives_each_models_own_fit(folder):
    found = json_of("compare", EXAMPLES / "compare-models.toml")["models"]
    start = gl.LevyFrailty(names=80, hazards=0.003, eta=2, beta=0.5)
    fit = gl.calibrate(start, QUOTES, free=["hazards", "eta", "beta"], **TERMS)
    assert [quote["residual"] for quote in found[1]["quotes"]] == pytest.approx(fit.residuals)
    assert found[3]["rmse"] < 1e-9 < found[1]["rmse"] < found[0]["rmse"]


def test_compare_takes_several_jobs_with_the_same_quotes(folder):
    japan = shutil.copy(EXAMPLES / "itraxx-japan.toml", folder)
    text = (folder / "itraxx-japan.toml").read_text()
    found = json_of("compare", japan, job(text.replace("levels = 3", "levels = 2")))
    assert [model["name"] for model in found["models"]] == ["itraxx-japan", "job"]
    assert "other quotes" in refusal_of("compare", japan, job(text.replace("17.75", "18")))
    assert "only one model" in refusal_of("compare", japan)
    quotes = (EXAMPLES / "itraxx-japan.csv").read_text()
    text = EHRENFEST + '[quotes]\nfile = "quotes.csv"\n[calibrate]\nfree = "alpha"'
    path = job(text, quotes=quotes)
    assert "would replace" in refusal_of("compare", japan, path, "--csv", "quotes.csv")


def test_risk_of_any_other_model_is_its_sensitivities():
    text = EHRENFEST + '[[index]]\n[risk]\nparameters = "gamma"'
    expected = gl.sensitivities(START, gl.Index(), parameters="gamma", **TERMS).spread
    np.testing.assert_allclose(json_of("risk", job(text))["spread"], expected)


def test_the_loss_of_groups_keeps_its_digits_in_csv_and_follows_a_history():
    text = (EXAMPLES / "rating-groups.toml").read_text()
    path = job(text + "\n[[history]]\ndate = 2007-03-20\n[[history]]\ndate = 2007-03-21\n")
    mean = json_of("loss", path, "--csv", "out.csv")["history"][0]["mean"][-1]
    assert pd.read_csv("out.csv").iloc[0, -1] == pytest.approx(mean, rel=1e-12)
    assert run("loss", path, "--plot", "plot.png")[::2] == (0, "")


def test_a_name_cannot_become_a_formula_in_csv(folder):
    path = job(COPULA + FIVE_YEARS + NAMES, names="name,hazard\n=1+1,1%\nB,2%\n")
    assert run("risk", path, "--csv", "out.csv").status == 0
    with open("out.csv", encoding="utf-8") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=1+1", "B"]
    assert "would replace" in refusal_of("risk", path, "--csv", "names.csv")
    assert (folder / "names.csv").read_text().startswith("name,hazard")


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        (COPULA + NAMES, "name,5Y\nA,45\n", "names.csv, row 2, column '5Y'"),
        (COPULA + NAMES, "name,3Y,5Y\nA,1%,1.1%\nB,5%,1%\n", "B"),
        (
            COPULA + "recovery = 0.3\n" + NAMES,
            "name,hazard,recovery\nA,1%,40%\n",
            "table of names too",
        ),
        (COPULA + "hazards = 0.01\n" + NAMES, CLASSES, "hazards follow from"),
        (LEVY + NAMES, "name,hazard,recovery\nA,1%,40%\nB,1%,20%\n", "recoveries from 0.2 to 0.4"),
        (LEVY + NAMES, "name,hazard,notional\nA,1%,1\nB,1%,2\n", "unequal notionals"),
        (LEVY + "names = [1, 2, 3]\n" + NAMES, CLASSES, "3 groups, and the table has 2"),
        (LEVY + "[[cds]]\nname = 'A'\nspreads = { five = '1%' }\n", "", "tenors as its keys"),
        (LEVY + "[[cds]]\nname = 'A'\nspreads = { 5Y = 45 }\n", "", '"45bp"'),
        (LEVY + "[names]\nshape = 'flat'\n", "", "names.file is missing"),
        (LEVY + "[[history]]\ndate = '01/02/2007'\n", "", "history[0].date"),
        (LEVY + "[[history]]\ndate = 2007-01-02\n" * 2, "", "twice"),
        ("", "", "model is missing"),
    ],
)
def test_a_fault_in_the_inputs_is_one_line(text, names, message):
    assert message in refusal_of("price", job(text + FIVE_YEARS, names=names))


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ("", "[sweep] is missing"),
        ("[sweep]\ngrid.sped = [1]", "did you mean 'speed'"),
        ("[sweep]\ngrid.rate = [1, 2]", "sweep.grid.rate = 1 is not allowed"),
        ("[sweep]\ngrid.beta = { start = 1, stop = 2, cnt = 3 }", "did you mean 'count'"),
        ("[sweep]\ntask = 'calibrate'\ngrid.beta = [1]", "[calibrate] is missing"),
    ],
)
def test_a_fault_in_a_sweep_is_one_line(folder, sweep, message):
    assert message in refusal_of("sweep", job(EHRENFEST + "[[index]]\n" + sweep), "--out", "out")
    assert not (folder / "out").exists()
