"""Sweeps in one process: their points, their rows, and their folders."""

import datetime
import errno
import json
import shutil
import threading
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import gpuloss as gl
from gpuloss.jobs.sweep import folder as folders
from gpuloss.jobs.sweep.keys import Keys
from gpuloss.jobs.sweep.plan import Plan
from gpuloss.jobs.sweep.points import Points
from gpuloss.models import MODELS
from gpuloss.values import named_parameters
from support.market import FREE, MARKET, QUOTES, ROOT, START, TERMS, TRANCHES, quotes_of

SMALL = START.replace(names=20)
GRID = {"speed": {"start": 0.05, "stop": 0.2, "count": 10}, "beta": [1.5, 2.0]}


def run(out, model=SMALL, tranches=TRANCHES, **keywords):
    keywords = (TERMS if tranches or "history" in keywords else {}) | keywords
    return gl.sweep(model, tranches, out=out, progress=False, **keywords)


def rows(out, *arguments, **keywords):
    return pd.read_parquet(run(out, *arguments, **keywords).folder)


def snapshot(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def test_a_grid_gives_the_prices_of_its_batch(backend, tmp_path):
    found = rows(tmp_path, tranches=QUOTES, grid=GRID, part_size=7)
    speed, beta = np.meshgrid(np.linspace(0.05, 0.2, 10), [1.5, 2.0], indexing="ij")
    prices = gl.price(SMALL.replace(speed=speed, beta=beta), TRANCHES, **TERMS)
    assert list(found.point) == list(np.repeat(np.arange(20), 4))
    assert list(found.speed[::4]) == list(speed.ravel())
    assert list(found.detach[:4]) == [tranche.detach for tranche in TRANCHES]
    assert set(found.status) == {"ok"}
    for field in "spread", "upfront", "annuity":
        np.testing.assert_allclose(
            found[field], gl.to_numpy(getattr(prices, field)).ravel(), atol=1e-9
        )
    model = np.where(found.attach == 0, found.upfront, found.spread).reshape(20, 4)
    np.testing.assert_allclose(found.cost[::4], ((model / MARKET - 1) ** 2).sum(axis=1))


def test_the_summary_has_the_best_points_and_the_failures(tmp_path):
    sweep = run(
        tmp_path, tranches=QUOTES, grid={"alpha": np.linspace(-2e-4, 9e-4, 12)}, part_size=5
    )
    found = sweep.read().to_pandas().drop_duplicates("point")
    assert [best["point"] for best in sweep.best] == list(found.nsmallest(5, "cost").point)
    assert (sweep.points, sweep.failed, sweep.complete) == (12, 2, True)
    assert sweep.failures == [{"count": 2, "point": 0, "status": found.status.iloc[0]}]
    assert "alpha = -0.0002 is not allowed" in str(sweep)


def test_every_kind_of_key_reaches_its_place(tmp_path):
    model = gl.MarkovModulated._example()
    table = {
        "names": [10, 12, 10],
        "generator[0, 1]": [0.3, 0.0, 2.0],
        "intensities": [0.01, 0.02, 0.03],
        "rate": [0.0, -0.01, 0.05],
        "maturity": [1, 2.5, 1],
        "convention": ["average", "mid-period", "average"],
        "tranches[0].detach": [0.1, 0.2, 0.1],
    }
    found = rows(tmp_path, model, [gl.Tranche(0, 0.05)], table=pd.DataFrame(table))
    for row, (names, move, rate, interest, years, convention, detach) in enumerate(
        zip(*table.values(), strict=True)
    ):
        generator = model.generator.copy()
        generator[0, :2] += np.array([-1, 1]) * (move - generator[0, 1])
        own = model.replace(names=names, generator=generator, intensities=[rate] * 3)
        terms = {"rate": interest, "maturity": years, "convention": convention}
        assert found.spread[row] == pytest.approx(
            gl.price(own, gl.Tranche(0, detach), **terms).spread[0]
        )
    assert list(found.detach) == table["tranches[0].detach"]


def test_whole_vectors_and_laws_can_be_swept(tmp_path):
    model = gl.RecoveryProcess(debt=10, intensity=5, payment=gl.Exponential(mean=2))
    laws = [gl.Exponential(mean=1), gl.Gamma(shape=2, scale=1)]
    grid = {"payment": laws, "rate": [0.0, 0.1]}
    found = rows(tmp_path, model, None, task="risk", times=1, quantiles=0.3, grid=grid)
    each = [model.replace(payment=law, rate=rate) for law in laws for rate in grid["rate"]]
    np.testing.assert_allclose(found["mean"], [m.recovery_rate(1).mean() for m in each], atol=1e-6)


@pytest.mark.parametrize("kind", MODELS)
def test_every_model_is_priced_calibrated_and_measured(kind, tmp_path):
    model = MODELS[kind]._example()
    scaled = MODELS[kind]._example(np.array([0.9, 1.1]))
    pairs = zip(named_parameters(model), named_parameters(scaled), strict=True)
    key, value = next((k, a) for (k, _, a), (_, _, b) in pairs if np.ndim(b) > np.ndim(a))
    key += str([0] * np.ndim(value)) if np.size(value) > 1 else ""
    value = np.ravel(value)[0]
    tranche, terms = gl.Tranche(0, 0.03), {"maturity": 1, "convention": "average"}
    grid = {key: [value, 0.97 * value]}
    priced = rows(tmp_path / "price", model, [tranche], grid=grid, **terms)
    assert priced.spread[0] == pytest.approx(gl.price(model, tranche, **TERMS | terms).spread[0])
    quote = {"tranches[0].spread": priced.spread}
    quoted = [gl.Quote(tranche, spread=0.01)]
    fitted = rows(tmp_path / "fit", model, quoted, task="calibrate", free=key, table=quote, **terms)
    np.testing.assert_allclose(fitted[f"fitted.{key}"], grid[key], rtol=1e-4)
    risk = rows(tmp_path / "risk", model, None, task="risk", times=[1, 2], grid=grid)
    law = model.loss([1, 2])
    np.testing.assert_allclose(risk["mean"][:6:3], law.mean(), rtol=1e-6)
    shortfall = law.expected_shortfall([0.95, 0.99, 0.999]).ravel()
    np.testing.assert_allclose(risk.expected_shortfall[:6], shortfall, rtol=1e-5)


def test_a_history_is_fitted_date_by_date_in_one_batch(tmp_path):
    scales = {"2007-03-02": 1.2, datetime.date(2007, 3, 1): 1.0, "2007-03-05": 0.9}
    history = {date: quotes_of(scale * np.array(MARKET)) for date, scale in scales.items()}
    history["2007-03-06"] = {"tranches": QUOTES[1:], "maturity": 3, "rate": 0.02}
    with mock.patch("gpuloss.jobs.sweep.tasks.calibrate", wraps=gl.calibrate) as calibrate:
        found = rows(tmp_path, START, None, task="calibrate", free=FREE, history=history)
    assert calibrate.call_count == 2 + 2  # a check and a batch for each kind of contract
    assert [date.day for date in found.date] == [1] * 4 + [2] * 4 + [5] * 4 + [6] * 3
    assert list(found.maturity) == [5] * 12 + [3] * 3
    np.testing.assert_allclose(found.spread[1:12:4], np.array([1, 1.2, 0.9]) * MARKET[1], rtol=1e-7)
    fitted = START.replace(**{name: found[f"fitted.{name}"][4] for name in FREE})
    np.testing.assert_allclose(gl.price(fitted, TRANCHES, **TERMS).spread, found.spread[4:8])


def test_each_failure_has_its_reason_and_the_others_go_on(tmp_path):
    table = {"alpha": [2e-4, np.nan, 1e3, -1, 3e-4], "convention": [*["period-end"] * 4, "end"]}
    found = rows(tmp_path, table=table).drop_duplicates("point")
    reasons = ["ok", "alpha = nan", "wiped out", "alpha = -1", "unknown convention"]
    assert all(reason in status for reason, status in zip(reasons, found.status, strict=True))
    assert list(found.upfront.notna()) == [True, False, True, False, False]


def test_a_fit_that_does_not_converge_says_so(tmp_path):
    found = rows(
        tmp_path, START, QUOTES, task="calibrate", free=FREE, max_iterations=2, grid={"beta": [1.0]}
    )
    assert "did not converge within max_iterations" in found.status[0]
    assert not found.converged[0]


def test_a_bad_date_keeps_its_rows_and_the_others_go_on(tmp_path):
    history = {
        "2007-03-01": [],
        "2007-03-02": QUOTES,
        "2007-03-05": {"tranches": QUOTES, "maturity": -1},
        "2007-03-06": QUOTES[:1],
    }
    sweep = run(tmp_path, tranches=None, history=history, grid={"tranches[1].spread": [0.002]})
    found = sweep.read().to_pandas().drop_duplicates("point")
    reasons = ["number of tranches = 0", "ok", "maturity = -1", "there are 1 instruments"]
    assert all(reason in status for reason, status in zip(reasons, found.status, strict=True))
    assert list(found.spread.notna()) == [False, True, False, False]
    assert "2007-03-05: maturity = -1" in str(sweep)


def test_invalid_numbers_are_found_without_a_search(tmp_path):
    grid = {"beta": np.linspace(1, 2, 50), "alpha": [-2, 1e-4, -1]}
    with mock.patch.object(Keys, "apply", autospec=True, side_effect=Keys.apply) as apply:
        found = rows(tmp_path, grid=grid, part_size=150)
    assert apply.call_count == 2  # a check and a run
    assert [status[:12] for status in found.status[::4]] == 50 * [
        "alpha = -2.0",
        "ok",
        "alpha = -1.0",
    ]


def test_a_finished_folder_may_be_read_only(tmp_path):
    run(tmp_path, grid=GRID)
    with mock.patch("os.open", side_effect=OSError(errno.EROFS, "Read-only file system")):
        assert run(tmp_path, grid=GRID).points == 20
        next(tmp_path.glob("part-*")).unlink()
        with pytest.raises(gl.InputError, match="Read-only"):
            run(tmp_path, grid=GRID)


def test_a_log_that_cannot_be_written_stops_nothing(tmp_path):
    log = mock.Mock(**{"isatty.return_value": False, "write.side_effect": BrokenPipeError})
    with mock.patch("sys.stderr", log):
        assert gl.sweep(SMALL, TRANCHES, out=tmp_path, grid=GRID, **TERMS).complete
    assert log.write.called


def test_a_warning_is_traced_to_its_point(tmp_path):
    real = gl.price

    def price(model, *arguments, **keywords):
        if np.any(model.beta == 1.7):
            gl.distribution.warn("too rough")
        if np.any(model.beta == 1.2):
            raise ZeroDivisionError("by zero")
        return real(model, *arguments, **keywords)

    with mock.patch("gpuloss.jobs.sweep.tasks.price", price):
        found = rows(tmp_path, grid={"beta": [1.0, 1.2, 1.5, 1.7, 2.0]})
    assert list(found.status[::4]) == ["ok", "ZeroDivisionError: by zero", "ok", "too rough", "ok"]


def test_sobol_points_are_scipys_with_a_digital_shift():
    points = Points(1, None, {"a": (0, 1), "b": (0, 1), "c": (0, 1)}, 1000, 5, None)
    digits = (np.stack(list(points.at(np.arange(1000))[1].values()), axis=1) * 2**30).astype(int)
    plain = (qmc.Sobol(3, scramble=False).random(1024)[:1000] * 2**30).astype(int)
    assert np.array_equal(digits ^ digits[0], plain)
    other = Points(1, None, {"a": (0, 1), "b": (0, 1), "c": (0, 1)}, 1000, 6, None)
    assert other.at(np.arange(1))[1]["a"] != points.at(np.arange(1))[1]["a"]


@given(st.floats(1e-6, 1e3), st.floats(1e-6, 1e3), st.integers(1, 50), st.booleans())
def test_an_axis_is_numpys(start, stop, count, is_log):
    axis = {"start": start, "stop": stop, "count": count, "scale": "log" if is_log else "linear"}
    found = Points(1, None, None, None, 0, {"x": axis}).at(np.arange(count))[1]["x"]
    expected = (np.geomspace if is_log else np.linspace)(start, stop, count)
    np.testing.assert_allclose(found, expected, rtol=1e-13 * is_log)


def test_ten_billion_points_are_never_made_at_once():
    axis = {"start": 0, "stop": 1, "count": 10**5}
    points = Points(1, None, None, None, 0, {"a": axis, "b": axis})
    assert [column[0] for column in points.at(np.array([10**10 - 1]))[1].values()] == [1, 1]


@pytest.fixture
def whole(tmp_path):
    return rows(tmp_path / "whole", grid=GRID, part_size=3)


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_stopped_run_resumes_with_only_what_is_missing(tmp_path, whole, fault):
    out = tmp_path / "out"
    with (
        mock.patch("os.fsync", side_effect=[None] * 4 + [fault]),
        pytest.raises((KeyboardInterrupt, gl.InputError)),
    ):
        run(out, grid=GRID, part_size=3)
    assert len(pd.read_parquet(out)) == 3 * 3 * 4
    (out / ".gpuloss-left.tmp").write_text("half a part")
    with gl.use_backend(threads=3):
        assert run(out, grid=GRID).computed == 20 - 9
    pd.testing.assert_frame_equal(pd.read_parquet(out), whole, check_exact=True)
    assert not list(out.glob("*.tmp"))
    assert run(out, grid=GRID).computed == 0


def test_damaged_and_foreign_parts_are_redone(tmp_path, whole):
    run(tmp_path / "other", grid=GRID, part_size=3, rate=0.02)
    parts = sorted((tmp_path / "whole").glob("part-*"))
    content = bytearray(parts[0].read_bytes())
    content[200] ^= 1
    parts[0].write_bytes(content)
    parts[1].write_bytes(parts[1].read_bytes()[:100])
    parts[2].unlink()
    shutil.copy(next((tmp_path / "other").glob("part-000002-*")), tmp_path / "whole")
    with pytest.warns(UserWarning, match="damaged"):
        assert run(tmp_path / "whole", grid=GRID).computed == 9
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "whole"), whole, check_exact=True)


@pytest.mark.parametrize("numbers", [(0, 1, 2), (3, 2, 1)])
def test_shards_add_up_to_the_whole(tmp_path, whole, numbers):
    sweeps = [run(tmp_path / "out", grid=GRID, part_size=3, shard=f"{i}/3") for i in numbers]
    assert [sweep.complete for sweep in sweeps] == [False, False, True]
    assert sum(sweep.computed for sweep in sweeps) == 20
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), whole, check_exact=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": 0.02}, "job.curve.rate differs"),
        ({"model": SMALL.replace(gamma=1e-3)}, "job.model.gamma differs"),
        ({"tranches": TRANCHES[1:]}, "another job"),
        ({"grid": dict(reversed(GRID.items()))}, "job.grid differs"),
    ],
)
def test_another_job_is_refused_untouched(tmp_path, whole, change, message):
    before = snapshot(tmp_path / "whole")
    with pytest.raises(gl.InputError, match=message):
        run(tmp_path / "whole", **{"grid": GRID} | change)
    assert snapshot(tmp_path / "whole") == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "mine", "holds notes.txt and no _manifest.json"),
        ("_manifest.json", "{", "not valid JSON"),
        ("_manifest.json", '{"format": "gpuloss-sweep", "version": 99}', "upgrade gpuloss"),
        ("_manifest.json", '{"format": "gpuloss-sweep", "version": 1}', "damaged"),
    ],
)
def test_a_foreign_folder_is_refused_untouched(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(gl.InputError, match=message):
        run(tmp_path, grid=GRID)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_folder_in_use_is_refused_except_to_other_shards(tmp_path):
    entered, released, compute = threading.Event(), threading.Event(), Plan.compute

    def slow(plan, part):
        if part == 0:
            entered.set()
            released.wait(60)
        return compute(plan, part)

    keywords = {"grid": GRID, "part_size": 10}
    first = threading.Thread(target=run, args=[tmp_path], kwargs=keywords | {"shard": (0, 2)})
    with mock.patch.object(Plan, "compute", slow):
        first.start()
        try:
            assert entered.wait(60)
            before = snapshot(tmp_path)
            for shard in None, "0/2", "1/3":
                with pytest.raises(gl.InputError, match=r"another run \(shard 0/2\) is writing"):
                    run(tmp_path, shard=shard, **keywords)
            assert snapshot(tmp_path) == before
            assert run(tmp_path, shard="1/2", **keywords).computed == 10
        finally:
            released.set()
            first.join()
    assert run(tmp_path, **keywords).computed == 0


def test_a_folder_of_format_1_opens_and_resumes(tmp_path):
    out = shutil.copytree(ROOT / "tests" / "data" / "sweep-v1", tmp_path / "out")
    stored = pd.read_parquet(out)
    version = json.loads((out / "_manifest.json").read_text())["gpuloss"]
    with mock.patch.object(folders, "__version__", version):
        assert run(out, grid={"beta": [1.5, 2.0]}).computed == 1
    found = pd.read_parquet(out)
    pd.testing.assert_frame_equal(found[:4], stored)
    assert len(found) == 8
    with mock.patch.object(folders, "__version__", "99"), pytest.warns(UserWarning, match="begun"):
        assert run(out, grid={"beta": [1.5, 2.0]}).complete


def test_a_function_is_part_of_the_job(tmp_path):
    def sweep(level):
        model = gl.RecoveryProcess(
            debt=5, intensity=lambda t: level + t, payment=gl.Exponential(mean=2)
        )
        return run(tmp_path, model, None, task="risk", times=1, grid={"debt": [5]})

    assert [sweep(2).computed, sweep(2).computed] == [1, 0]
    with pytest.raises(gl.InputError, match="another job"):
        sweep(3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"grid": None}, "nothing to sweep"),
        ({"grid": {"sped": [1]}}, "did you mean 'speed'"),
        ({"grid": {"speed": []}}, "not empty"),
        ({"grid": {"speed": 0.1}}, "a list of values"),
        ({"grid": {"speed": {"start": 0, "stop": 1}}}, "'count' is missing"),
        ({"grid": {"speed": {"start": 0, "stop": 1, "count": 3, "scale": "log"}}}, "above 0"),
        ({"grid": {"tranches[9].detach": [0.1]}}, "4 instruments"),
        ({"grid": {"tranches[1].spread": [0.1]}}, "unknown key of tranches"),
        ({"grid": dict.fromkeys(FREE, range(101))}, "at most 10,000,000,000"),
        ({"table": {"speed": [1]}}, "speed is swept twice"),
        ({"table": {"alpha": [1], "gamma": [1, 2]}}, "all the same"),
        ({"sobol": {"alpha": (0, 1)}}, "needs both"),
        ({"task": "fit"}, "unknown task"),
        ({"task": "calibrate"}, "free is missing"),
        ({"task": "calibrate", "free": "alpha"}, "no quotes"),
        ({"task": "calibrate", "free": "alpha", "tranches": QUOTES, "starts": 0}, "starts = 0"),
        ({"maturty": 5}, "did you mean 'maturity'"),
        ({"convention": "end"}, "unknown convention"),
        ({"model": SMALL.replace(alpha=[1e-4, 2e-4])}, "one parameter set"),
        ({"shard": "3/2"}, "shard = '3/2'"),
        ({"grid": {"maturity": [1]}, "tranches": [gl.Index(maturity=3)]}, "has its own"),
        ({"history": {"2007-03-01": []}}, "2007-03-01: the number of tranches"),
        ({"history": {"2007-03-01": QUOTES, "2007-03-02": {"rat": 0}}}, "did you mean 'rate'"),
        ({"workers": 0}, "workers = 0"),
        ({"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"history": {"March": QUOTES}}, "a date"),
    ],
)
def test_a_fault_of_the_whole_job_is_refused_before_any_file(tmp_path, keywords, message):
    with pytest.raises(gl.InputError, match=message):
        run(tmp_path / "out", **{"grid": GRID} | keywords)
    assert not (tmp_path / "out").exists()
