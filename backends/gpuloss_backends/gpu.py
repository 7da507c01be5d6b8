"""The CuPy backend, and the search for a usable device."""

import functools
import importlib.util
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import BackendError

# CuPy's pool keeps freed blocks and cuFFT keeps plans, so chunks get only part of the device.
_SHARE_OF_FREE_MEMORY = 0.25
_INSTALL = 'install gpuloss with the "cuda13" extra ("cuda12" for a V100 or an older driver)'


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

        return getattr(cupyx.scipy.special, name)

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
        import cupy

        return cupy.RawKernel(source, name)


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
        import array_api_compat.cupy
        import cupy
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
            cupy.fft.rfft(cupy.ones(4))
            cupy.linalg.solve(cupy.eye(2), cupy.ones(2)).get()
            free, total = device.mem_info
            model = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
    except Exception as error:
        return f"the device is there, but a test calculation fails ({_one_line(error)}); {_INSTALL}"
    return CupyBackend(
        name=f"cupy:{index}",
        xp=array_api_compat.cupy,
        device=device,
        form="cuda",
        memory=int(free * _SHARE_OF_FREE_MEMORY),
        index=index,
        description=f"{model}, {total / 2**30:.0f} GiB, CuPy {cupy.__version__}",
    )


def _one_line(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]
