"""The choice among a kernel's forms, and the check of a CUDA form at its first use."""

import functools
import importlib
import importlib.resources
import re
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend, KernelForm, to_numpy
from gpuloss_backends.errors import warn

AGREEMENT = 1e-12
"""The largest absolute difference between two forms that rounding explains."""

_BLOCK = 128


class Kernel:
    """A function of ``(backend, *arguments)`` that runs in the best form for the backend.

    Parameters
    ----------
    package : str
        The package that holds a module for each form, each with a function ``run``. They are
        imported at first use, which keeps numba out of programs that don't need it.
    forms : tuple of str
        The forms that exist. The portable one defines the result.
    sample : callable
        ``sample(backend, rows)`` returns arguments that exercise every branch.
    """

    def __init__(
        self,
        package: str,
        forms: tuple[KernelForm, ...],
        sample: Callable[[Backend, int], tuple[Any, ...]],
    ) -> None:
        self.package = package
        self.name = package.rpartition(".")[2]
        self.forms = forms
        self.sample = sample
        self._cuda_works: dict[str, bool] = {}
        self._lock = threading.Lock()

    def __call__(self, backend: Backend, *arguments: Any) -> Array:
        """Run the kernel."""
        return _implementation(self.package, self.form_for(backend))(backend, *arguments)

    def implementation(self, form: KernelForm) -> Callable[..., Array]:
        """Return one form of the kernel."""
        return _implementation(self.package, form)

    def form_for(self, backend: Backend) -> KernelForm:
        """Return the form that runs on `backend`."""
        if backend.form not in self.forms:
            return "portable"
        if backend.form == "cuda":
            with self._lock:
                if backend.name not in self._cuda_works:
                    self._cuda_works[backend.name] = self._check_cuda(backend)
            return "cuda" if self._cuda_works[backend.name] else "portable"
        return backend.form

    def difference(self, backend: Backend, form: KernelForm) -> float:
        """Return the largest difference between `form` and the portable one on a small case."""
        arguments = self.sample(backend, 11)
        found = all_values(self.implementation(form)(backend, *arguments))
        expected = all_values(self.implementation("portable")(backend, *arguments))
        return float(np.max(np.abs(found - expected)))

    def _check_cuda(self, backend: Backend) -> bool:
        try:
            difference = self.difference(backend, "cuda")
        except MemoryError:
            raise
        except Exception as error:
            fault = f"fails ({type(error).__name__}: {error})"
        else:
            if difference <= AGREEMENT:
                return True
            fault = f"differs from the portable form by {difference:.1e}"
        warn(
            f"the CUDA {self.name} kernel {fault}; the slower portable form takes over "
            f"on {backend.name}",
            RuntimeWarning,
        )
        return False


def all_values(result: Array | tuple[Array, ...]) -> np.ndarray:
    """Return what a kernel gave on the host; several arrays are flattened and joined."""
    if isinstance(result, tuple):
        return np.concatenate([to_numpy(array).ravel() for array in result])
    return to_numpy(result)


@functools.cache
def _implementation(package: str, form: KernelForm) -> Callable[..., Array]:
    return importlib.import_module(f"{package}.{form}").run


@functools.cache
def cuda_source(package: str) -> str:
    """Return the CUDA C of a kernel's package, with our own headers pasted in."""

    def read(folder: str, name: str) -> str:
        return (importlib.resources.files(folder) / name).read_text(encoding="utf-8")

    return re.sub(r'#include "(.*)"', lambda m: read(__package__, m[1]), read(package, "kernel.cu"))


def cuda_launcher(backend: Backend, package: str, name: str) -> Callable[..., None]:
    """Return ``launch(threads, *arguments)`` for a function of the package's CUDA source.

    Python ints arrive as ``long long`` and floats as ``double``. Arrays must be C-contiguous.
    """
    function = backend.cuda_function(cuda_source(package), name)
    scalar_types: dict[type, Any] = {bool: np.int64, int: np.int64, float: np.float64}

    def launch(threads: int, *arguments: Any) -> None:
        typed = tuple(scalar_types[type(a)](a) if type(a) in scalar_types else a for a in arguments)
        function((-(-threads // _BLOCK),), (_BLOCK,), typed)

    return launch


def contiguous(backend: Backend, array: Array) -> Array:
    """Return a C-contiguous, writable array with the values of `array`.

    CUDA reads raw memory, and numba would compile again for each other layout or for
    read-only input. CuPy's arrays are always writable, and their flags don't say so.
    """
    if (flags := array.flags).c_contiguous and getattr(flags, "writeable", True):
        return array
    copy = backend.xp.empty(array.shape, dtype=array.dtype, device=backend.device)
    copy[...] = array
    return copy
