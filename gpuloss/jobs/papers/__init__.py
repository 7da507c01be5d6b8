"""The command ``papers``: published tables, recomputed through the public interface."""

from collections.abc import Callable

from gpuloss.display import Table
from gpuloss.domains import Choice
from gpuloss.jobs.papers import cecchetti, huang, hull_white, itoh, miao, takada
from gpuloss.jobs.report import Report

PAPERS: dict[str, Callable[[], Report]] = {
    "takada": takada.report,
    "itoh": itoh.report,
    "huang": huang.report,
    "cecchetti": cecchetti.report,
    "miao": miao.report,
    "hull-white": hull_white.report,
}


def papers_report(name: str | None = None) -> Report:
    """Recompute the tables of one paper, or of all, and end with a line for each table."""
    names = list(PAPERS) if name is None else [Choice(tuple(PAPERS)).check("paper", name)]
    reports = {key: PAPERS[key]() for key in names}
    summary = [
        [key, table["name"], table["result"]]
        for key, report in reports.items()
        for table in report.data["tables"]
    ]
    succeeded = all(report.succeeded for report in reports.values())
    return Report(
        {"ok": succeeded, "papers": {key: report.data for key, report in reports.items()}},
        [
            *(section for report in reports.values() for section in report.sections),
            Table("Summary", ["paper", "table", "result"], summary, labels=3),
        ],
        succeeded=succeeded,
    )
