"""What a call would ask of a GPU, counted on a strict device that runs the kernels' CUDA source."""

import functools
import tempfile
import types
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import array_api_strict
import numpy as np

import gpuloss as gl
from gpuloss_backends.kernels.kernel import Kernel
from support import cuda
from support.backends import STRICT, STRICT_ARRAY, StrictBackend

_WAITS = "__bool__", "__float__", "__int__", "__index__", "__dlpack__"
_BINARY = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"
_UNARY = "neg", "abs", "invert", "setitem"
_OPERATORS = [
    *(f"__{form}{name}__" for name in (*_BINARY, "lshift", "rshift") for form in ("", "r", "i")),
    *(f"__{name}__" for name in ("lt", "le", "gt", "ge", "eq", "ne", *_UNARY)),
]
_VIEWS = {"reshape", "broadcast_to", "broadcast_arrays", "permute_dims", "matrix_transpose", "flip"}
_VIEWS |= {"expand_dims", "squeeze", "moveaxis", "diagonal", "real", "imag", "empty", "isdtype"}
# For complex arguments, CuPy has only the formulas that lose digits near zero.
_ONLY_REAL = {"expm1", "log1p"}


class _Meter:
    """Counts the outermost calls, and refuses work while the device is not the current one."""

    def __init__(self):
        self.counts, self.activations, self._depth = Counter(), 0, 0

    def counted(self, function, note):
        @functools.wraps(function)
        def call(*arguments, **keywords):
            if not self._depth:
                noted = note(*arguments, **keywords)
                # With several GPUs, such work would go to the first.
                assert self.activations or "operations" not in noted, "the device is not active"
                self.counts.update(noted)
            self._depth += 1
            try:
                return function(*arguments, **keywords)
            finally:
                self._depth -= 1

        return call

    def namespace(self, module):
        found = types.ModuleType(module.__name__)
        for name in dir(module):
            item = getattr(module, name)
            if isinstance(item, types.FunctionType) and name not in _VIEWS:
                note = _real_operation if name in _ONLY_REAL else _operation
                item = self.counted(item, _upload if name == "asarray" else note)
            setattr(found, name, item)
        return found


def _operation(*_, **__):
    return {"operations": 1}


def _real_operation(x):
    assert x.dtype == array_api_strict.float64
    return _operation()


def _upload(values, copy=None, **_):
    if isinstance(values, STRICT_ARRAY):
        return _operation() if copy else {}
    return {"uploads": 1, "bytes up": 8 * np.size(values)}


def _wait(array, *_, **__):
    return {"waits": 1, "bytes down": array._array.nbytes}


@dataclass(frozen=True, kw_only=True)
class _MeteredDevice(StrictBackend):
    meter: _Meter
    emulator: cuda.EmulatedCuda

    @contextmanager
    def activate(self):
        self.meter.activations += 1
        try:
            yield
        finally:
            self.meter.activations -= 1

    def special_function(self, name):
        return self.meter.counted(super().special_function(name), _operation)

    def cuda_function(self, source, name):
        function = self.emulator.cuda_function(source, name)

        def launch(grid, block, arguments):
            assert all(isinstance(a, np.generic) or a.device == self.device for a in arguments)
            function(grid, block, [getattr(a, "_array", a) for a in arguments])

        return self.meter.counted(launch, _operation)


@contextmanager
def traffic(memory=2**33):
    """Count "operations" (launches too), "waits", "uploads", "bytes up" and "bytes down"."""
    cuda.need_compiler()
    meter = _Meter()
    xp = meter.namespace(array_api_strict)
    xp.fft, xp.linalg = map(meter.namespace, (array_api_strict.fft, array_api_strict.linalg))
    notes = dict.fromkeys(_OPERATORS, _operation) | dict.fromkeys(_WAITS, _wait)
    methods = {name: meter.counted(getattr(STRICT_ARRAY, name), n) for name, n in notes.items()}
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.multiple(STRICT_ARRAY, **methods),
        mock.patch.object(STRICT_ARRAY, "flags", property(lambda a: a._array.flags), create=True),
        # No check at first use, which would be counted, and no fallback, which would hide a fault.
        mock.patch.object(Kernel, "_check_cuda", return_value=True),
    ):
        emulator = cuda.EmulatedCuda(folder=folder)
        fields = {"name": "metered", "xp": xp, "device": STRICT.device, "form": "cuda"}
        with gl.use_backend(
            _MeteredDevice(**fields, meter=meter, emulator=emulator), memory=memory
        ):
            meter.activations = 0  # as when the environment names the backend
            yield meter.counts
