"""A model written outside the package, with nothing but public names."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import gpuloss as gl
from support.backends import assert_close, host
from support.variants import Independent

BOOK = [gl.Tranche(0, 0.1), gl.Tranche(0.1, 0.3), gl.Basket(2), gl.Index()]


def test_it_prices_in_batches_like_the_same_model_of_ours(backend):
    hazards, recovery = np.array([[0.0], [0.03], [0.2]]), [0.2, 0.5]
    found = gl.price(Independent(names=12, hazard=hazards, recovery=recovery), BOOK, maturity=3)
    chain = {"generator": [[0]], "initial": [1], "intensities": hazards[..., None]}
    ours = gl.MarkovModulated(names=12, recovery=recovery, **chain)
    assert_close(found.spread, host(gl.price(ours, BOOK, maturity=3).spread), atol=1e-10)


def test_it_is_calibrated_pickled_and_swept(backend, tmp_path):
    model = pickle.loads(pickle.dumps(Independent(names=12, hazard=0.03)))
    spread = host(gl.price(model, BOOK[1], maturity=3).spread)[0]
    start, quote = model.replace(hazard=0.2), gl.Quote(BOOK[1], spread=spread)
    assert gl.calibrate(start, quote, free="hazard", maturity=3).model.hazard == pytest.approx(0.03)
    gl.sweep(start, quote, out=tmp_path, grid={"hazard": [0.03, 6]}, maturity=3, progress=False)
    found = pd.read_parquet(tmp_path)
    assert found.spread[0] == pytest.approx(spread)
    assert "hazard = 6.0 is not allowed" in found.status[1]
    with (
        mock.patch.object(Independent, "probabilities", lambda self, times, counts, xp: counts),
        pytest.raises(gl.InputError, match="probabilities differs"),
    ):
        gl.sweep(start, quote, out=tmp_path, grid={"hazard": [0.03, 6]}, maturity=3)


def test_what_is_not_a_law_is_reported():
    with pytest.warns(gl.AccuracyWarning, match="1.0e-03"):
        Independent(names=12, hazard=0.03, leak=1e-3).loss(1)

    class Flat(Independent):
        def probabilities(self, times, counts, xp):
            return counts[0, 0]

    with pytest.raises(gl.InputError, match=r"gave the shape \(13,\)"):
        Flat(names=12, hazard=0.03).loss(1)
    with pytest.raises(TypeError, match=r"gpuloss\.parameter"):
        type("Plain", (Independent,), {"__annotations__": {"slope": float}})
