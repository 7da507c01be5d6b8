"""The CuPy backend, and the search for a usable device."""

import functools
import importlib.util
import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import BackendError

# CuPy's pool keeps freed blocks and cuFFT keeps plans, so chunks get only part of the device.
_SHARE_OF_FREE_MEMORY = 0.25
_INSTALL = 'install gpuloss with the "cuda13" extra ("cuda12" for a V100 or an older driver)'
# From here on, this many terms of Hankel's expansion give the Bessel function to rounding.
_HANKEL_FROM, _HANKEL_TERMS = 500.0, 6


@dataclass(frozen=True, kw_only=True)
class CupyBackend(Backend):
    """One CUDA device."""

    index: int
    description: str

    def activate(self) -> AbstractContextManager[object]:
        """Make the device current. A `Device` keeps a stack, so threads don't share one."""
        import cupy

        return cupy.cuda.Device(self.index)

    def special_function(self, name: str) -> Callable[..., Array]:
        """Return CuPy's form of a special function."""
        import cupyx.scipy.special

        function = getattr(cupyx.scipy.special, name)
        return functools.partial(mended_i1e, self.xp, function) if name == "i1e" else function

    def release_memory(self) -> None:
        """Empty the FFT plan cache and the memory pool."""
        import cupy

        cupy.fft.config.get_plan_cache().clear()
        cupy.get_default_memory_pool().free_all_blocks()

    def synchronize(self) -> None:
        """Wait for the device."""
        self.device.synchronize()

    def cuda_function(self, source: str, name: str) -> Callable[..., None]:
        """Return a raw kernel, which CuPy compiles at its first launch and caches on disk."""
        return _raw_kernel(source, name)


@functools.cache
def _raw_kernel(source: str, name: str) -> Callable[..., None]:
    import cupy

    return cupy.RawKernel(source, name)


def mended_i1e(xp: Any, naive: Callable[[Array], Array], x: Array) -> Array:
    """Return exp(−x) I₁(x) for x ≥ 0. CuPy multiplies the two, which overflows from x = 714 on."""
    far, series = xp.maximum(x, _HANKEL_FROM), 1.0
    for k in range(_HANKEL_TERMS, 0, -1):
        series = 1.0 + ((2 * k - 1) ** 2 - 4) / (8 * k) * series / far
    near = naive(xp.minimum(x, _HANKEL_FROM))
    return xp.where(x < _HANKEL_FROM, near, series / xp.sqrt(2 * math.pi * far))


def device_namespace() -> ModuleType:
    """Return CuPy's array API namespace, without two wrappers that would slow a GPU down."""
    import array_api_compat.cupy
    import cupy

    namespace = ModuleType("gpuloss_cupy")
    vars(namespace).update(
        vars(array_api_compat.cupy),
        # The wrapper assigns through a mask, which waits for the device.
        sign=cupy.sign,
        # The wrapper copies both operands out in full, for a batch of 1 × 1 matrix products.
        vecdot=lambda x, y, /, *, axis=-1: cupy.sum(x * y, axis=axis),
    )
    return namespace


def cupy_backend(index: int) -> CupyBackend:
    """Return the backend of device `index`, or raise `BackendError` saying what is missing."""
    found = probe(index)
    if isinstance(found, str):
        raise BackendError(f"backend 'cupy:{index}' is not usable: {found}")
    return found


def device_count() -> int:
    """Return the number of GPUs; call it only once one has been found usable."""
    import cupy

    return cupy.cuda.runtime.getDeviceCount()


def probe(index: int) -> CupyBackend | str:
    """Return the backend of device `index`, or the reason why there is none."""
    # CUDA does not survive a fork, so a child must not trust its parent's answer.
    return _probe(index, os.getpid())


@functools.cache
def _probe(index: int, process: int) -> CupyBackend | str:
    if importlib.util.find_spec("cupy") is None:
        return f"CuPy is not installed; {_INSTALL}"
    try:
        import cupy

        namespace = device_namespace()
    except Exception as error:
        return f"CuPy fails to import ({_one_line(error)}); {_INSTALL}"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        return f"no NVIDIA driver or no GPU was found ({_one_line(error)}); check nvidia-smi"
    if index >= count:
        return f"there is no device {index}: CUDA sees {count}, numbered from 0"
    try:
        with cupy.cuda.Device(index) as device:
            # A missing CUDA library fails only at its first use.
            square = cupy.ones((2, 2, 2))
            cupy.fft.rfft(square)
            cupy.linalg.svd(square @ square, compute_uv=False).get()
            free, total = device.mem_info
            model = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
    except Exception as error:
        return f"the device is there, but a test calculation fails ({_one_line(error)}); {_INSTALL}"
    return CupyBackend(
        name=f"cupy:{index}",
        xp=namespace,
        device=device,
        form="cuda",
        memory=int(free * _SHARE_OF_FREE_MEMORY),
        index=index,
        description=f"{model}, {total / 2**30:.0f} GiB, CuPy {cupy.__version__}",
    )


def _one_line(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]
