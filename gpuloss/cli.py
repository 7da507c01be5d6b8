"""The command line. Commands import their work when they run, which keeps ``--help`` quick."""

import importlib
import sys
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from gpuloss._version import __version__
from gpuloss.jobs import examples
from gpuloss.jobs.output import Output, run, run_job
from gpuloss.jobs.signals import stopped_by_signals
from gpuloss_backends.errors import AccuracyError, InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# By release, typer raises click's class or its own copy of it, and exports neither.
_UsageError: Any = typer.BadParameter.__base__

JobPath = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML job file.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw to a .png, .svg or .pdf.")]
Csv = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the main table as CSV.")]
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


def _job_command(name: str, module: str, function: str, summary: str, fits: bool = False) -> None:
    """Add a command that turns a job into a report."""

    @app.command(name, help=summary)
    def command(
        job: JobPath,
        as_json: Json = False,
        plot: Plot = None,
        csv: Csv = None,
        backend: BackendName = None,
        threads: Threads = None,
    ) -> None:
        work = getattr(importlib.import_module(f"gpuloss.jobs.{module}"), function)
        run_job([job], work, Output(as_json, plot, csv, backend, threads), fits)


_job_command("price", "tranche_reports", "price_report", "Price the job's tranches.")
_job_command(
    "loss", "loss_report", "loss_report", "Show the loss distribution and its risk figures."
)
_job_command(
    "risk", "risk_report", "risk_report", "Show systemic risk, or sensitivities.", fits=True
)


@app.command()
def calibrate(
    job: JobPath,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the fitted model.")
    ] = None,
    as_json: Json = False,
    plot: Plot = None,
    csv: Csv = None,
    backend: BackendName = None,
    threads: Threads = None,
) -> None:
    """Fit the job's model to its market quotes."""
    from gpuloss.jobs.tranche_reports import calibration_report

    run_job([job], calibration_report, Output(as_json, plot, csv, backend, threads, save))


@app.command()
def compare(
    jobs: Annotated[list[Path], typer.Argument(metavar="JOB...", help="Jobs with equal quotes.")],
    as_json: Json = False,
    plot: Plot = None,
    csv: Csv = None,
    backend: BackendName = None,
    threads: Threads = None,
) -> None:
    """Fit several models to the same quotes, side by side."""
    from gpuloss.jobs.compare_report import compare_report

    run_job(jobs, compare_report, Output(as_json, plot, csv, backend, threads))


@app.command()
def sweep(
    job: JobPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to fill, or to resume.")],
    workers: Annotated[int | None, typer.Option(metavar="N", help="Start N Dask workers.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask cluster.")
    ] = None,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Do one share of N.")] = None,
    as_json: Json = False,
    plot: Plot = None,
    backend: BackendName = None,
    threads: Threads = None,
) -> None:
    """Price, calibrate or take risk figures at many points."""
    with stopped_by_signals(f"stopped; the same command resumes {out}"):
        from gpuloss.jobs.job import read_job
        from gpuloss.jobs.sweep_report import sweep_report

        if plot is not None and out.resolve() in plot.resolve().parents and plot.name[0] != "_":
            raise InputError(f"--plot {plot} would keep {out} from opening; put it outside")
        where = {"workers": workers, "scheduler": scheduler, "shard": shard}
        output = Output(as_json, plot, None, backend, threads)
        run(lambda: sweep_report(read_job(job), out, **where), output, show_progress=False)


@app.command()
def doctor(as_json: Json = False, backend: BackendName = None, threads: Threads = None) -> None:
    """Show which backends work here and why, and check them."""
    from gpuloss.jobs.doctor import doctor_report

    run(doctor_report, Output(as_json, None, None, backend, threads))


@app.command()
def papers(
    name: Annotated[str | None, typer.Argument(help="With none, all of them.")] = None,
    as_json: Json = False,
    backend: BackendName = None,
    threads: Threads = None,
) -> None:
    """Recompute the papers' tables, beside the printed values.

    The names are takada, itoh, huang, cecchetti, miao and hull-white.
    """
    from gpuloss.jobs.papers import papers_report

    run(lambda: papers_report(name), Output(as_json, None, None, backend, threads))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="With none, list the examples.")] = None,
    out: Annotated[str | None, typer.Option(metavar="PATH", help="A file or folder.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """List the example jobs, or write one with its tables."""
    if name is not None:
        print("wrote", *examples.write_example(name, out, force))
        return
    for known, path in examples.examples().items():
        print(f"{known}\n    {examples.summary(path)}")


def main() -> None:
    """Run the command line: bad input exits with 2, and a result that failed with 1."""
    try:
        # With no arguments, typer shows the help itself.
        sys.exit(app(prog_name="gpuloss", standalone_mode=not sys.argv[1:]) or 0)
    except _UsageError as error:
        command = error.ctx.command_path if error.ctx else "gpuloss"
        _fail(f"{error.format_message()} (see '{command} --help')", 2)
    except InputError as error:
        _fail(error, 2)
    except AccuracyError as error:
        _fail(error, 1)
    except MemoryError:
        _fail("out of memory; ask for fewer names, times or points", 1)


def _fail(reason: object, status: int) -> NoReturn:
    print("error:", *str(reason).splitlines(), file=sys.stderr)
    sys.exit(status)
