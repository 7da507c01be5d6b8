"""Each kind of table: names, quotes, curves, exposures, samples and points."""

import datetime

import numpy as np
import pytest

import gpuloss as gl
from gpuloss.jobs.tables import (
    Source,
    read_curve,
    read_exposures,
    read_names,
    read_points,
    read_quotes,
    read_sample,
)
from support.tables import SHARED_DATA, parquet_source, text_source, workbook_source

VALUATION = datetime.date(2007, 3, 20)


@pytest.fixture
def table(tmp_path):
    return lambda text, **keywords: text_source(tmp_path, text.replace(" / ", "\n"), **keywords)


def plain(found):
    return {key: np.asarray(value).tolist() for key, value in found.items()}


def quotes(source):
    return [{k: v for k, v in row.items() if k != "place"} for row in read_quotes(source)]


@pytest.mark.skipif(not SHARED_DATA.is_dir(), reason="the public data sets are absent")
def test_public_data_is_read_as_it_is():
    cdx = Source(SHARED_DATA / "CDX_NA_IG_S7_SPREADS.csv")
    with pytest.raises(gl.InputError, match=r"row 2, column '3Y'.*spread = \"bp\""):
        read_names(cdx)
    pool = read_names(cdx.replace(units={"spread": "bp"}))
    assert (pool.spreads.shape, pool.tenors.tolist()) == ((125, 4), [3, 5, 7, 10])
    assert (pool.names[0], pool.spreads[0, 1], pool.recoveries[0]) == ("ACE", 0.002444, 0.4)
    book = read_exposures(
        *(Source(SHARED_DATA / f"crp_{n}.csv") for n in ("portfolio", "rating_pd"))
    )
    assert book["exposures"] @ book["default_probabilities"] == pytest.approx(14_221_863, abs=1)
    np.testing.assert_allclose(book["variances"], [0.25] * 3)
    assert read_sample(Source(SHARED_DATA / "danishuni.csv")).shape == (2167,)


def test_names_wide_and_long(table):
    wide = read_names(table("name,5Y,6M,lgd,class / A,20bp,10bp,75%,x / B,40bp,30bp,50%,X"))
    rows = "A,5Y,20,75%,x / B,6M,30,50%,x / A,0.5,10,75%,x / B,60M,40,50%,x"
    long = read_names(table(f"name,tenor,spread (bp),lgd,class / {rows}"))
    for found in wide, long:
        assert (found.names, found.classes) == (("A", "B"), ("x", "x"))
        assert found.tenors.tolist() == [0.5, 5]
        assert found.spreads.tolist() == [[0.001, 0.002], [0.003, 0.004]]
        assert found.recoveries.tolist() == [0.25, 0.5]


def test_quotes(table):
    expected = [
        {"attach": 0, "detach": 0.03, "running": 0.05, "upfront": -0.045, "maturity": 5},
        {"attach": 0.03, "detach": 0.06, "spread": 0.001775, "maturity": 0.5},
        {"spread": 0.0036, "maturity": datetime.date(2012, 6, 20)},
    ]
    ranges = "0-3%,5Y,500bp,-4.5%, / 3% – 6%,6M,,,17.75 bp / Index,20-Jun-12,-,n/a,36bp"
    assert quotes(table(f"Tranche,Maturity,Running,Upfront,Spread / {ranges}")) == expected
    points = "attach (%);detach (%);term;coupon (bp);upfront (%);spread (bp)"
    assert quotes(table(f"{points} / 0;3;5;500;-4,5; / 3;6;0,5;;;17,75")) == expected[:2]


def test_curves(table, tmp_path):
    found = read_curve(table("Tenor,Zero rate / 5Y,2% / 6M,-0.25%"))
    assert plain(found) == {"times": [0.5, 5], "rates": [-0.0025, 0.02]}
    days, factors = [datetime.date(2007, 6, 1), datetime.date(2008, 3, 19)], [0.99, 0.95]
    for source in (
        table("date,df / 01/06/2007,0.99 / 19/03/2008,0.95"),
        workbook_source(tmp_path, {"EUR": [["date", "df"], *zip(days, factors, strict=True)]}),
        parquet_source(tmp_path, {"date": np.array(days, "datetime64[ns]"), "df": factors}),
    ):
        assert plain(read_curve(source, VALUATION)) == {"times": [0.2, 1], "factors": factors}
    stated = table("date,rate / 06/01/2007,1%", dates="month-first")
    assert read_curve(stated, VALUATION)["times"].tolist() == [0.2]


def test_exposures_with_sector_labels(table):
    source = table("obligor,EAD,PD,recovery,industry / A,100,1%,25%,S10 / B,50,2%,50%,s2")
    assert plain(read_exposures(source, variances={"S10": 1.0, "S2": 0.5})) == {
        "names": ["A", "B"],
        "exposures": [100, 50],
        "default_probabilities": [0.01, 0.02],
        "lgd": [0.75, 0.5],
        "sectors": [1, 0],
        "sector_names": ["s2", "S10"],
        "variances": [0.5, 1.0],
    }


def test_weights_under_unknown_headers_are_not_passed_over_in_silence(table):
    with pytest.warns(UserWarning, match="'Energy', 'Retail' are not read"):
        read_exposures(table("exposure,pd,Energy,Retail / 1,1%,0.5,0.5 / 2,1%,1,0"))


def test_exposures_with_weights_and_ratings(table):
    ratings = table("rating,pd,sd / BBB-,0.01,0.01 / B,0.03,0.01", name="ratings.csv")
    book = read_exposures(table("exposure,rating,S2,S1 / 1,b,0.5,0.25 / 2,bbb–,0,0.25"), ratings)
    assert book["default_probabilities"].tolist() == [0.03, 0.01]
    assert book["weights"].tolist() == [[0.25, 0.5], [0.25, 0]]
    np.testing.assert_allclose(book["variances"], [1 / 4, 1 / 9])
    with pytest.raises(gl.InputError, match=r"row 2, column 'rating': 'C'.*ratings\.csv"):
        read_exposures(table("exposure,rating / 1,C"), ratings)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 / 20",
        "Schaden / 1,5 / 20",
        "loss, / 1.5, / 20,",
        "Fire losses /  / Date,Claim size / 1980-01-03,1.5 / 1980-01-04,20",
    ],
)
def test_samples(table, text):
    assert read_sample(table(text)).tolist() == [1.5, 20]


def test_an_empty_cell_of_a_single_column_is_not_left_out_in_silence(table, tmp_path):
    for source, row in (
        (table('loss / 1 /  / "" / 2 / '), 3),
        (workbook_source(tmp_path, {"Losses": [["loss"], [1], [], [None], [2]]}), 3),
        (parquet_source(tmp_path, {"loss": [None, 1, None, 2]}), 1),
    ):
        with pytest.warns(UserWarning, match=rf"row {row}: an empty cell is left out \(2 such"):
            assert read_sample(source).tolist() == [1, 2]


def test_points(table):
    source = table("Study / speed,generator[0, 1],recovery (%),note / 0.1,2,40,a / 0.2,-3,35,b")
    assert plain(read_points(source.replace(columns={"note": ""}))) == {
        "speed": [0.1, 0.2],
        "generator[0, 1]": [2, -3],
        "recovery": [0.4, 0.35],
    }


def dated_curve(source):
    return read_curve(source, VALUATION)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_names, "name,spread / A,10bp", "the spreads have no tenor"),
        (read_names, "name,tenor,spread / A,5,1bp / B,3,1bp", "row 2.*no spread at 3Y"),
        (read_names, "name,5Y,60M / A,1bp,2bp", "may both be '5Y'"),
        (read_quotes, "tranche,spread / 3-6,10bp", "row 2, column 'tranche'.*it has no unit"),
        (read_quotes, "tranche,spread / 6-3%,10bp", "row 2.*end above its start"),
        (read_quotes, "tranche,spread / 3-6%,0.875", "row 2, column 'spread'.*with no unit"),
        (read_quotes, "tranche,spread / 3-6%,1bp / 3-6%,2bp", "row 3.*twice, here and in row 2"),
        (read_quotes, "tranche,spread,upfront / 0-3%,1bp,2%", "row 2.*both a spread and an"),
        (read_quotes, "tranche,spread,upfront / 0-3%,,", "row 2.*the value is missing"),
        (read_quotes, "attach,detach / 3,6", "row 2, column 'attach'.*with no unit"),
        (read_quotes, "tranche,maturity / 0-3%,41080", "row 2, column 'maturity'"),
        (read_curve, "tenor,rate / 1Y,5", "row 2, column 'rate'.*with no unit"),
        (read_curve, "tenor,rate / 1Y,5% / 12M,5%", "row 3.*the pillar appears twice"),
        (read_curve, "date,rate / 2008-01-01,5%", "needs the contract's valuation date"),
        (dated_curve, "date,rate / 01/02/2008,5%", "row 2, column 'date'.*day-first"),
        (dated_curve, "date,rate / 13/02/2008,5% / 02/14/2009,5%", "row 3.*it is month-first"),
        (dated_curve, "date,rate / 2006-01-01,5%", "row 2.*before the valuation date"),
        (read_exposures, "exposure,pd / 1,2.5", "row 2, column 'pd'.*with no unit"),
        (read_exposures, "exposure,pd / -1,1%", "row 2, column 'exposure'"),
        (read_exposures, "exposure,rating / 1,B", "ratings need a table"),
        (read_exposures, "exposure,pd,S1,S2 / 1,1%,0.7,0.6", "row 2.*add up to 1.3"),
        (read_sample, "loss / 1 / - / 2", "row 3, column 'loss': '-'"),
        (read_sample, "id,loss / a,$1 / b,€2", "row 3.*its currency is not that of row 2"),
        (read_points, "speed,note / 1,a", "row 2, column 'note'.*leave the column out"),
    ],
)
def test_refusals(table, read, text, message):
    with pytest.raises(gl.InputError, match=rf"table\.csv.*{message}"):
        read(table(text))
