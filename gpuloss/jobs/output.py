"""Running a command, and delivering its report to the terminal and to files."""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuloss.files import check_writable
from gpuloss.jobs import plots
from gpuloss.jobs.report import Report
from gpuloss.models.storage import save_model
from gpuloss_backends.chunking import report_progress
from gpuloss_backends.errors import InputError, located
from gpuloss_backends.selector import use_backend

if TYPE_CHECKING:
    from gpuloss.jobs.job import Job


class Output(NamedTuple):
    """The options that the commands share."""

    as_json: bool
    plot: Path | None
    csv: Path | None
    backend: str | None
    threads: int | None
    save: Path | None = None

    def check(self, inputs: Iterable[Path]) -> None:
        """Refuse files that cannot be written, or that would replace an input or each other."""
        taken = {os.path.realpath(path) for path in inputs}
        for option in "plot", "csv", "save":
            if (path := getattr(self, option)) is not None:
                (plots.check_plot_path if option == "plot" else check_writable)(path)
                if os.path.realpath(path) in taken:
                    raise InputError(f"--{option} {path} would replace the job, or a file of it")
                taken.add(os.path.realpath(path))


def run_job(path: Path, command: "Callable[[Job], Report]", output: Output) -> None:
    """Run a command on a job file, or on each of its dates."""
    from gpuloss.jobs.history_report import through_history
    from gpuloss.jobs.job import read_job

    def work() -> Report:
        job = read_job(path)
        with located(path):
            if output.save is not None and len(job.history) > 1:
                raise InputError("--save holds one model, and this job has several dates")
            report = through_history(job, command)
        # A fit may replace the saved model that it started from.
        start = job.tables.model.get("file")
        output.check(file for name, file in job.inputs.paths.items() if name != start)
        return report

    output.check([path])
    run(work, output)


def run(work: Callable[[], Report], output: Output, show_progress: bool = True) -> None:
    """Make a report on the chosen backend, print it with its warnings, and write its files."""
    output.check([])
    backend = use_backend(output.backend, threads=output.threads)
    with warnings.catch_warnings(record=True) as caught, backend:
        warnings.simplefilter("always", UserWarning)
        with _progress_bar() if show_progress and sys.stderr.isatty() else nullcontext():
            report = work()
        notes = list(dict.fromkeys(str(warning.message) for warning in caught))
        try:
            print(report.json(warnings=notes) if output.as_json else report.text(), flush=True)
            for note in notes:
                print(f"warning: {note}", file=sys.stderr)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"cannot print the report: {error.strerror}") from None
        finally:  # also when a pipe, such as to `head`, has closed
            _write_files(report, output)
    if not report.succeeded:
        sys.exit(1)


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


@contextmanager
def _progress_bar() -> Iterator[None]:
    """The bar pulses until a batch reports its size, as while compiling."""
    from rich import console, progress

    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    terminal = console.Console(stderr=True)
    with progress.Progress("working", *columns, console=terminal, transient=True) as bar:
        task = bar.add_task("", total=None)
        with report_progress(lambda done, rows: bar.update(task, completed=done, total=rows)):
            yield


@contextmanager
def stopped_by_signals(advice: str) -> Iterator[None]:
    """On Ctrl-C, SIGTERM or a hang-up, unwind the block and exit, with no wait for busy threads."""
    received = signal.SIGINT

    def stop(number: Any, frame: Any) -> None:
        nonlocal received
        received = number
        raise KeyboardInterrupt

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # One that is ignored, as under nohup, stays so.
    previous = {n: signal.signal(n, stop) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    try:
        yield
    except KeyboardInterrupt:
        with suppress(OSError, KeyboardInterrupt):
            print(f"stopped; {advice}", file=sys.stderr, flush=True)
        os._exit(128 + received)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
