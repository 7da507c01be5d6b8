"""The command that recomputes the papers' tables."""

from gpuloss.jobs.papers import PAPERS, takada
from support.command import json_of, refusal_of, run

REPRODUCED = {
    "takada": {"Table 6.1": 7, "Table 6.2": 6, "Table 6.3, market": 4},
    "itoh": {"Table 1": 8, "Table 3, piecewise": 6, "Table 3, simulation": 6},
    "huang": {},
    "cecchetti": {},
    "miao": {"Table 2(a)": 105, "Table 2(b)": 105, "Table 3(a)": 105},
    "hull-white": {"n-th to default": 30},
}


def test_the_reproducible_tables_match_and_a_wrong_digit_fails(monkeypatch):
    report = json_of("papers")
    assert report["ok"]
    for name, expected in REPRODUCED.items():
        tables = report["papers"][name]["tables"]
        matches = {t["name"]: sum(f["ok"] is True for f in t["figures"]) for t in tables}
        assert {table: count for table, count in matches.items() if count} == expected

    monkeypatch.setattr(takada, "_TABLE_6_1", takada._TABLE_6_1.replace("0.08259", "0.08260"))
    status, out, _ = run("papers", "takada")
    assert status == 1
    assert "regime 0 0.08260 0.0825926 -0.0000074 DIFFERS" in " ".join(out.split())
    assert "Itoh" not in out

    assert "did you mean 'miao'" in refusal_of("papers", "maio")
    assert all(name in run("papers", "--help").out for name in PAPERS)
