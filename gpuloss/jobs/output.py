"""Running a command, and delivering its report to the terminal and to files."""

import os
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from gpuloss.files import check_writable, refusing
from gpuloss.jobs import plots, progress
from gpuloss.jobs.report import Report
from gpuloss.models.storage import save_model
from gpuloss_backends.errors import InputError, located
from gpuloss_backends.selector import use_backend

_UNFITTED = "This is [model] as written, with no fit: the command does not use [calibrate]."


class Output(NamedTuple):
    """The options that the commands share."""

    as_json: bool
    plot: Path | None
    csv: Path | None
    backend: str | None
    threads: int | None
    save: Path | None = None

    def check(self, inputs: Collection[Path], start: Path | None = None) -> None:
        """Refuse files that cannot be written, or that would replace an input or each other.

        A fit may replace the saved model that is its `start`.
        """
        taken = {os.path.realpath(path) for path in inputs if path != start}
        for option in "save", "plot", "csv":
            if (path := getattr(self, option)) is not None:
                (plots.check_plot_path if option == "plot" else check_writable)(path)
                if os.path.realpath(path) in taken:
                    raise InputError(f"--{option} {path} would replace the job, or a file of it")
            taken |= {os.path.realpath(own) for own in (path, start) if own is not None}


def run_job(
    paths: Sequence[Path], command: Callable[..., Report], output: Output, fits: bool = True
) -> None:
    """Run ``command(*jobs)`` on some job files, on each date of the first.

    A command that never `fits` says so if the job has ``[calibrate]``.
    """
    from gpuloss.jobs.history_report import through_history
    from gpuloss.jobs.job import read_job

    def work() -> Report:
        job, *others = jobs = [read_job(path) for path in paths]
        with located(job.path):
            if output.save is not None and len(job.history) > 1:
                raise InputError("--save holds one model, and this job has several dates")
            report = through_history(job, lambda dated: command(dated, *others))
        read = [path for each in jobs for path in each.inputs.paths.values()]
        output.check(read, start=job.inputs.paths.get(str(job.tables.model.get("file"))))
        return report if fits or job.tables.calibrate is None else report.extended({}, _UNFITTED)

    output.check(paths)
    run(work, output)


def run(work: Callable[[], Report], output: Output, show_progress: bool = True) -> None:
    """Make a report on the chosen backend, print it with its warnings, and write its files."""
    output.check([])
    backend = use_backend(output.backend, threads=output.threads)
    with warnings.catch_warnings(record=True) as caught, backend:
        warnings.simplefilter("always", UserWarning)
        with progress.of_batches() if show_progress else nullcontext():
            report = work()
        notes = list(dict.fromkeys(str(warning.message) for warning in caught))
        try:
            _print(report.json(warnings=notes) if output.as_json else report.text(), notes)
        finally:  # also when a pipe, such as to `head`, has closed
            _write_files(report, output)
    if not report.succeeded:
        sys.exit(1)


def _print(text: str, notes: list[str]) -> None:
    # A pipe on Windows has a code page, which lacks the letters of many names.
    encoding = sys.stdout.encoding or "utf-8"
    with refusing("cannot print the report"):
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
        for note in notes:
            print(f"warning: {note}", file=sys.stderr)


def _write_files(report: Report, output: Output) -> None:
    if output.save is not None and report.succeeded:
        save_model(report.model, output.save)
    if output.csv is not None:
        from gpuloss.jobs.tables import write_csv

        rows = report.rows()
        columns = list(dict.fromkeys(key for row in rows for key in row))
        write_csv(output.csv, columns, ([row.get(key) for key in columns] for row in rows))
    if output.plot is not None and report.draw is not None:
        plots.save_plot(report.draw, output.plot)
