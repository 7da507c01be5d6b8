import os

import array_api_strict
import pytest
from hypothesis import HealthCheck, settings

import gpuloss as gl
from support.backends import BACKEND_NAMES, backend_called

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("GPULOSS_TEST_EXAMPLES", 25)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

array_api_strict.set_array_api_strict_flags(boolean_indexing=False, data_dependent_shapes=False)


@pytest.fixture(autouse=True)
def numpy_by_default(monkeypatch):
    monkeypatch.setenv("GPULOSS_BACKEND", "numpy")
    monkeypatch.delenv("GPULOSS_THREADS", raising=False)
    monkeypatch.delenv("GPULOSS_MEMORY", raising=False)


@pytest.fixture(params=BACKEND_NAMES)
def backend(request):
    """Run the test on NumPy with compiled kernels, on a strict device, and on any GPU."""
    with gl.use_backend(backend_called(request.param)) as chosen:
        yield chosen
