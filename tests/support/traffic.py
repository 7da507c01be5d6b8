"""What a call would ask of a GPU, counted on the strict device."""

import functools
import types
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import array_api_strict
import numpy as np

import gpuloss as gl
from gpuloss_backends.kernels.kernel import Kernel
from support.backends import STRICT, STRICT_ARRAY, StrictBackend

_WAITS = "__bool__", "__float__", "__int__", "__index__", "__dlpack__"
_BINARY = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"
_OPERATORS = [
    *(f"__{form}{name}__" for name in (*_BINARY, "lshift", "rshift") for form in ("", "r", "i")),
    *(f"__{name}__" for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "setitem")),
]
_VIEWS = {"reshape", "broadcast_to", "broadcast_arrays", "permute_dims", "matrix_transpose", "flip"}
_VIEWS |= {"expand_dims", "squeeze", "moveaxis", "diagonal", "real", "imag", "empty", "isdtype"}


@contextmanager
def traffic():
    """Count array operations, waits, and bytes each way. A kernel with a CUDA form counts once."""
    counts, depth = Counter(), [0]

    def counted(function, note):
        @functools.wraps(function)
        def call(*arguments, **keywords):
            if not depth[0]:
                counts.update(note(*arguments))
            depth[0] += 1
            try:
                return function(*arguments, **keywords)
            finally:
                depth[0] -= 1

        return call

    def operation(*_):
        return {"operations": 1}

    def upload(values):
        if isinstance(values, STRICT_ARRAY):
            return {}
        return {"uploads": 1, "bytes up": 8 * np.size(values)}

    def namespace(module):
        found = types.ModuleType(module.__name__)
        for name in dir(module):
            item = getattr(module, name)
            if isinstance(item, types.FunctionType) and name not in _VIEWS:
                item = counted(item, upload if name == "asarray" else operation)
            setattr(found, name, item)
        return found

    xp = namespace(array_api_strict)
    xp.fft, xp.linalg = namespace(array_api_strict.fft), namespace(array_api_strict.linalg)
    methods = {name: counted(getattr(STRICT_ARRAY, name), operation) for name in _OPERATORS}
    for name in _WAITS:
        methods[name] = counted(
            getattr(STRICT_ARRAY, name), lambda a, *_: {"waits": 1, "bytes down": 8 * a.size}
        )
    run, special = Kernel.__call__, StrictBackend.special_function

    def kernel(self, *arguments):
        return (counted(run, operation) if "cuda" in self.forms else run)(self, *arguments)

    with (
        mock.patch.multiple(STRICT_ARRAY, **methods),
        mock.patch.object(Kernel, "__call__", kernel),
        mock.patch.object(
            StrictBackend, "special_function", lambda *a: counted(special(*a), operation)
        ),
        gl.use_backend(replace(STRICT, xp=xp), memory=2**33),
    ):
        yield counts
