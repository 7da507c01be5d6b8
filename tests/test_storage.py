"""Saved models. The files in data/ were written by releases, and must never be regenerated."""

import errno
import os

import numpy as np
import pytest

import gpuloss as gl
from support.market import MARKET, ROOT, START, quoted_values

DATA = ROOT / "tests" / "data"


def test_version_1_opens():
    fitted = gl.load_model(DATA / "model-v1-ehrenfest.json")
    np.testing.assert_allclose(quoted_values(fitted), MARKET, rtol=1e-8)
    batch = gl.load_model(DATA / "model-v1-markov-modulated.json")
    assert batch.intensities.tolist() == [[0.002, 0.012, 0.09], [0.004, 0.024, 0.18]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "format version 99.*upgrade"),
        ("gpuloss-model", "other", "not a saved model"),
        ("}\n}", "", "not valid JSON"),
        ('"recovery": 0.4', '"recovery": NaN', "model.json: recovery = nan"),
        ('"levels"', '"level"', "did you mean 'levels'"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, message):
    (tmp_path / "model.json").write_text(
        (DATA / "model-v1-ehrenfest.json").read_text().replace(old, new)
    )
    with pytest.raises(gl.InputError, match=message):
        gl.load_model(tmp_path / "model.json")


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    gl.save_model(START, tmp_path / "model.json")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(gl.InputError, match="No space left"):
        gl.save_model(START.replace(names=5), tmp_path / "model.json")
    assert os.listdir(tmp_path) == ["model.json"]
    assert gl.load_model(tmp_path / "model.json") == START


def test_a_subclass_is_not_silently_saved_as_its_parent(tmp_path):
    class Renamed(gl.Ehrenfest):
        pass

    class Extended(gl.Ehrenfest):
        extra: float = gl.parameter(0, 1, default=0.5)

    with pytest.raises(gl.InputError, match="Extended cannot be saved"):
        gl.save_model(Extended(**vars(START)), tmp_path / "model.json")
    with pytest.warns(UserWarning, match="saved as a plain Ehrenfest"):
        gl.save_model(Renamed(**vars(START)), tmp_path / "model.json")
    assert gl.load_model(tmp_path / "model.json") == START
