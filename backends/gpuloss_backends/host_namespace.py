"""NumPy's array API namespace, with the commonest functions called past their Python wrappers.

On the small arrays of a single parameter set, those wrappers cost more than the arithmetic.
"""

from types import ModuleType
from typing import Any

import numpy as np

_SMALL = 1024


def _reduction(ufunc: Any) -> Any:
    def reduce(x: Any, /, *, axis: Any = None, keepdims: bool = False) -> Any:
        return ufunc.reduce(x, axis, None, None, keepdims)

    return reduce


def _extreme(ufunc: Any, position: Any) -> Any:
    def find(x: Any, /, *, axis: Any = None, keepdims: bool = False) -> Any:
        # Finding the place is quicker than setting up a reduction, and it too finds any NaN.
        if type(x) is np.ndarray and 0 < x.size <= _SMALL and not keepdims:
            if axis is None:
                return x.flat[position(x)]
            if axis == 1 and x.ndim == 2 and len(x) == 1:
                return x[:, position(x)].copy()
        return ufunc.reduce(x, axis, None, None, keepdims)

    return find


def _full(shape: Any, value: float, *, dtype: Any, device: Any = None) -> np.ndarray:
    array = np.empty(shape, dtype)
    array.fill(value)
    return array


class _Namespace:
    """A module with some of its functions replaced."""

    def __init__(self, module: ModuleType, **replaced: Any) -> None:
        vars(self).update({name: vars(module).get(name) for name in module.__all__}, **replaced)


NUMPY: Any = _Namespace(
    np,
    fft=np.fft,
    max=_extreme(np.maximum, np.ndarray.argmax),
    min=_extreme(np.minimum, np.ndarray.argmin),
    sum=_reduction(np.add),
    all=_reduction(np.logical_and),
    any=_reduction(np.logical_or),
    full=_full,
    reshape=lambda x, shape: x.reshape(shape),
    take=lambda x, indices, *, axis: x.take(indices, axis),
    linalg=_Namespace(np.linalg, diagonal=lambda x: x.diagonal(0, -2, -1)),
    matrix_transpose=lambda x: x.mT,
)
