"""Each form of each kernel against the portable one. The CUDA form runs as C++ on the host."""

import itertools
import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from unittest import mock

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuloss as gl
from gpuloss.models import MODELS
from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels import (
    KERNELS,
    barycentric_sums,
    frailty_pair,
    name_effects,
    resolvent_series,
    swap_legs,
    uniformize,
)
from gpuloss_backends.kernels.kernel import AGREEMENT, Kernel, all_values, cuda_source
from gpuloss_backends.kernels.lanes import jit
from gpuloss_backends.kernels.uniformization import Layers
from support import cuda
from support.backends import STRICT, assert_close
from support.market import ROOT
from support.strategies import as_generator
from support.tools import missing

SEEDS = st.integers(0, 10**6)
CUDA_KERNELS = {kernel.name: kernel for kernel in KERNELS if "cuda" in kernel.forms}
each_cuda_kernel = pytest.mark.parametrize("kernel", CUDA_KERNELS.values(), ids=CUDA_KERNELS)


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    cuda.need_compiler()
    return cuda.EmulatedCuda(folder=str(tmp_path_factory.mktemp("cuda")))


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
def test_the_form_that_a_backend_takes_equals_the_portable_one(backend, kernel):
    plain = Backend(form="portable")
    expected = all_values(kernel(plain, *kernel.sample(plain, 19)))
    found = all_values(kernel(backend, *kernel.sample(backend, 19)))
    np.testing.assert_allclose(
        found, expected, atol=AGREEMENT, rtol=0, equal_nan=False, strict=True
    )


@st.composite
def chains(draw):
    random = np.random.default_rng(draw(SEEDS))
    rows, regimes, levels = (draw(st.integers(1, most)) for most in (18, 10, 15))
    rates = random.random((rows, regimes, regimes)) * (random.random((regimes, regimes)) < 0.6)
    intensities = np.asfortranarray(random.random((rows, regimes)) / levels)
    initial = np.broadcast_to(random.dirichlet(np.ones(regimes)), (rows, regimes))
    return as_generator(rates), intensities, initial, np.arange(levels - 1.0, -1, -1)


@given(
    chain=chains(),
    times=st.integers(1, 20) | st.just(300),
    horizon=st.sampled_from([0.0, 1.0, 10.0, 150.0]),
    shown=st.sampled_from(["law", "joint", "layers"]),
    shared=st.sets(st.integers(0, 3)),
    lumped=st.integers(0, 2),
)
def test_uniformization_forms_agree_on_any_shape_and_layout(
    emulated, chain, times, horizon, shown, shared, lumped
):
    rows, levels = len(chain[0]), len(chain[3])
    arrays = *chain[:3], np.linspace(0, 1, rows)
    *arrays, step = (array[:1] if i in shared else array for i, array in enumerate(arrays))
    layers = Layers(step, np.array([0, 1, 0.5, 20]), np.array([0.3, 4, 30, 21]))
    dates = np.random.default_rng(0).permutation(np.linspace(horizon, 0, times))
    wanted = shown == "joint", layers if shown == "layers" else None
    arguments = *arrays, levels - 1 + lumped, levels, dates, 1e-6, *wanted
    expected, bound = uniformize(Backend(form="portable"), *arguments)
    summed = np.isfinite(bound[:, 0])
    for backend in Backend(), emulated:
        found, error = uniformize(backend, *arguments)
        np.testing.assert_allclose(error, bound, rtol=1e-12, strict=True)
        assert_close(found[summed], expected[summed], atol=1e-14 + 1e-15 * horizon)


def test_the_legs_agree_whichever_arrays_the_rows_share():
    *arrays, accruals, _ = swap_legs.sample(Backend(), 5)
    for shared, earned in itertools.product(itertools.product([1, None], repeat=4), [0.0, 0.5]):
        arguments = *(a[:rows] for a, rows in zip(arrays, shared, strict=True)), accruals, earned
        expected = swap_legs(Backend(form="portable"), *arguments)
        assert_close(np.array(swap_legs(Backend(), *arguments)), expected, atol=1e-14)


@given(chain=chains(), joint=st.booleans(), terms=st.integers(1, 20))
def test_resolvent_forms_agree_on_any_shape_and_layout(emulated, chain, joint, terms):
    arguments = *chain, 0.7, np.random.default_rng(0).random((3, terms)) / terms, joint
    expected = resolvent_series(Backend(form="portable"), *arguments)
    assert_close(resolvent_series(Backend(), *arguments), expected, atol=1e-14)
    assert_close(resolvent_series(emulated, *arguments), expected, atol=1e-14)


def assert_forms_agree(emulated, kernel, *arguments):
    expected = kernel(Backend(form="portable"), *arguments)
    assert_close(kernel(Backend(), *arguments), expected, atol=1e-13)
    assert_close(kernel.implementation("cuda")(emulated, *arguments), expected, atol=1e-13)


@given(seed=SEEDS, sizes=st.tuples(st.integers(0, 20), st.integers(1, 20)), shared=st.booleans())
def test_frailty_pair_forms_agree_on_any_sizes_and_levels(emulated, seed, sizes, shared):
    random = np.random.default_rng(seed)
    sizes, levels = sizes[:: random.choice([1, -1])], int(random.integers(1, sum(sizes) + 2))
    early = random.integers(2, size=3) * 1.0 if min(sizes) else np.full(3, float(sizes[1] > 0))
    nodes = np.sort(np.exp(random.uniform(-9, 4, (1, 1, 7) if shared else (3, 2, 7))))
    classes, masses = random.random((2, 2, 3)).mT, random.dirichlet(np.ones(7), (3, 2))
    assert_forms_agree(emulated, frailty_pair, sizes, levels, early, *classes, nodes, masses)


@given(seed=SEEDS, sums=st.integers(1, 17), knots=st.integers(2, 20), shared=st.booleans())
def test_barycentric_forms_agree_on_any_shape_and_layout(emulated, seed, sums, knots, shared):
    random, places = np.random.default_rng(seed), np.sin(np.linspace(0, np.pi / 2, knots)) ** 2
    weights, points = random.random((1 if shared else 3, 5, sums)).mT, random.random((5, 3)).T
    points[0, :2] = places[-2:]
    assert_forms_agree(emulated, barycentric_sums, weights, points, places)


@given(seed=SEEDS, names=st.integers(1, 9), levels=st.integers(1, 12), unequal=st.booleans())
def test_name_effects_forms_agree_on_any_pool(emulated, seed, names, levels, unequal):
    random = np.random.default_rng(seed)
    offsets, slopes = random.normal(0, 2, (2, names, 3)).mT
    sizes = random.exponential(2, (3, names)).round(1) ** 2 if unequal else None
    rule = random.normal(size=(3, 5)), random.random((3, 5)).round(1)
    changed, payoffs = random.normal(0, 2, (3, 2, names)), random.random((3, levels, 2)).mT
    assert_forms_agree(emulated, name_effects, offsets, slopes, sizes, *rule, changed, payoffs)


@pytest.mark.parametrize("kind", MODELS.values(), ids=MODELS)
def test_models_give_the_same_numbers_through_the_cuda_source(emulated, kind):
    model = kind._example([0.5, 1.0, 2.0])
    expected = model.loss([0, 1, 5]).sf([0, 0.02, 0.1])
    with gl.use_backend(emulated):
        assert_close(model.loss([0, 1, 5]).sf([0, 0.02, 0.1]), expected, atol=1e-12)


def test_cuda_sources_are_right_and_clean_under_address_sanitizer(tmp_path):
    query = [cuda.need_compiler(), "-print-file-name=libasan.so"]
    runtime = subprocess.run(query, capture_output=True, text=True, check=True).stdout.strip()
    if not os.path.isabs(runtime):
        missing("libasan")
    program = f"""
import json, os
from gpuloss_backends.kernels import KERNELS
from support.cuda import EmulatedCuda
del os.environ["LD_PRELOAD"]  # it would slow the compiler down
backend = EmulatedCuda(folder={str(tmp_path)!r}, flags=("-fsanitize=address",))
print(json.dumps({{k.name: k.difference(backend, "cuda") for k in KERNELS if "cuda" in k.forms}}))
"""
    environment = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    run = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        cwd=ROOT / "tests",
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(dict.fromkeys(CUDA_KERNELS, 0.0), abs=AGREEMENT)


@each_cuda_kernel
def test_cuda_source_needs_no_cooperation_between_threads(kernel):
    assert not re.search("__shared__|__sync|__shfl|atomic", cuda_source(kernel.package))


@each_cuda_kernel
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_cuda_source_compiles_with_no_spills(kernel, architecture):
    cuda.need_module("cupy")
    nvrtc = cuda.need_module("cupy_backends.cuda.libs.nvrtc")
    try:
        nvrtc.getVersion()
    except Exception:
        missing("NVRTC")
    source = cuda_source(kernel.package)
    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    nvrtc.compileProgram(program, [f"-arch={architecture}", "--ptxas-options=-v"])
    spills = re.findall(r"(\d+) bytes spill (?:stores|loads)", nvrtc.getProgramLog(program))
    assert len(spills) >= 2 * len(cuda.signatures(source))
    assert set(spills) == {"0"}
    assert nvrtc.getCUBIN(program)


@dataclass(frozen=True, kw_only=True)
class BrokenCuda(Backend):
    compiles: bool
    form: str = "cuda"

    def cuda_function(self, source, name):
        if not self.compiles:
            raise RuntimeError("no such architecture")
        return lambda *launch: None


@pytest.mark.parametrize(("compiles", "message"), [(False, "architecture"), (True, "differs")])
def test_a_faulty_cuda_form_gives_way_to_the_portable_one_with_one_warning(compiles, message):
    kernel = Kernel(uniformize.package, uniformize.forms, uniformize.sample)
    backend = BrokenCuda(compiles=compiles)
    arguments = kernel.sample(backend, 3)
    with pytest.warns(RuntimeWarning, match=message):
        first = kernel(backend, *arguments)
    assert_close(first[0], uniformize(Backend(), *arguments)[0], atol=AGREEMENT)
    assert_close(kernel(backend, *arguments)[0], first[0])


def test_the_strict_device_refuses_host_arrays():
    with pytest.raises((TypeError, ValueError, RuntimeError)):
        STRICT.full((2,), 1.0) + np.ones(2)


def test_a_kernel_compiles_where_no_folder_is_writable():
    def doubled(x):
        return 2 * x

    with mock.patch("os.makedirs", side_effect=PermissionError):
        with pytest.raises(RuntimeError, match="cannot cache"):
            numba.njit(doubled, cache=True)
        assert jit(doubled)(21) == 42
