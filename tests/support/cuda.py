"""CUDA without a GPU: the kernels' own source, built by g++ and run a thread at a time."""

import ctypes
import importlib
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuloss_backends.backend import Backend
from support.tools import missing

_PRELUDE = """
#include <math.h>
#define __global__
#define __device__
#define __forceinline__ inline
struct Index { unsigned x; };
static Index blockIdx, blockDim, threadIdx;
extern "C" void set_thread(unsigned block, unsigned size, unsigned thread) {
    blockIdx.x = block; blockDim.x = size; threadIdx.x = thread;
}
"""
_TYPES = {"double": np.float64, "long long": np.int64}
_libraries = {}


def need_module(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        missing(name)


def need_compiler():
    return shutil.which("g++") or missing("g++")


def signatures(source):
    """Return the (declaration, type, is pointer) of the parameters of each kernel."""
    code = re.sub(r"//.*", "", source)
    return {
        name: [
            (" ".join(p.split()), re.search("double|long long", p)[0], "*" in p)
            for p in parameters.split(",")
        ]
        for name, parameters in re.findall(r"__global__ void (\w+)\(([^)]*)\)", code)
    }


def _library(source, folder, flags):
    if (source, flags) not in _libraries:
        drivers = []
        for name, parameters in signatures(source).items():
            declared = ", ".join(declaration for declaration, _, _ in parameters)
            passed = ", ".join(declaration.split()[-1] for declaration, _, _ in parameters)
            # Backwards, so that a thread which reads an earlier thread's output goes wrong.
            drivers.append(
                f'extern "C" void launch_{name}(long long grid_, long long block_, {declared}) {{\n'
                "for (long long i_ = grid_ * block_; i_--;) {\n"
                f"set_thread(i_ / block_, block_, i_ % block_); {name}({passed}); }} }}"
            )
        path = Path(folder) / f"kernel{len(_libraries)}.cpp"
        path.write_text("\n".join([_PRELUDE, source, *drivers]))
        command = [need_compiler(), "-O1", "-Wall", "-Werror", "-shared", "-fPIC", *flags]
        subprocess.run([*command, path, "-o", path.with_suffix(".so")], check=True)
        _libraries[source, flags] = ctypes.CDLL(str(path.with_suffix(".so")))
    return _libraries[source, flags]


@dataclass(frozen=True, kw_only=True)
class EmulatedCuda(Backend):
    """Takes the launcher's very arguments, and checks them against the C signature."""

    folder: str
    flags: tuple = ()
    name: str = "emulated"
    form: str = "cuda"

    def cuda_function(self, source, name):
        function = getattr(_library(source, self.folder, self.flags), f"launch_{name}")
        parameters = signatures(source)[name]

        def launch(grid, block, arguments):
            assert grid[0] >= 1
            passed = [ctypes.c_longlong(*grid), ctypes.c_longlong(*block)]
            for (declaration, kind, pointer), argument in zip(parameters, arguments, strict=True):
                assert argument.dtype == _TYPES[kind], declaration
                assert isinstance(argument, np.ndarray) == pointer, declaration
                if not pointer:
                    passed.append(np.ctypeslib.as_ctypes_type(argument.dtype)(argument))
                    continue
                assert argument.flags.c_contiguous, declaration
                if "const" not in declaration:
                    assert sum(np.shares_memory(argument, a) for a in arguments) <= 1, declaration
                passed.append(ctypes.c_void_p(argument.ctypes.data))
            function(*passed)

        return launch
