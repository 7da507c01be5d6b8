import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import gpuloss as gl
from gpuloss.jobs import doctor, output, signals
from gpuloss.jobs.report import Report
from gpuloss.models import KINDS
from gpuloss_backends.kernels import KERNELS, uniformize
from support.backends import STRICT
from support.command import json_of, refusal_of, run
from support.market import FREE, MARKET, ROOT, START, TERMS, TRANCHES

JAPAN = (ROOT / "examples" / "itraxx-japan.toml").read_text()
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.toml"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(JAPAN)
    return tmp_path


def test_calibrate_matches_the_market_and_says_what_it_cannot_know():
    result = json_of("calibrate", "job.toml")
    found = [row[row["quoted"]] for row in result["tranches"]]
    np.testing.assert_allclose(found, MARKET, rtol=1e-8)
    assert (result["converged"], result["identified"]) == (True, False)
    assert list(result["parameters"]) == FREE
    table = run("calibrate", "job.toml").out
    assert "17.7500bp  17.7500bp  0.0000bp" in table
    assert "not identified" in " ".join(table.split())


def test_price_and_loss_give_the_librarys_numbers():
    rows = json_of("price", "job.toml", "--backend", "numpy", "--threads", 1)["tranches"]
    prices = gl.price(START, TRANCHES, **TERMS)
    assert [row["spread"] for row in rows] == prices.spread.tolist()
    assert [row["upfront"] for row in rows] == prices.upfront.tolist()
    assert [(row["attach"], row["detach"]) for row in rows] == [
        (t.attach, t.detach) for t in TRANCHES
    ]
    law, found = START.loss([5]), json_of("loss", "job.toml")
    assert found["probabilities"] == law.probabilities.tolist()
    assert found["expected_shortfall"] == law.expected_shortfall(found["levels"]).tolist()


@pytest.mark.parametrize("command", ["price", "loss", "risk", "calibrate"])
def test_a_report_on_the_start_of_a_fit_says_so(command, folder):
    assert ("with no fit" in run(command, "job.toml").out) == (command in ("price", "loss"))
    (folder / "job.toml").write_text(JAPAN.partition("[calibrate]")[0])
    assert "with no fit" not in run(command, "job.toml").out


def test_a_curve_and_the_index_in_a_job():
    result = json_of("price", ROOT / "examples" / "three-regimes.toml")
    curve = gl.DiscountCurve(times=[0.5, 2, 10], rates=[-0.002, 0.005, 0.02])
    prices = gl.price(gl.MarkovModulated._example(), gl.Index(running=0.01), maturity=5, rate=curve)
    assert result["index"][0]["upfront"] == pytest.approx(prices.upfront[0], abs=1e-13)


def test_a_job_refers_to_a_saved_model_and_may_override_it(folder):
    (folder / "fits").mkdir()
    fitted = json_of("calibrate", "job.toml", "--save", "fits/japan.json")
    contract = JAPAN[JAPAN.index("[contract]") :]
    (folder / "fits" / "again.toml").write_text('[model]\nfile = "japan.json"\n' + contract)
    assert json_of("price", "fits/again.toml")["tranches"] == fitted["tranches"]
    (folder / "job.toml").write_text('[model]\nfile = "fits/japan.json"\nnames = 9\n' + contract)
    assert json_of("price", "job.toml")["model"] == fitted["model"] | {"names": 9}
    assert "would replace" in refusal_of("price", "job.toml", "--csv", "fits/japan.json")
    assert json_of("calibrate", "fits/again.toml", "--save", "fits/japan.json")["converged"]


def test_a_fit_that_does_not_converge_is_shown_and_exits_with_1(folder):
    (folder / "job.toml").write_text(JAPAN + "max_iterations = 1\n")
    status, out, err = run("calibrate", "job.toml", "--json", "--save", "fit.json")
    assert not (folder / "fit.json").exists()
    assert (status, json.loads(out)["converged"]) == (1, False)
    assert err.startswith("warning: The fit did not converge")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("names = 80", "names = ", "not valid TOML: Invalid value (at line 8"),
        ("alpha =", "alpah =", "model: unknown key 'alpah'; did you mean 'alpha'?"),
        ("[contract]", "[contrct]", "did you mean 'contract'?"),
        ("running =", "runing =", "tranches[0]: unknown key 'runing'; did you mean 'running'?"),
        ('"ehrenfest"', '"erenfest"', "did you mean 'ehrenfest'?"),
        ("beta = 2", "", "'beta' is missing"),
        ("beta = 2", "beta = nan", "beta = nan is not allowed"),
        ("beta = 2", 'beta = "1 + 1"', "beta = '1 + 1' is not allowed"),
        ("beta = 2", "beta = [1, 2]", "one parameter set"),
        ('"1%"', "nan", "contract.rate = nan is not allowed"),
        ('"1%"', "1", 'write "1bp" or "1%"'),
        ('"1%"', '"1%"\ncurve = {times = [1], rates = [0]}', "either rate or curve"),
        ('"17.75bp"', "17.75", "tranches[1].spread = 17.75 is not allowed: with no unit"),
        ('"17.75bp"', '"17.75"', 'write "17.75bp"'),
        ('"17.75bp"', "0.875", 'write "0.875bp"'),
        ("beta = 2", "beta = 2\ninitial = [true, 0, 0, 0, 0, 0, 0]", "initial = ['true'"),
        ("[calibrate]", "[loss]\nquantiles = [99]\n[calibrate]", "loss.quantiles[0] = 99"),
        ('"17.75bp"', '"5Y"', "tranches[1].spread = '5Y'"),
        ('"17.75bp"', "true", "tranches[1].spread = True"),
        ('"5bp"', '"5bp"\nupfront = 0.1', "either a spread or an upfront"),
        ('detach = "6%"', 'detach = "3%"', "tranches[1]: attach = 0.03 is not allowed"),
        ('detach = "12%"', "detach = 12", "3% is 0.03"),
        ('detach = "12%"', "", "tranches[3].detach is missing"),
        ("maturity = 5", "", "maturity is missing"),
        ("maturity = 5", "maturity = 5\nfrequency = 2.5", "it must be a whole number"),
        ('"speed", ', '"sped", ', "did you mean 'speed'?"),
        ("[calibrate]\n", "#", "[calibrate] is missing"),
        ('kind = "ehrenfest"', 'file = "absent.json"', "cannot read absent.json"),
    ],
)
def test_a_fault_in_a_job_is_one_line(folder, old, new, message):
    assert old in JAPAN
    (folder / "job.toml").write_text(JAPAN.replace(old, new))
    line = refusal_of("calibrate", "job.toml", "--json")
    assert line.startswith("error: job.toml")
    assert message in line


def test_a_generator_whose_rows_do_not_sum_to_zero(folder):
    text = (ROOT / "examples" / "three-regimes.toml").read_text()
    (folder / "job.toml").write_text(text.replace("-0.9", "-0.8"))
    assert "the sum of row generator[1]" in refusal_of("price", "job.toml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("price absent.toml", "cannot read absent.toml"),
        ("price .", "cannot read"),
        ("price job.toml --backend tpu", "unknown backend"),
        ("price job.toml --backend cupy:99", "'cupy:99' is not usable"),
        ("price job.toml --plot a.xyz", "unknown plot format"),
        ("price job.toml --plot absent/a.png", "does not exist"),
        ("calibrate job.toml --save job.toml", "would replace the job"),
        ("calibrate job.toml --save " + "a" * 300, "cannot write"),
        ("example japan", "unknown example"),
        ("example joint-jump --out absent/", "does not exist"),
        ("pric job.toml", "No such command 'pric'"),
        ("price", "Missing argument 'JOB'. (see 'gpuloss price --help')"),
        ("price job.toml --jsn", "--json"),
        ("price job.toml --threads many", "--threads"),
        ("sweep job.toml", "--out"),
    ],
)
def test_a_fault_in_the_arguments_is_one_line(arguments, message):
    assert message in refusal_of(*arguments.split())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_as_other_systems_save_it(folder, encoding):
    text = "# café\n" + JAPAN.replace("17.75bp", "17.75\N{NO-BREAK SPACE}BP")
    (folder / "saved.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert json_of("price", "saved.toml") == json_of("price", "job.toml")


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_runs_as_its_first_line_says_and_plots(folder, name):
    assert name in run("example").out
    assert run("example", name).status == 0
    command = (folder / f"{name}.toml").read_text().splitlines()[0].partition(": gpuloss ")[2]
    status, _, err = run(*command.split(), "--plot", "plot.png")
    assert (status, [line for line in err.splitlines() if " points" not in line]) == (0, [])
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_an_edited_example_is_not_overwritten(folder):
    (folder / "itraxx-japan.toml").write_text("mine")
    assert "--force" in refusal_of("example", "itraxx-japan")
    assert (folder / "itraxx-japan.toml").read_text() == "mine"
    run("example", "itraxx-japan", "--force")
    assert (folder / "itraxx-japan.toml").read_text() == JAPAN


def test_help_is_whole_and_no_command_shows_it():
    status, shown, _ = run("--help")
    assert (status, "..." in shown.partition("Commands:")[2]) == (0, False)
    assert "Commands:" in "".join(run()[1:])


def test_a_name_that_the_output_cannot_spell_is_no_crash(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    output.run(lambda: Report({}, ["Société"]), output.Output(False, None, None, None, None), False)
    assert sys.stdout.buffer.getvalue().strip() == b"Soci?t?"


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(
    "where",
    [
        "try: stop()\n    except BaseException: raise ImportError",
        "type('Lost', (), {'__del__': stop})(); print('went on')",
    ],
)
def test_ctrl_c_stops_quietly_even_if_it_is_turned_into_an_error_or_lost(where):
    program = (
        "import runpy, signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "stop = lambda *_: signal.raise_signal(signal.SIGINT)\n"
        f"with runpy.run_path(sys.argv[1])['stopped_by_signals']():\n    {where}"
    )
    done = subprocess.run([sys.executable, "-c", program, signals.__file__], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"")


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "gpuloss", "--help"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in finished.stderr.splitlines()}
    assert "calibrate" in finished.stdout
    assert "typer" in loaded
    assert not loaded & {"numba", "matplotlib", "scipy", "cupy", "pydantic"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar_and_standard_output_stays_json(folder):
    (folder / "job.toml").write_text(JAPAN + "starts = 100\n")  # two chunks
    screen, terminal = os.openpty()
    command = [sys.executable, "-m", "gpuloss", "calibrate", "job.toml", "--json", "--threads=2"]
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=environment
    ) as child:
        os.close(terminal)
        while b"100%" not in shown:
            shown += os.read(screen, 4096)
        assert json.load(child.stdout)["converged"]
    os.close(screen)


def test_doctor_says_what_it_found_and_checks_the_kernels():
    report = json_of("doctor")
    assert report["backend"] == "numpy"
    assert report["gpu"].startswith(("none is usable", "cupy:0"))
    assert [check["ok"] for check in report["checks"]] == [True] * len(KERNELS)


def test_doctor_compares_a_device_with_numpy_and_reports_a_fault(monkeypatch):
    monkeypatch.setattr(doctor, "_ROWS", 4)
    with gl.use_backend(STRICT):
        checks = doctor.doctor_report().data["checks"]
        assert [check["ok"] for check in checks] == [True] * (len(KERNELS) + len(KINDS))
        assert all(check["seconds"] > 0 < check["reference_seconds"] for check in checks)
        monkeypatch.setattr(uniformize, "sample", None)
        report = doctor.doctor_report()
    assert not report.succeeded
    assert "FAILS: TypeError" in report.text()
