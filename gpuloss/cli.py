"""The command line. Commands import their work when they run, which keeps ``--help`` quick."""

import atexit
import gc
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from gpuloss._version import __version__
from gpuloss.files import check_writable
from gpuloss.jobs import examples, plots
from gpuloss.jobs.report import Report
from gpuloss_backends.chunking import report_progress
from gpuloss_backends.errors import AccuracyError, AccuracyWarning, InputError, located
from gpuloss_backends.selector import use_backend

if TYPE_CHECKING:
    from gpuloss.jobs.job import Job

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

JobPath = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML job file.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw to a .png, .svg or .pdf.")]
BackendName = Annotated[
    str | None, typer.Option("--backend", metavar="NAME", help="auto, numpy, cupy or cupy:N.")
]
Threads = Annotated[int | None, typer.Option(metavar="N", help="CPU threads; all by default.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gpuloss {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Credit-portfolio loss distributions, tranche pricing and calibration."""


@app.command()
def price(
    job: JobPath,
    as_json: Json = False,
    plot: Plot = None,
    backend: BackendName = None,
    threads: Threads = None,
) -> None:
    """Price the job's tranches."""
    from gpuloss.jobs.tranche_reports import price_report

    _run(_on_job(job, price_report), as_json, plot, backend, threads)


@app.command()
def loss(
    job: JobPath,
    as_json: Json = False,
    plot: Plot = None,
    backend: BackendName = None,
    threads: Threads = None,
) -> None:
    """Show the loss distribution and its risk figures."""
    from gpuloss.jobs.loss_report import loss_report

    _run(_on_job(job, loss_report), as_json, plot, backend, threads)


@app.command()
def calibrate(
    job: JobPath,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Save it, if fitted.")] = None,
    as_json: Json = False,
    plot: Plot = None,
    backend: BackendName = None,
    threads: Threads = None,
) -> None:
    """Fit the job's model to its market quotes."""
    from gpuloss.jobs.tranche_reports import calibration_report

    if save is not None:
        check_writable(save)
        if save.resolve() in (job.resolve(), plot and plot.resolve()):
            raise InputError(f"--save {save} would replace the job file or the plot")
    _run(_on_job(job, lambda job: calibration_report(job, save)), as_json, plot, backend, threads)


@app.command()
def doctor(as_json: Json = False, backend: BackendName = None, threads: Threads = None) -> None:
    """Show which backends work here and why, and check them."""
    from gpuloss.jobs.doctor import doctor_report

    _run(doctor_report, as_json, None, backend, threads)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="With none, list the examples.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="A file or folder.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write an example job to NAME.toml."""
    if name is not None:
        print(f"wrote {examples.write_example(name, out, force)}")
        return
    for known, path in examples.examples().items():
        print(f"{known}\n    {examples.summary(path)}")


def _on_job(path: Path, command: "Callable[[Job], Report]") -> Callable[[], Report]:
    from gpuloss.jobs.job import read_job

    def work() -> Report:
        job = read_job(path)
        with located(path):
            return command(job)

    return work


def _run(
    work: Callable[[], Report],
    as_json: bool,
    plot: Path | None,
    backend: str | None,
    threads: int | None,
) -> None:
    if plot is not None:
        plots.check_plot_path(plot)
    with warnings.catch_warnings(record=True) as caught, use_backend(backend, threads=threads):
        warnings.simplefilter("always", AccuracyWarning)
        with _progress_bar():
            report = work()
        notes = list(dict.fromkeys(str(warning.message) for warning in caught))
        print(report.json(warnings=notes) if as_json else report.text(), flush=True)
        for note in notes:
            print(f"warning: {note}", file=sys.stderr)
        if plot is not None and report.draw is not None:
            plots.save_plot(report.draw, plot)
    if not report.succeeded:
        raise typer.Exit(1)


@contextmanager
def _progress_bar() -> Iterator[None]:
    """Show a bar on a terminal. It pulses until a batch reports its size, as while compiling."""
    if not sys.stderr.isatty():
        yield
        return
    from rich import console, progress

    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    terminal = console.Console(stderr=True)
    with progress.Progress("working", *columns, console=terminal, transient=True) as bar:
        task = bar.add_task("", total=None)
        with report_progress(lambda done, rows: bar.update(task, completed=done, total=rows)):
            yield


def main() -> None:
    """Run the command line: bad input exits with 2, and a result that failed with 1."""
    # Collecting among numba's many lasting objects would take a quarter of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="gpuloss")
    except InputError as error:
        _fail(error, 2)
    except AccuracyError as error:
        _fail(error, 1)
    except MemoryError:
        _fail("out of memory; ask for fewer names, times or points", 1)


def _fail(reason: object, status: int) -> NoReturn:
    print("error:", *str(reason).splitlines(), file=sys.stderr)
    sys.exit(status)
