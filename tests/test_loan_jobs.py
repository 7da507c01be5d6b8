"""``gpuloss loss`` for a loan book."""

import csv

import numpy as np
import pytest

import gpuloss as gl
from gpuloss.jobs import loan_report
from support.command import json_of, refusal_of, run

BOOK = "Name;Sector;Exposure;PD\n=1+1;b;1.000;2%\nUS$ \\x $;a;3.000;1,5%\nC;b;500;4%\n"
JOB = """[model]
kind = "credit-risk-plus"
variances = { b = 1.0, a = 0.5 }
lgd = "50%"
[exposures]
file = "book.csv"
decimal = ","
[loss]
quantiles = [0.999, 0.99]
"""
MODEL = gl.CreditRiskPlus(
    exposures=[1000, 3000, 500],
    default_probabilities=[0.02, 0.015, 0.04],
    lgd=0.5,
    sectors=[1, 0, 1],
    variances=[0.5, 1.0],
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "book.csv").write_text(BOOK)
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path


def test_the_report_has_the_librarys_numbers():
    found = json_of("loss", "job.toml", "--csv", "parts.csv", "--plot", "plot.png")
    parts = MODEL.contributions([0.999, 0.99]).expected_shortfall
    assert found["contributions"]["expected_shortfall"] == parts.tolist()
    assert found["sectors"]["names"] == ["a", "b"]
    by_sector = np.array(found["sectors"]["expected_shortfall"])
    np.testing.assert_allclose(by_sector[:, 0], parts[:, 1])
    np.testing.assert_allclose(by_sector.sum(axis=1), found["expected_shortfall"])
    with open("parts.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["name"] == "'=1+1"
    assert [float(row["ES 99%"]) for row in rows] == parts[1].tolist()


def test_a_large_book_lists_its_largest_obligors(monkeypatch):
    monkeypatch.setattr(loan_report, "_LISTED", 1)
    monkeypatch.setattr(loan_report, "_MOST_IN_JSON", 1)
    assert json_of("loss", "job.toml")["contributions"]["exposure"] == [3000]
    assert "2 more" in run("loss", "job.toml").out


@pytest.mark.parametrize(
    ("variances", "message"),
    [
        ("variances = [1.0, 0.5]", "a table such as"),
        ("variances = { a = 1.0 }", "no entry for the sector 'b'"),
        ("variances = { a = 1.0, b = 1.0, c = 1.0 }", "unknown sector in variances 'c'"),
        ("", "'variances' is missing"),
    ],
)
def test_variances_must_name_the_sectors(folder, variances, message):
    (folder / "job.toml").write_text(JOB.replace("variances = { b = 1.0, a = 0.5 }", variances))
    assert message in refusal_of("loss", "job.toml")
