import importlib.machinery
import multiprocessing
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import scipy.special

import gpuloss as gl
from gpuloss_backends import gpu, selector, special
from gpuloss_backends.backend import Backend
from gpuloss_backends.chunking import map_chunks, report_progress
from gpuloss_backends.selector import current_backend
from support.backends import STRICT, assert_close
from support.market import START, TERMS, TRANCHES


@pytest.fixture
def cupy(monkeypatch):
    """A stand-in for CuPy that sees two devices."""
    module = mock.MagicMock(
        __version__="14.2", __spec__=importlib.machinery.ModuleSpec("cupy", None)
    )
    module.cuda.runtime.getDeviceCount.return_value = 2
    module.cuda.runtime.getDeviceProperties.return_value = {"name": b"Test GPU"}
    module.cuda.Device.return_value.__enter__.return_value.mem_info = (2**33, 2**34)
    module.cuda.Device.return_value.__exit__.return_value = False
    monkeypatch.setitem(sys.modules, "cupy", module)
    monkeypatch.setitem(sys.modules, "array_api_compat", mock.MagicMock())
    monkeypatch.setitem(sys.modules, "array_api_compat.cupy", mock.MagicMock())
    gpu._probe.cache_clear()
    yield module
    gpu._probe.cache_clear()


def test_a_usable_gpu_is_chosen_and_driven_by_one_thread(cupy):
    with gl.use_backend("auto", threads=8) as chosen:
        assert (chosen.name, chosen.form, chosen.threads, chosen.memory) == (
            "cupy:0",
            "cuda",
            1,
            2**31,
        )
    with gl.use_backend("cupy:1") as chosen:
        assert chosen.name == "cupy:1"
        cupy.cuda.Device.assert_called_with(1)
    with pytest.raises(gl.BackendError, match="no device 2: CUDA sees 2"), gl.use_backend("cupy:2"):
        pass


@pytest.mark.parametrize(
    ("fault", "message"),
    [("cupy", "not installed"), ("driver", "no NVIDIA driver"), ("library", "libcufft")],
)
def test_auto_falls_back_and_cupy_says_what_is_missing(cupy, monkeypatch, fault, message):
    if fault == "cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    elif fault == "driver":
        cupy.cuda.runtime.getDeviceCount.side_effect = RuntimeError("insufficient driver")
    else:
        cupy.fft.rfft.side_effect = ImportError("libcufft.so.12")
    with gl.use_backend("auto") as chosen:
        assert chosen.name == "numpy"
    with pytest.raises(gl.BackendError, match=message), gl.use_backend("cupy"):
        pass
    monkeypatch.setenv("GPULOSS_BACKEND", "cupy")
    with pytest.raises(gl.BackendError, match=message):
        START.loss(1)


def test_blocks_nest_and_override_the_environment(monkeypatch):
    monkeypatch.setenv("GPULOSS_THREADS", "5")
    with gl.use_backend(memory=1000):
        with gl.use_backend(threads=3):
            assert (current_backend().threads, current_backend().memory) == (3, 1000)
        assert current_backend().threads == 5
    assert current_backend().memory == 256 * 2**20


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"name": "nunpy"}, "did you mean 'numpy'"),
        ({"threads": 0}, "threads = 0"),
        ({"memory": "1G"}, "memory"),
    ],
)
def test_bad_choices_are_named(keywords, message):
    with pytest.raises(gl.InputError, match=message), gl.use_backend(**keywords):
        pass


def test_a_container_quota_limits_the_cores(monkeypatch, tmp_path):
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    monkeypatch.setattr(selector, "_CGROUP_QUOTA", tmp_path / "cpu.max")
    assert selector.usable_cores() == 1


def test_each_thread_has_its_own_backend():
    barrier, model = threading.Barrier(4), START.replace(names=10, beta=np.linspace(1, 2, 400))

    def work(name):
        with gl.use_backend(name, threads=2):
            barrier.wait(timeout=60)
            return gl.price(model, TRANCHES, **TERMS).spread

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, ["numpy", STRICT, "numpy", "numpy"]))
    assert [isinstance(result, np.ndarray) for result in results] == [True, False, True, True]
    for result in results:
        np.testing.assert_allclose(gl.to_numpy(result), results[0], atol=1e-13)


def threaded_spreads():
    with gl.use_backend(threads=2):
        return gl.price(START.replace(beta=np.linspace(1, 2, 400)), TRANCHES, **TERMS).spread


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe on Linux alone")
def test_threads_work_in_a_forked_child():
    expected = threaded_spreads()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_close(pool.apply_async(threaded_spreads).get(timeout=60), expected)


@pytest.mark.parametrize("name", special.NAMES)
def test_special_functions_stay_on_the_backend(backend, name):
    reference = getattr(scipy.special, name)
    arguments = [np.array([0.2, 0.7])] * reference.nin
    found = getattr(special, name)(backend, *map(backend.asarray, arguments))
    assert_close(found, reference(*arguments), rtol=1e-12)


def squares(sizes, most=10**9):
    def task(backend, chunk):
        if chunk.stop - chunk.start > most:
            raise MemoryError
        sizes.append(chunk.stop - chunk.start)
        return [backend.arange(chunk.start, chunk.stop) ** 2]

    return task


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("memory", "most"), [(30 * 2**20, 1000), (2**40, 3), (1, 1)])
def test_chunks_fit_the_budget_and_halve_when_memory_runs_out(threads, memory, most):
    sizes, progress = [], []
    backend = Backend(threads=threads, memory=memory, form="portable")
    with report_progress(lambda *state: progress.append(state)):
        (found,) = map_chunks(backend, squares(sizes, most), 100, [()], 2**20)
    assert_close(found, np.arange(100.0) ** 2)
    assert sum(sizes) == 100
    assert max(sizes) <= max(1, memory // threads // 2**20)
    assert progress == sorted(progress)
    assert progress[-1] == (100, 100)


def test_chunks_run_at_the_same_time():
    barrier = threading.Barrier(3)

    def task(backend, chunk):
        return [backend.full((1,), barrier.wait(timeout=30))]

    assert sorted(map_chunks(Backend(threads=3), task, 3, [()], 2**20)[0]) == [0, 1, 2]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_row_that_fits_no_memory_is_an_error(threads):
    with pytest.raises(MemoryError):
        map_chunks(Backend(threads=threads), squares([], most=0), 9, [()], 2**20)


def test_memory_beyond_the_result_does_not_grow_with_the_batch():
    def overhead(side):
        line = np.linspace(1, 2, side)
        model = START.replace(beta=line[:, None], delta=line / 20)
        tracemalloc.start()
        with gl.use_backend(threads=1, memory=2**22):
            prices = gl.price(model, TRANCHES, **TERMS)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert prices.spread.shape == (side, side, 4)
        return peak - kept

    overhead(2)
    assert overhead(200) < 1.2 * overhead(50) < 1.2 * 2**22


def test_an_impossible_result_is_refused_before_it_is_allocated():
    line = np.linspace(0, 1, 10**4)
    with pytest.raises(gl.InputError, match="limit is 64 GiB"):
        START.replace(beta=line[:, None], delta=line).loss([1, 2])
