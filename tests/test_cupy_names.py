"""Every name and keyword that the source takes from a namespace exists in CuPy."""

import ast
import functools
import inspect
import re

import pytest

from gpuloss_backends import special
from support import cuda
from support.market import ROOT

SOURCES = [*(ROOT / "gpuloss").rglob("*.py"), *(ROOT / "backends").rglob("*.py")]
# These wait for the device, or differ from NumPy in a way that no strict array shows.
PITFALLS = {"clip", "nonzero", "unique_values", "linalg.eig", "linalg.solve", "linalg.inv"}


def uses(root):
    """Yield each dotted name under `root` in the source, with the keywords that it is given."""
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            target = node.func if isinstance(node, ast.Call) else node
            if isinstance(target, ast.Attribute) and (
                match := re.fullmatch(rf"(?:[\w.]+\.)?_?{root}\.([\w.]+)", ast.unparse(target))
            ):
                yield match[1], [k.arg for k in getattr(node, "keywords", []) if k.arg]


@pytest.mark.parametrize(("root", "module"), [("xp", "array_api_compat.cupy"), ("cupy", "cupy")])
def test_names_and_keywords(root, module):
    cupy, namespace = cuda.need_module("cupy"), cuda.need_module(module)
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
