"""Credit-portfolio loss distributions, tranche pricing and calibration on NumPy or CuPy.

The names in ``__all__`` are the public interface; the modules beneath are internal.
"""

import importlib as _importlib
import typing as _typing

from gpuloss._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from gpuloss._public import *  # noqa: F403
else:
    # The command imports this package before it can catch Ctrl-C, so the import does no work.

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            public = _importlib.import_module("gpuloss._public")
            globals().update({key: getattr(public, key) for key in (*public.__all__, "__all__")})
        if name not in globals():
            raise AttributeError(f"module 'gpuloss' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
