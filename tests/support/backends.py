"""The backends that tests run on, and comparisons that check where a result lives."""

from dataclasses import dataclass

import array_api_strict
import numpy as np
import scipy.special

import gpuloss as gl
from gpuloss_backends import gpu
from gpuloss_backends.backend import Backend
from gpuloss_backends.selector import backend_named, current_backend

BACKEND_NAMES = ["numpy", "strict"] + ([] if isinstance(gpu.probe(0), str) else ["cupy"])
STRICT_ARRAY = type(array_api_strict.asarray(0.0))


@dataclass(frozen=True, kw_only=True)
class StrictBackend(Backend):
    """A device that refuses host arrays, and everything outside the array API."""

    def special_function(self, name):
        def call(*arguments):
            assert all(type(a) is float or a.device == self.device for a in arguments)
            # A real device has its own special functions, so this is no wait to be counted.
            host = [a if type(a) is float else a._array for a in arguments]
            return self.asarray(getattr(scipy.special, name)(*host))

        return call


STRICT = StrictBackend(
    name="strict", xp=array_api_strict, device=array_api_strict.Device("device1"), form="portable"
)


def backend_called(name):
    return STRICT if name == "strict" else backend_named(name)


def host(array):
    """Download a result, after checking that it is on the current backend."""
    backend = current_backend()
    if backend.device is None:
        assert isinstance(array, np.ndarray | np.generic)
    else:
        assert array.device == backend.device
    return gl.to_numpy(array)


def assert_close(found, expected, *, atol=0.0, rtol=0.0):
    values, expected = host(found), np.asarray(expected)
    assert values.dtype == np.float64
    assert values.shape == expected.shape
    np.testing.assert_allclose(values, expected, atol=atol, rtol=rtol, equal_nan=False)
