"""What each workload asks of a GPU. Nothing but the bytes of each row may grow with the batch."""

import importlib

import numpy as np
import pytest

import gpuloss as gl
from support.market import ROOT, TRANCHES
from support.traffic import traffic
from support.workloads import SHOCKS, SPEED_TABLE, WORKLOADS

# For one chunk: operations and launches, waits, uploads, and the bytes up and down for each row.
COUNTS = {
    "ehrenfest-batch": (160, 5, 17, 8, 0),
    "ehrenfest-single": (160, 5, 17, 0, 0),
    "ehrenfest-calibration": (2803, 49, 130, 72, 40),
    "compound-fft": (145, 5, 9, 0, 0),
    "compound-batch": (146, 5, 9, 16, 0),
    "compound-panjer": (57, 3, 5, 16, 0),
    "thinning-constant": (40, 1, 11, 16, 0),
    "thinning-decay": (45, 1, 14, 16, 0),
    "laplace-smooth": (126, 4, 15, 24, 8),
    "laplace-singular": (197, 9, 29, 24, 8),
    "semi-markov": (135, 6, 21, 24, 0),
    "levy-frailty": (126, 3, 11, 8, 0),
    "two-groups": (102, 4, 11, 32, 0),
    "copula": (80, 4, 11, 200, 0),
    "price joint-jump": (203, 6, 19, 8, 56),
    "price levy-frailty": (165, 5, 17, 8, 0),
    "price markov-modulated": (197, 5, 12, 24, 0),
    "queries ehrenfest": (362, 5, 16, 8, 0),
    "queries gaussian-copula": (266, 5, 10, 200, 0),
    "queries joint-jump": (371, 6, 18, 8, 56),
    "queries levy-frailty": (399, 5, 16, 8, 0),
    "queries markov-modulated": (375, 5, 11, 24, 0),
    "queries semi-markov-shocks": (6473, 73, 147, 24, 0),
    "queries compound": (788, 13, 27, 48, 0),
    "queries credit-risk-plus": (840, 14, 18, 184, 40),
    "queries recovery": (1322, 21, 92, 40, 8),
    "calibrate ehrenfest": (2229, 45, 120, 16, 8),
    "calibrate gaussian-copula": (1639, 31, 77, 408, 8),
    "calibrate joint-jump": (2187, 49, 128, 16, 736),
    "calibrate levy-frailty": (2655, 40, 160, 24, 8),
    "calibrate markov-modulated": (2268, 45, 96, 48, 24),
    "calibrate semi-markov-shocks": (2142, 49, 148, 48, 24),
    "stiff chain": (450, 7, 19, 8, 0),
    "stiff joint jumps": (400, 6, 25, 8, 56),
    "sensitivities": (683, 17, 71, 8, 0),
    "name risk": (469, 6, 56, 200, 0),
    "three classes": (323, 6, 23, 8, 0),
    "large portfolio": (2686, 8, 39, 8, 0),
    "systemic risk": (464, 3, 13, 8, 0),
    "default times": (392, 4, 12, 8, 0),
    "refined shocks": (863, 15, 38, 8, 0),
    "simulated shocks": (419, 13, 30, 24, 0),
    "contributions": (1132, 19, 14, 184, 48),
    "survival counts": (73, 2, 3, 56, 16),
}


def measured(name):
    """Run a batch, and one of the same rows three times over, so that both take the same steps."""
    scale = np.array([0.95, 1.0])
    expected = WORKLOADS[name](scale)
    with traffic() as few:
        found = WORKLOADS[name](scale)
    np.testing.assert_allclose(gl.to_numpy(found), expected, rtol=1e-9, atol=1e-9)
    with traffic() as many:
        WORKLOADS[name](np.tile(scale, 3))
    fixed = "operations", "waits", "uploads"
    assert [many[count] for count in fixed] == [few[count] for count in fixed]
    each = [(many[way] - few[way]) // 4 for way in ("bytes up", "bytes down")]
    return *(many[count] for count in fixed), *each


@pytest.mark.parametrize("name", WORKLOADS)
def test_traffic_does_not_grow_with_the_batch_and_stays_near_its_count(name):
    found = measured(name)
    assert found[0] > 0
    assert np.all(np.less_equal(found, 1.1 * np.array(COUNTS[name]))), found


def test_every_row_of_the_speed_table_is_counted(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")
    rows = set(importlib.import_module("run").WORKLOADS)
    # The copula's row needs its baseline to be installed, and a sweep is many batches.
    assert rows - {"sweep-million"} | {"copula"} == set(SPEED_TABLE)


def test_a_device_takes_as_large_strips_of_shocks_as_its_memory_holds():
    def operations(rows, memory):
        with traffic(memory) as counts:
            gl.price(SHOCKS(np.ones(rows)), TRANCHES, maturity=0.25)
        return counts["operations"]

    assert operations(400, 2**28) == operations(2, 2**28) < operations(2, 2**18)


def test_work_outside_the_devices_context_is_noticed():
    with traffic(), pytest.raises(AssertionError, match="not active"):
        SHOCKS().long_run_loss_rate() + 1.0
