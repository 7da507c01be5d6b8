"""The backend: an array namespace, a device, and the resources that may be used on it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from gpuloss_backends.host_namespace import NUMPY

Array: TypeAlias = Any
"""An array of any backend."""

Shape: TypeAlias = tuple[int, ...]
KernelForm: TypeAlias = Literal["portable", "compiled", "cuda"]

_NO_CONTEXT = nullcontext()


@dataclass(frozen=True, kw_only=True)
class Backend:
    """Where a computation runs. This class is NumPy's; other backends override its methods.

    Attributes
    ----------
    name : str
        ``"numpy"`` or ``"cupy:N"``.
    xp : module
        The array API namespace.
    device : object
        The device on which new arrays are made.
    form : {"portable", "compiled", "cuda"}
        The form of the kernels to prefer.
    threads : int
        How many chunks may run at once.
    memory : int
        Bytes of working memory for all running chunks together.
    """

    name: str = "numpy"
    xp: Any = NUMPY
    device: Any = field(default=None, hash=False)
    form: KernelForm = "compiled"
    threads: int = 1
    memory: int = 256 * 2**20

    def __reduce__(self) -> tuple[Any, ...]:
        # A namespace can't be pickled, and the resources are those of the machine that loads it.
        from gpuloss_backends.selector import backend_named

        return backend_named, (self.name,)

    def activate(self) -> AbstractContextManager[object]:
        """Return a context in which array operations go to this backend's device."""
        return _NO_CONTEXT

    def asarray(self, values: Any) -> Array:
        """Return host values as a float64 array on the device."""
        if self.xp is NUMPY:
            return np.asarray(values, np.float64)
        return self.xp.asarray(values, dtype=self.xp.float64, device=self.device)

    def indices(self, values: Any) -> Array:
        """Return host integers as an int64 array on the device."""
        return self.xp.asarray(values, dtype=self.xp.int64, device=self.device)

    def empty(self, shape: Shape) -> Array:
        """Return an uninitialised float64 array on the device."""
        return self.xp.empty(shape, dtype=self.xp.float64, device=self.device)

    def full(self, shape: Shape, value: float) -> Array:
        """Return a constant float64 array on the device."""
        return self.xp.full(shape, value, dtype=self.xp.float64, device=self.device)

    def arange(self, start: int, stop: int, step: int = 1) -> Array:
        """Return the whole numbers from `start` up to `stop` as float64 on the device."""
        return self.xp.arange(start, stop, step, dtype=self.xp.float64, device=self.device)

    def special_function(self, name: str) -> Callable[..., Array]:
        """Return the backend's own form of a function of `gpuloss_backends.special`."""
        import scipy.special

        return getattr(scipy.special, name)

    def release_memory(self) -> None:
        """Give cached blocks back after an allocation has failed."""

    def synchronize(self) -> None:
        """Wait for the work that was queued on the device."""

    def cuda_function(self, source: str, name: str) -> Callable[..., None]:
        """Return the kernel `name` of CUDA `source`, to be called as ``f(grid, block, args)``."""
        raise NotImplementedError(f"the {self.name} backend runs no CUDA code")


def to_numpy(array: Any) -> np.ndarray:
    """Return a result as a NumPy array on the host.

    Parameters
    ----------
    array : array or number
        An array of any backend. A NumPy array is returned as it is.

    Returns
    -------
    numpy.ndarray
        The same shape and values. The call waits for the device.
    """
    if isinstance(array, np.ndarray):
        return np.asarray(array)
    if hasattr(array, "__cuda_array_interface__") and hasattr(array, "get"):
        return array.get()
    if hasattr(array, "__dlpack__"):
        return np.from_dlpack(array)
    return np.asarray(array)
