"""Special functions, which the array API lacks.

Each exists for real float64 input in both `scipy.special` and `cupyx.scipy.special`.
"""

from collections.abc import Callable
from typing import Any

from gpuloss_backends.backend import Array, Backend

NAMES: list[str] = []
"""Every function of this module; the tests look each one up in CuPy."""


def _dispatched(name: str) -> Callable[..., Array]:
    def call(backend: Backend, *arguments: Any) -> Array:
        return backend.special_function(name)(*arguments)

    NAMES.append(name)
    call.__name__ = name
    call.__doc__ = f"Return ``scipy.special.{name}(*arguments)``, computed on `backend`."
    return call


betainc = _dispatched("betainc")
erfcx = _dispatched("erfcx")
gammainc = _dispatched("gammainc")
gammaincc = _dispatched("gammaincc")
gammaincinv = _dispatched("gammaincinv")
gammaln = _dispatched("gammaln")
i1e = _dispatched("i1e")
log_ndtr = _dispatched("log_ndtr")
ndtr = _dispatched("ndtr")
ndtri = _dispatched("ndtri")
