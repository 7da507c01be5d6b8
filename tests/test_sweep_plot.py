"""What a sweep draws."""

import numpy as np
from matplotlib.figure import Figure

import gpuloss as gl
from gpuloss.jobs.sweep import plot
from support.market import START, TERMS, TRANCHES


def test_a_moving_tranche_is_one_curve_and_log_cells_are_centred(tmp_path):
    def drawn(out, grid):
        model, figure = START.replace(names=20), Figure()
        sweep = gl.sweep(model, TRANCHES, out=tmp_path / out, grid=grid, progress=False, **TERMS)
        plot.draw(sweep.files, list(grid), sweep.points, figure)
        return figure.axes[0]

    curves = drawn("curves", {"tranches[1].detach": [0.05, 0.06, 0.07]}).lines
    assert [len(curves), curves[1].get_label()] == [4, "tranches[1]"]
    spaced = {"start": 5e-5, "stop": 1e-3, "count": 9}
    assert drawn("even", {"alpha": spaced}).get_xscale() == "linear"
    assert drawn("log", {"alpha": spaced | {"scale": "log"}}).get_xscale() == "log"
    mesh = drawn("map", {"speed": [0.01, 0.1, 1], "beta": [1, 2]}).collections[0]
    np.testing.assert_allclose(mesh.get_coordinates()[0, :, 0], 10 ** np.arange(-2.5, 1))
