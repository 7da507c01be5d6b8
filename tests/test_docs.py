"""The manual's examples run, and its links lead somewhere."""

import re

import pytest

import gpuloss as gl
from support.command import run
from support.market import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), namespace)
    assert namespace["gl"] is gl


@pages_with("toml")
def test_job_examples_run(page, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / "job.toml").write_text(block)
        needs = {"price": "[[tranches]]", "calibrate": "[calibrate]", "loss": "[loss]"}
        commands = [command for command, table in needs.items() if table in block]
        if "[sweep]" in block:
            assert " 0 failed" in run("sweep", tmp_path / "job.toml", "--out", tmp_path / "o").out
        assert {run(command, tmp_path / "job.toml")[::2] for command in commands} == {(0, "")}


def test_links_lead_to_pages_and_headings():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            text = (page.parent / name if name else page).read_text("utf-8", "replace")
            headings = [h.lower().replace(" ", "-") for h in re.findall(r"(?m)^#+ (.*)", text)]
            assert anchor in ["", *headings], (page.name, name, anchor)


@pytest.mark.parametrize("name", sorted(set(gl.__all__) - {"__version__"}))
def test_public_names_have_docstrings(name):
    assert len(getattr(gl, name).__doc__) > 20
