"""Every name and keyword that the source takes from a namespace exists in CuPy."""

import ast
import functools
import inspect
import re

import numpy as np
import pytest
import scipy.special

from gpuloss_backends import gpu, special
from support import cuda
from support.market import ROOT

SOURCES = [*(ROOT / "gpuloss").rglob("*.py"), *(ROOT / "backends").rglob("*.py")]
# These wait for the device, or differ from NumPy in a way that no strict array shows.
PITFALLS = {"clip", "nonzero", "unique_values", "linalg.eig", "linalg.solve", "linalg.inv"}
PITFALLS |= {"unique_all", "unique_counts", "unique_inverse", "repeat"}


@functools.cache
def trees():
    return [ast.parse(path.read_text(encoding="utf-8")) for path in SOURCES]


def uses(root):
    """Yield each dotted name under `root` in the source, with the keywords that it is given."""
    for tree in trees():
        for node in ast.walk(tree):
            target = node.func if isinstance(node, ast.Call) else node
            if isinstance(target, ast.Attribute) and (
                match := re.fullmatch(rf"(?:[\w.]+\.)?_?{root}\.([\w.]+)", ast.unparse(target))
            ):
                yield match[1], [k.arg for k in getattr(node, "keywords", []) if k.arg]


@pytest.mark.parametrize("root", ["xp", "cupy"])
def test_names_and_keywords(root):
    cupy = cuda.need_module("cupy")
    namespace = gpu.device_namespace() if root == "xp" else cupy
    found = list(uses(root))
    assert len(found) > 5
    for name, keywords in found:
        function = functools.reduce(getattr, name.split("."), namespace)
        if isinstance(function, cupy.ufunc):
            assert not keywords, name
        elif keywords:
            inspect.signature(function).bind_partial(**dict.fromkeys(keywords))


def test_no_function_that_misbehaves_on_cupy_is_used():
    assert not PITFALLS & {name for name, _ in uses("xp")}


@pytest.mark.parametrize("name", special.NAMES)
def test_special_functions_take_float64(name):
    function = getattr(cuda.need_module("cupyx.scipy.special"), name)
    assert "d" * function.nin + "->d" in function.types


def test_the_scaled_bessel_function_holds_where_cupys_formula_overflows():
    def as_in_cupy(x):
        return np.exp(-x) * scipy.special.i1(x)

    x = np.concatenate([[0, 499.999, 500, 714], np.geomspace(1e-9, 1e12, 200)])
    found = gpu.mended_i1e(np, as_in_cupy, x)
    np.testing.assert_allclose(found, scipy.special.i1e(x), rtol=2e-15)
