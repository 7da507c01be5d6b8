"""A file as people save it gives the same values as a clean one, or a message with its place."""

import csv
import datetime
import io
import subprocess
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuloss as gl
from gpuloss import files
from gpuloss.jobs import units
from gpuloss.jobs.tables import Source, grid, read_names, read_sample, workbook, write_csv
from support.tables import parquet_source, text_source, workbook_source

NAMES = ("Société Générale", "Acme, Inc", "Total")
CLEAN = """name,5Y,recovery,notional
Société Générale,0.001775,0.4,1250000.5
"Acme, Inc",0.0125,0.35,2000
Total,0.0036,0.4,300
"""
GERMAN = """Name;5Y (bp);Recovery;Notional
Société Générale;17,75;40 %;1.250.000,50
Acme, Inc;125;35 %;2.000
Total;36;40 %;300
"""
TYPED = """Index constituents,,,
As of 20 March 2007,,,

 TICKER , 5 yr , Recovery Rate , Nominal ,Remarks
Société\xa0Générale , 17.75\xa0bp , 40% , "1,250,000.50" ,checked

"Acme, Inc",125BP,0.35,"$2,000"
,,,
Total,36 bps,40%,3e2
"""
MARCH_20 = datetime.date(2007, 3, 20)


def assert_clean(source):
    found = read_names(source)
    assert found.names == NAMES
    assert found.tenors.tolist() == [5]
    assert found.spreads.tolist() == [[0.001775], [0.0125], [0.0036]]
    assert found.recoveries.tolist() == [0.4, 0.35, 0.4]
    assert found.notionals.tolist() == [1250000.5, 2000, 300]


def refusal(source, read=read_names):
    with pytest.raises(gl.InputError) as caught:
        read(source)
    assert str(source.path) in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    assert_clean(text_source(tmp_path, CLEAN.replace("\n", line_end), encoding))


SPELLINGS = {
    "typed": TYPED,
    "semicolons": GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "bars": GERMAN.replace(";", "|"),
    "stated separator": "sep=;\n" + GERMAN,
    "spaces for thousands": GERMAN.replace(".", "\u202f"),
    "swiss": CLEAN.replace("1250000", "1'250'000"),
    "separator at each end": CLEAN.replace("\n", ",\n"),
    "row of units": GERMAN.replace(" (bp)", "").replace("Notional\n", "Notional\n;bp;;EUR\n"),
    "row of dashes": CLEAN.replace("notional\n", "notional\n,-,-,-\n"),
    "row of totals": CLEAN + "Grand total,,,1252300.5\n",
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(tmp_path, name):
    assert_clean(text_source(tmp_path, SPELLINGS[name]))


def test_mapped_columns_and_stated_units(tmp_path):
    text = GERMAN.replace("Name;5Y (bp);Recovery", "Schuldner;Prämie;Quote").replace(" %", "")
    columns = {"name": "schuldner", "5Y": "Prämie", "recovery": "Quote"}
    assert_clean(
        text_source(tmp_path, text, columns=columns, units={"spread": "bp", "recovery": "%"})
    )


ROWS = [
    ["Pool"],
    [],
    ["Name", "5Y", "Recovery", "Notional"],
    [NAMES[0], 17.75, 0.4, 1250000.5],
    [NAMES[1], "125 bp", 0.35, 2000],
    [],
    [NAMES[2], 36, "40%", 300],
]
FORMATS = {"B": '0.00 "bp"', "C": "0%"}


def test_a_workbook_shows_its_units_in_formats(tmp_path):
    assert_clean(workbook_source(tmp_path, {"Notes": [["see Pool"]], "Pool": ROWS}, FORMATS))


def test_one_of_two_like_sheets_must_be_chosen(tmp_path):
    source = workbook_source(tmp_path, {"Monday": ROWS[:4], "Tuesday": ROWS}, FORMATS)
    assert "'Monday', 'Tuesday' each hold" in refusal(source)
    assert_clean(source.replace(sheet="tuesday"))
    assert "unknown sheet 'Friday'" in refusal(source.replace(sheet="Friday"))


def test_a_formula_with_no_saved_result_is_not_an_empty_cell(tmp_path):
    source = workbook_source(tmp_path, {"Losses": [["loss"], [1], ["=A2*2"]]})
    assert "row 3, column 'loss': '=A2*2'" in refusal(source, read_sample)


def test_parquet(tmp_path):
    columns = {
        "name": pa.array(NAMES).dictionary_encode(),
        "5Y": [17.75, 125, 36],
        "recovery": pa.array([0.4, 0.35, 0.4], pa.float32()),
        "notional": [1250000.5, 2000, 300],
        "history": [[1], [2], [3]],
    }
    assert_clean(parquet_source(tmp_path, columns, units={"spread": "bp"}))
    columns["recovery"] = [0.4, None, 0.4]
    message = refusal(parquet_source(tmp_path, columns, units={"spread": "bp"}))
    assert "row 2, column 'recovery': the value is missing" in message


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.35", "500", "row 3, column 'recovery': '500' is not allowed: it must be a number in"),
        ("0.35", "35", "row 3, column 'recovery': '35' is not allowed: with no unit"),
        ("0.35", "-0.1", "row 3, column 'recovery': '-0.1'"),
        ("0.35", "", "row 3, column 'recovery': the value is missing"),
        ("0.35", "NaN", "row 3, column 'recovery': 'NaN'"),
        ("0.35", "#DIV/0!", "row 3, column 'recovery': '#DIV/0!'"),
        ("0.35", '"0,35"', "row 3, column 'recovery': '0,35' is not allowed: it is written with"),
        ("0.0125", "125", "row 3, column '5Y': '125' is not allowed: with no unit"),
        ("0.0125", "125bp", "row 2, column '5Y': '0.001775' is not allowed: it has no unit"),
        ("2000", "2,000", "row 3, column 5: the header has only 4 columns"),
        ("2000", "(2000)", "row 3, column 'notional': '(2000)'"),
        ("2000", "20%", "row 3, column 'notional': '20%' is not allowed: it must be an amount"),
        ("2000", "1e999", "row 3, column 'notional': '1e999'"),
        (",300\n", "\n", "row 4, column 'notional': the value is missing"),
        ("Total", "SOCIÉTÉ  GÉNÉRALE.", "row 4, column 'name': 'SOCIÉTÉ  GÉNÉRALE.' is not"),
        ("Total", "Subtotal", "row 4, column 'name': 'Subtotal' looks like a row of totals"),
        ("Total", "#N/A", "row 4, column 'name': '#N/A'"),
        ('Inc"', "Inc", "row 3: a quotation mark opens a cell"),
        ("name,", "who,", "row 1: there is no column 'name' among the headers 'who'"),
        ("notional", "Recovery", "row 1: columns 3 and 4"),
        ("recovery", "recovery (%)", "the whole column looks like fractions"),
        ("recovery", "hazard", "both give the risk of default"),
        ("name,", "1,2,3,4\nname,", "row 1: there are numbers above the header"),
    ],
)
def test_faults_are_refused_with_their_place(tmp_path, old, new, message):
    assert message in refusal(text_source(tmp_path, CLEAN.replace(old, new)))


def test_a_mark_that_may_be_either_is_never_guessed(tmp_path):
    source = text_source(tmp_path, "id;loss\na;1,234\nb;17\n")
    assert "row 2, column 'loss': '1,234' is not allowed: its mark" in refusal(source, read_sample)
    assert read_sample(source.replace(decimal=",")).tolist() == [1.234, 17]
    assert read_sample(source.replace(decimal=".")).tolist() == [1234, 17]


def test_an_amount_that_may_be_in_thousands_gives_a_warning(tmp_path):
    source = text_source(tmp_path, "name;hazard;notional\na;0.6%;830.000\nb;1%;490.000\n")
    with pytest.warns(gl.AccuracyWarning, match="row 2, column 'notional': '830.000' is read"):
        read_names(source)
    read_names(source.replace(decimal="."))


def test_units_that_contradict_the_header_or_name_no_column(tmp_path):
    source = text_source(tmp_path, GERMAN, units={"spread": "%"})
    assert "the header says bp, and units says %" in refusal(source)
    assert "did you mean 'spread'" in refusal(source.replace(units={"sprad": "bp"}))


def test_a_misspelt_optional_column_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="'recovry' is not read"):
        found = read_names(text_source(tmp_path, CLEAN.replace("recovery", "recovry")))
    assert found.recoveries is None


@pytest.mark.parametrize(("name", "encoding"), [("Газпром", "cp1251"), ("トヨタ", "cp932")])
def test_another_code_page_is_pointed_out(tmp_path, name, encoding):
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        read_names(text_source(tmp_path, f"name,hazard\n{name},0.01\n", encoding))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"name,hazard\n", "no rows"),
        (b"PK\x03\x04broken", "damaged"),
        (b"PAR1\0broken", "cannot be read as a Parquet"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
        (b"\x89PNG\r\n\0\0", "not text"),
    ],
)
def test_files_that_are_no_table(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    assert message in refusal(Source(tmp_path / "file"))
    assert "cannot read" in refusal(Source(tmp_path))


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_size_limits_hold_for_every_format(tmp_path, monkeypatch, limit):
    rows = [["loss", "a", "b", "c"], *[[1, 2, 3, 4]] * 6]
    sources = [
        text_source(tmp_path, "\n".join(",".join(map(str, row)) for row in rows)),
        workbook_source(tmp_path, {"Losses": rows}),
        parquet_source(tmp_path, {name: [1] * 6 for name in rows[0]}),
    ]
    monkeypatch.setattr(grid, limit, 3)
    for source in sources:
        assert "than the limit of 3" in refusal(source, read_sample)


def test_large_files_are_refused_unread(tmp_path, monkeypatch):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(files.MAX_TEXT_BYTES + 1)
    assert "limit of 256 MiB" in refusal(Source(tmp_path / "large.csv"))
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(2**21))
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 2**20)
    assert "unpacks to more than the limit" in refusal(Source(tmp_path / "packed.xlsx"))


@given(
    st.lists(st.integers(1, 10**13), min_size=1, max_size=4),
    st.sampled_from([".,", ",.", ", ", ".'"]),
    st.sampled_from([",", ";", "\t"]),
)
def test_any_amounts_survive_any_convention(tmp_path_factory, cents, marks, separator):
    local, text = str.maketrans(".,", marks), io.StringIO()
    rows = [["x", f"{amount / 100:,.2f}".translate(local)] for amount in cents]
    csv.writer(text, delimiter=separator).writerows([["id", "loss"], *rows])
    source = text_source(tmp_path_factory.getbasetemp(), text.getvalue())
    assert read_sample(source).tolist() == [amount / 100 for amount in cents]


@given(st.integers(0, len(TYPED)), st.integers(0, 9), st.text('",;\t\n-.%e(1 \0é', max_size=4))
def test_damage_gives_values_or_a_message(tmp_path_factory, start, length, inserted):
    text = TYPED[:start] + inserted + TYPED[start + length :]
    try:
        found = read_names(text_source(tmp_path_factory.getbasetemp(), text))
    except (gl.InputError, UserWarning) as error:
        found = str(error)
    assert "table.csv" in found if isinstance(found, str) else np.isfinite(found.spreads).all()


@pytest.mark.parametrize(
    "text",
    [
        *("2007-03-20", "2007/3/20", "20070320", "2007-03-20T00:00:00Z", "20/03/2007"),
        *("3/20/2007 12:00 AM", "20.03.2007", "20-Mar-07", "20MAR2007", "20th March 2007"),
        *("March 20, 2007", "Tue, 20 Mar 2007", MARCH_20, datetime.datetime(2007, 3, 20, 9)),
    ],
)
def test_dates(text):
    assert units.date(text) == MARCH_20


def test_dates_that_are_ambiguous_or_impossible():
    for text in "01/02/2007", "20/03/07":
        with pytest.raises(units.AmbiguousDateError):
            units.date(text)
    assert units.date("01/02/2007", "day-first") == datetime.date(2007, 2, 1)
    assert units.date("01/02/2007", "month-first") == datetime.date(2007, 1, 2)
    for text in "2007-02-30", "39161", "soon", "20 Foo 2007":
        with pytest.raises(ValueError, match="it must be a date"):
            units.date(text)


def test_written_text_cannot_become_a_formula(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "a;=1", "Nestlé", "3-6%", "-5"]
    write_csv(tmp_path / "out.csv", ["=name", "value"], [(t, np.float64(-0.1)) for t in texts])
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        names, values = zip(*csv.reader(file), strict=True)
    escaped = "'=name", "'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "' =1", "'\t'=1", "a;'=1"
    assert names == (*escaped, *texts[-3:])
    assert set(values[1:]) == {"-0.1"}


def test_the_libraries_of_formats_load_only_when_a_table_is_opened():
    code = "import sys, gpuloss.jobs.tables; print({'pyarrow', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
